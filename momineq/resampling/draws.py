"""Bootstrap draws of the moments' means. One set of weights serves every parameter value."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..moments.base import Covariance, Moments, VarianceEstimator, studentise
from ..moments.dependence import Dependence
from ..moments.layout import Layout
from ..moments.separable import MANY_TERMS, Affine, SeparableCovariance
from ..numerics.base import CHUNK, Array, LastCallCache, chunks, nonzero
from ..numerics.solvers.qp import matrix_root
from .products import resampled_products
from .weights import BlockSubsample, Gaussian, Multinomial, Subsample, Weights

_COMPILED = 40_000_000  # the most numbers that compiled draws may hold
_CONSTANT = 1e-10  # a resample with this share of the sample's variance does not vary


@dataclass(frozen=True)
class Resampling:
    """Weights, and how they turn scores into a draw that has the variance of the sample mean."""

    weights: Weights
    independent: float  # how many independent pieces a draw is made of
    gain: float = 1.0  # on the sum of scores
    square_gain: float = 1.0  # on the sum of their squares

    @classmethod
    def gaussian(cls, dependence: Dependence, n_draws: int, seed: int) -> Resampling:
        """Multiply the scores by normals. On a time series these are dependent multipliers."""
        return cls(Gaussian(dependence.multiplicity, n_draws, seed, dependence.units), np.inf)

    @classmethod
    def multinomial(cls, dependence: Dependence, n_draws: int, seed: int) -> Resampling:
        """Draw rows, clusters or moving blocks with replacement, where the scores are such."""
        if not dependence.resamples:
            return cls.gaussian(dependence, n_draws, seed)
        size = round(dependence.units / dependence.window)
        ratio = dependence.multiplicity.sum() / size
        return cls(
            Multinomial(dependence.multiplicity, n_draws, seed, size), size, np.sqrt(ratio), ratio
        )

    @classmethod
    def subsample(cls, dependence: Dependence, n_draws: int, seed: int, size: int) -> Resampling:
        """Draw rows or clusters without replacement, or a stretch of a time series."""
        if not dependence.resamples:
            return cls.gaussian(dependence, n_draws, seed)
        kind = Subsample if len(dependence.multiplicity) <= dependence.units else BlockSubsample
        ratio = dependence.units / size
        window = dependence.window
        return cls(
            kind(dependence.multiplicity, n_draws, seed, size),
            size / window,
            np.sqrt(ratio / window),
            ratio,
        )

    def blocks(self, scores: Iterator[Array]) -> Iterator[tuple[Array, Array]]:
        """Pair scores (..., units), scaled to one unit, with their weights (draws, units)."""
        weights = self.weights
        first = 0
        for whole in scores:
            count = whole.shape[-1]
            for start, stop in weights.spans(first, first + count) if whole.size else ():
                block = whole[..., start - first : stop - first]
                multiplicity = weights.multiplicity[start:stop]
                if multiplicity.max() != 1:
                    block = block / np.sqrt(multiplicity)
                yield block, weights.columns(start, stop)
            first += count


class Resampled(NamedTuple):
    """Draws at some points: moments by points, and by draws if all are taken."""

    t: Array  # the sample's t values, with a last axis of length one if all draws are taken
    deviation: Array  # a draw's mean minus the sample's, over the sample's standard error
    ratio: Array | None  # the sample's standard error over the draw's own, if that was asked for


class Draws(ABC):
    """Resampled moments. With `own`, each draw is studentised by its own standard errors."""

    def __init__(
        self,
        moments: Moments,
        covariance: Covariance,
        vce: VarianceEstimator,
        resampling: Resampling,
        own: bool,
    ) -> None:
        self.moments = moments
        self.covariance = covariance
        self.vce = vce
        self.resampling = resampling
        self.own = own
        self.n_draws = resampling.weights.n_draws

    @staticmethod
    def of(
        moments: Moments,
        covariance: Covariance,
        vce: VarianceEstimator,
        resampling: Resampling,
        own: bool,
    ) -> Draws:
        """Compile the draws where the moments separate and the result fits in memory."""
        if isinstance(covariance, SeparableCovariance):
            terms = len(covariance.basis)
            per_term = 1 + (terms + 1) / 2 if own else 1  # its mean, and its share of the products
            if moments.layout.size * resampling.weights.n_draws * terms * per_term <= _COMPILED:
                return CompiledDraws(moments, covariance, vce, resampling, own)
        return RowDraws(moments, covariance, vce, resampling, own)

    @property
    def width(self) -> int:
        """About how many numbers it takes to hold all draws at one point."""
        return max(self.moments.layout.size * self.n_draws, getattr(self.moments, "width", 0))

    @property
    def stored(self) -> int:
        """The numbers that every batch of points reads, however few points it has."""
        return 0

    def prepare(self) -> None:  # noqa: B027
        """Do now whatever is done only once."""

    @abstractmethod
    def at(self, points: Array, which: Array | None = None) -> Resampled:
        """Take every draw at every point, for all moments or only `which`."""

    @abstractmethod
    def paired(self, points: Array, draws: Array) -> Resampled:
        """Take one draw at each point."""

    @property
    def derivatives(self) -> Callable[[Array, Array, float], Array] | None:
        """What differentiates ``deviation + t / kappa`` of `paired`, if there is a formula."""
        return None

    def own_correlations(self, point: Array) -> Array:
        """Give each draw's own correlation matrix at one point: (draws, moments, moments).

        A moment that does not vary in a draw is uncorrelated with the others there.
        """
        layout = self.moments.layout
        scheme = self.resampling
        size = self.moments.layout.size
        error = layout.nobs * np.sqrt(self.covariance.variance(point[None])[0])
        first = np.zeros((self.n_draws, size))
        second = np.zeros((self.n_draws, size * size))
        for block, weights in scheme.blocks(
            self.vce.scores(self.moments.values(point[None])[0], layout)
        ):
            block = block / nonzero(error)[:, None]
            first += scheme.gain * weights @ block.T
            for part in chunks(block.shape[1], size * size):
                second += (
                    weights[:, part]
                    @ (block[:, None, part] * block[:, part]).reshape(size * size, -1).T
                )
        matrix = scheme.square_gain * second.reshape(-1, size, size)
        matrix -= first[:, :, None] * first[:, None, :] / scheme.independent
        variance = np.einsum("rii->ri", matrix)
        scale = (variance > _CONSTANT) / np.sqrt(np.maximum(variance, _CONSTANT))
        matrix *= scale[:, :, None] * scale[:, None, :]
        matrix[:, np.arange(size), np.arange(size)] = error > 0
        return matrix


def _ratio(variance: Array) -> Array:
    """Turn relative variances into ratios, in place. A constant draw takes the sample's."""
    if not variance.min(initial=1.0) > _CONSTANT:
        variance[~(variance > _CONSTANT)] = 1.0
    return np.reciprocal(np.sqrt(variance, out=variance), out=variance)


class CompiledDraws(Draws):
    """Draws of the features' means, so that a parameter value needs no rows."""

    covariance: SeparableCovariance

    @cached_property
    def _compiled(self) -> tuple[Array, Array]:
        """The deviations (moments, terms, draws) and own covariances (moments, pairs, draws)."""
        basis = self.covariance.basis
        layout = self.moments.layout
        scheme = self.resampling
        terms = len(basis)
        size = layout.size
        weights = scheme.weights
        left, right = np.triu_indices(terms if self.own else 0)
        first = np.zeros((terms, size, self.n_draws))
        second = np.zeros((size, len(left), self.n_draws))
        many_units = len(weights.multiplicity) > max(2000, 2 * terms * size)
        if isinstance(weights, Gaussian) and many_units and terms * size <= self.n_draws:
            # The draws are exactly normal, so their covariance is all that is needed.
            whole = self.covariance.whole.reshape(terms * size, -1)
            error = np.sqrt(np.diag(whole))
            root = matrix_root((whole / np.outer(nonzero(error), nonzero(error)))[None])[0][0]
            first = (error[:, None] * root @ weights.normal(len(root)).T).reshape(first.shape)
            return np.ascontiguousarray(first.transpose(1, 0, 2)), second
        by_cell = self.own and terms >= MANY_TERMS and self.vce.scores_are_rows
        if by_cell:
            second = resampled_products(basis, layout, self.vce, weights)
        for block, columns in scheme.blocks(self.vce.scores(basis, layout)):
            first += (block.reshape(terms * size, -1) @ columns.T).reshape(first.shape)
            if self.own and not by_cell:
                for t in range(terms):
                    products = (block[t] * block[t:]).reshape(-1, block.shape[-1])
                    totals = (products @ columns.T).reshape(-1, size, self.n_draws)
                    second[:, left == t] += totals.transpose(1, 0, 2)
        first = np.multiply(first.transpose(1, 0, 2), scheme.gain / layout.nobs, order="C")
        twice = np.where(left == right, 1.0, 2.0)[:, None]  # a pair stands for both its orders
        for part in chunks(size, len(left) * self.n_draws, CHUNK // 20) if self.own else ():
            second[part] *= twice * (scheme.square_gain / layout.nobs**2)
            for t, start in enumerate(np.flatnonzero(left == right)):
                products = first[part, t:] * (first[part, t : t + 1] / scheme.independent)
                products[:, 1:] *= 2
                second[part, start : start + terms - t] -= products
        return first, second

    @property
    def stored(self) -> int:
        """The numbers that every batch of points reads."""
        return self._compiled[1].size

    def prepare(self) -> None:
        """Compile the draws."""
        _ = self._compiled

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(len(self.covariance.basis))

    def _loadings(self, points: Array) -> tuple[Array, Array]:
        """Give t values (moments, points) and studentised loadings (moments, points, terms)."""
        loadings, floor = self.covariance.loadings(points)
        error = np.sqrt(self.covariance.variance_from(loadings, floor))
        scaled = loadings * ((error > 0) / nonzero(error))[:, None, :]
        return studentise(self.moments.mean(points), error).T, scaled.transpose(2, 0, 1)

    def at(self, points: Array, which: Array | None = None) -> Resampled:
        """Take every draw at every point, for all moments or only `which`."""
        t, loadings = self._loadings(points)
        first, second = self._compiled
        if which is not None:
            t = t[which]
            loadings = loadings[which]
            first = first[which]
            second = second[which]
        loadings = np.ascontiguousarray(loadings)
        ratio = None
        if self.own:
            ratio = _ratio(
                np.ascontiguousarray(loadings[..., self._pairs[0]] * loadings[..., self._pairs[1]])
                @ second
            )
        return Resampled(t[..., None], loadings @ first, ratio)

    def paired(self, points: Array, draws: Array) -> Resampled:
        """Take one draw at each point."""
        t, loadings = self._loadings(points)
        first, second = self._compiled
        ratio = None
        if self.own:
            products = loadings[..., self._pairs[0]] * loadings[..., self._pairs[1]]
            ratio = _ratio(np.einsum("kbp,kpb->kb", products, second.take(draws, axis=2)))
        return Resampled(t, np.einsum("kbt,ktb->kb", loadings, first.take(draws, axis=2)), ratio)

    @property
    def derivatives(self) -> Callable[[Array, Array, float], Array] | None:
        """There is a formula where the loadings are affine, and all draws share their errors."""
        return None if self.own or self.covariance.affine is None else self.quotient_rule

    def quotient_rule(
        self,
        points: Array,
        draws: Array,
        kappa: float,
        added: Array | float = 0.0,
        added_variance: Array | float = 0.0,
    ) -> Array:
        """Give the `derivatives`: (points, moments, parameters).

        `added` (moments, points) is further noise in each draw, which is free of the parameters.
        """
        covariance = self.covariance
        size = points.shape[1]
        loadings, floor = covariance.loadings(points)
        error = np.sqrt(covariance.variance_from(loadings, floor) + added_variance).T[:, :, None]
        inverse = (error > 0) / nonzero(error)
        scaled = loadings.transpose(2, 0, 1) * inverse  # (moments, points, terms)
        noise = self._compiled[0].take(draws, axis=2).mT
        value = np.einsum("kbt,kbt->kb", scaled, noise)[:, :, None]
        value += (self.moments.mean(points).T + kappa * added)[:, :, None] * inverse / kappa
        by_loading = noise - value * (scaled @ covariance.diagonal.transpose(2, 0, 1))
        of_mean = self.moments.slopes(points[:1], np.arange(size), np.ones(size))[0]
        slopes = by_loading @ covariance.loading_slopes + of_mean[:, None] / kappa
        return (slopes * inverse).transpose(1, 0, 2)


class RowDraws(Draws):
    """Draws from the rows at each point, times the weights."""

    def _scores(self, points: Array, which: Array | None) -> tuple[Array, Iterator[Array]]:
        """Give t values (moments, points) and studentised scores (moments, points, units)."""
        layout: Layout = self.moments.layout
        if which is None:
            values = self.moments.values(points)
            mean = self.moments.mean(points)
            variance = self.covariance.variance(points)
        else:
            values = self.moments.some_values(points, layout.statement[which])
            layout = replace(layout.select(which), statement=np.arange(len(which)))
            mean, variance = (each(points)[:, which] for each in self._totals)
        error = np.sqrt(variance)
        scale = ((error > 0) / nonzero(error) / layout.nobs).T[:, :, None]
        blocks = (
            np.multiply(block.transpose(1, 0, 2), scale, order="C")
            for block in self.vce.scores(values, layout)
        )
        return studentise(mean, error).T, blocks

    @cached_property
    def _totals(self) -> tuple[LastCallCache, LastCallCache]:
        """All means and variances, kept while the moments are read in parts."""
        return LastCallCache(self.moments.mean), LastCallCache(self.covariance.variance)

    def _finish(self, t: Array, first: Array, second: Array) -> Resampled:
        scheme = self.resampling
        if scheme.gain != 1:
            first *= scheme.gain
        if not self.own:
            return Resampled(t, first, None)
        if scheme.square_gain != 1:
            second *= scheme.square_gain
        squares = np.square(first)
        squares /= scheme.independent
        second -= squares
        return Resampled(t, first, _ratio(second))

    def at(self, points: Array, which: Array | None = None) -> Resampled:
        """Take every draw at every point, for all moments or only `which`."""
        t, scores = self._scores(points, which)
        totals: list[Array] = []
        for block, weights in self.resampling.blocks(scores):
            flat = block.reshape(t.size, -1)
            parts = [
                (each @ weights.T).reshape(*t.shape, -1)
                for each in ([flat, flat**2] if self.own else [flat])
            ]
            totals = (
                [total + part for total, part in zip(totals, parts, strict=True)]
                if totals
                else parts
            )
        return self._finish(t[..., None], totals[0], totals[-1])

    def paired(self, points: Array, draws: Array) -> Resampled:
        """Take one draw at each point."""
        size = self.moments.layout.size
        t, first, second = np.zeros((3, size, len(points)))
        for part in chunks(len(points), size * len(self.moments.layout.counts)):
            t[:, part], scores = self._scores(points[part], None)
            for block, weights in self.resampling.blocks(scores):
                chosen = weights[draws[part]]
                first[:, part] += np.vecdot(block, chosen)
                if self.own:
                    second[:, part] += np.vecdot(block**2, chosen)
        return self._finish(t, first, second)


class HeldDraws:
    """Draws whose noise and standard errors are those at one point, while their means move."""

    def __init__(self, draws: Draws, point: Array) -> None:
        self._moments = draws.moments
        self.noise = draws.at(point[None]).deviation[:, 0]  # (moments, draws)
        self._errors = np.sqrt(draws.covariance.variance(point[None])[0])
        self._affine = isinstance(getattr(draws.moments, "coefficients", None), Affine)

    def t_values(self, points: Array) -> Array:
        """Divide the means by the held standard errors: (points, moments)."""
        return studentise(self._moments.mean(points), self._errors)

    def at(self, points: Array) -> Resampled:
        """Take every draw at every point."""
        return Resampled(self.t_values(points).T[..., None], self.noise[:, None], None)

    def paired(self, points: Array, draws: Array) -> Resampled:
        """Take one draw at each point."""
        return Resampled(self.t_values(points).T, self.noise[:, draws], None)

    @property
    def derivatives(self) -> Callable[[Array, Array, float], Array] | None:
        """There is a formula where the means are affine."""
        return self._derivatives if self._affine and self._errors.all() else None

    def _derivatives(self, points: Array, _: Array, kappa: float) -> Array:
        size = points.shape[1]
        slopes = self._moments.slopes(points, np.arange(size), np.ones(size))
        return slopes / (kappa * self._errors[:, None])
