"""The bounds of a best linear predictor, with their covariance, as a problem for any method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...covariance.effective import EffectiveUnits
from ...covariance.small_sample import FEW_EFFECTIVE, behind_name, widening
from ...exceptions import counted
from ...inference.problem import Problem
from ...moments.base import VarianceEstimator
from ...moments.dependence import Dependence
from ...moments.estimates import NormalLimit, normal_moments
from ...moments.layout import Structure
from ...numerics.base import Array
from ...numerics.space import ParameterSpace
from ...support.notes import Note
from ..best_linear import Bounds, Predictor

_SIDES = ("lower", "upper")
_CANCELLED = 1e-18  # a variance below this share of the rows' own is what rounding leaves of zero
_FEW_ROWS = 15  # effective rows, below which robust errors are noticeably too small


@dataclass(frozen=True)
class EstimatedBounds:
    """The bounds on some linear functions of the coefficients."""

    values: Array  # (functions, 2)
    coefficients: Array  # (functions, 2, coefficients): that reach each bound
    covariance: Array  # of `values`, flattened
    df: Array  # (functions,)
    notes: list[Note]

    @property
    def errors(self) -> Array:
        """The standard errors: (functions, 2)."""
        return np.sqrt(np.diag(self.covariance)).reshape(-1, 2)

    def problem(self, space: ParameterSpace, units: int, takes_df: bool) -> Problem | None:
        """State ``lower <= theta <= upper`` for each function. None if no bound says anything."""
        size = len(self.values)
        used = np.isfinite(self.values) & (self.errors > 0)
        point = used.all(axis=1) & (self.values[:, 0] == self.values[:, 1])
        used[point, 1] = False  # two bounds that are one make an equality
        function, side = np.nonzero(used)
        if not len(function):
            return None
        signs = np.where(side == 0, 1.0, -1.0)
        scale = signs if takes_df else signs * widening(self.df)[function]
        moments = normal_moments(
            [f"{_SIDES[each]} bound" for each in side],
            point[function],
            signs * self.values[used],
            -signs * (function == np.arange(size)[:, None]),
            self.covariance[np.ix_(used.ravel(), used.ravel())] * np.outer(scale, scale),
        )
        vce = VarianceEstimator(
            NormalLimit(moments.layout, units), df=self.df.min() if takes_df else np.inf
        )
        start = np.where(used, self.values, 0.0).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
        known = np.ones(size, dtype=bool)
        return Problem(moments, Structure.linear(known, known), space, space.clip(start)[None], vce)


class BoundsEstimator:
    """A predictor's bounds under one kind of dependence. `edges` names the brackets' two edges."""

    def __init__(self, predictor: Predictor, dependence: Dependence, edges: Sequence[str]) -> None:
        self.predictor, self.dependence, self._edges = predictor, dependence, edges
        self._known: dict[bytes, EstimatedBounds] = {}

    def __call__(self, directions: Array) -> EstimatedBounds:
        """Estimate the bounds on each row of `directions` times the coefficients."""
        if (key := directions.tobytes()) not in self._known:
            self._known[key] = self._estimate(directions)
        return self._known[key]

    def _estimate(self, directions: Array) -> EstimatedBounds:
        notes, found = [], []
        scores = np.empty((len(directions), 2, self.predictor.rows.size))
        df = np.empty(len(directions))
        for j, direction in enumerate(directions):
            bounds = self.predictor.bounds(direction)
            factor, df[j] = self._correction(bounds.weights)
            scores[j] = bounds.scores * np.sqrt(factor)
            scores[j, np.isinf(bounds.values)] = 0.0
            found.append((bounds.values, bounds.coefficients))
            notes += self._notes(bounds)
        values, coefficients = map(np.array, zip(*found, strict=True))
        covariance = self._covariance(scores.reshape(values.size, -1))
        if (np.isfinite(values).ravel() & (np.diag(covariance) == 0)).any():
            text = (
                "A bound does not vary in the sample, so it has no standard error, and is left out"
            )
            notes.append(Note(text, warn=True))
        return EstimatedBounds(values, coefficients, covariance, df, notes)

    def _covariance(self, scores: Array) -> Array:
        def sums(dependence: Dependence) -> Iterator[Array]:
            return dependence.scores(lambda rows: scores[:, rows].copy(), len(scores))

        total = np.zeros((len(scores), len(scores)))
        for block in sums(self.dependence.fitted(sums)):
            total += block @ block.T
        real = np.diag(total) > _CANCELLED * np.einsum("kn,kn->k", scores, scores)
        return total * np.outer(real, real) / self.dependence.nobs**2

    @cached_property
    def _effective(self) -> EffectiveUnits:
        predictor = self.predictor
        return EffectiveUnits(self.dependence.clusters, predictor.rows, predictor.middle[1][None])

    @cached_property
    def _absorbed(self) -> int:
        return self.predictor.effects.fitted(self.dependence) if self.predictor.effects else 0

    def _correction(self, weights: Array) -> tuple[float, float]:
        """Give the factor on the variance of a weighted sum, and its degrees of freedom."""
        dependence, effective, absorbed = self.dependence, self._effective, self._absorbed
        count = effective(weights) if np.isfinite(dependence.df(2)) else np.inf
        if dependence.correction is True and effective.kinds and not dependence.by_design:
            factor = max(kind.unbiasing(weights, self.predictor.basis) for kind in effective.kinds)
            factor *= (dependence.nobs - 1) / max(dependence.nobs - max(absorbed, 1), 1)
        else:
            fitted = len(self.predictor.inverse) + absorbed
            factor = dependence.factor(count, effective.overall, fitted, absorbed > 0)
        return factor, dependence.df(count)

    def _notes(self, bounds: Bounds) -> list[Note]:
        notes, name = [], behind_name(self.dependence)
        effective = self._effective(bounds.weights, correlated=False)
        for side, edge in np.argwhere(bounds.open_rows):
            count = int(np.isinf(self.predictor.ends[edge]).sum())
            text = (
                f"{self._edges[edge]} is infinite (an open bracket) in {counted(count, 'row')}. "
                f"Unless you state a cap, that makes the {_SIDES[side]} bound infinite"
            )
            notes.append(Note(text, warn=True))
        if np.isinf(bounds.values).all():
            return notes
        if effective < FEW_EFFECTIVE:
            text = (
                f"Tests may reject too often, as the bounds rest on fewer than 5 effective {name}"
            )
            notes.append(Note(text, warn=True))
        elif effective < _FEW_ROWS and np.isinf(self.dependence.df(effective)):
            text = (
                f"The bounds rest on fewer than {_FEW_ROWS} effective {name}, so the interval "
                "may be a little short"
            )
            notes.append(Note(text))
        return notes

    @cached_property
    def first_stage_f(self) -> dict[int, float]:
        """Montiel Olea and Pflueger's effective F, for each endogenous regressor by its place.

        With one excluded instrument it is the square of that instrument's robust t value.
        """
        stage, found = self.predictor.first_stage, {}
        for j in [] if stage is None else np.flatnonzero(~stage.exogenous).tolist():
            coefficients, scores, weights = self.predictor.relevance(j)
            noise = np.trace(self._covariance(scores)) * self._correction(weights)[0]
            found[j] = float(coefficients @ coefficients / noise) if noise else np.inf
        return found


def inequality_names(parameters: Sequence[str]) -> list[str]:
    """Name the two inequalities of each coefficient."""
    return [
        text for name in parameters for text in (f"lower bound <= {name}", f"{name} <= upper bound")
    ]
