"""Inequalities that are linear in the parameters, and whose coefficients are estimates with scores.

A model of this kind only states its inequalities. Their coefficients are about normal, so they
become moments on stand-in rows, which every method takes as they are.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...covariance.small_sample import design_notes
from ...data.covariance_spec import CovarianceSpec
from ...methods import choose
from ...moments.base import Specification
from ...moments.estimates import NormalLimit, covariance_root
from ...moments.layout import Layout, RowWeights, Structure
from ...moments.parameters import Parameters
from ...moments.separable import Affine, SeparableMoments
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from ..base import Fit, FitArguments
from ..moment_system import MomentSystem
from ..moments import MomentEstimand
from .covariance import ScoreCovariance

_NO_NOISE = 1e-10  # a coefficient's error below this share of the largest is rounding


@dataclass(frozen=True, eq=False)
class Inequalities:
    """The statements ``values[0] + theta @ values[1:] <= 0``.

    The coefficients' estimation error is ``loadings`` times the mean of `scores`. A score is a
    row's influence function, times its sampling weight if there is one.
    """

    names: list[str]
    values: Array  # (1 + parameters, inequalities)
    loadings: Array  # (1 + parameters, inequalities, scores)
    scores: Array  # (scores, rows)
    equality: Array | None = None  # (inequalities,)
    notes: Sequence[Note] = ()

    @classmethod
    def between(
        cls, names: list[str], ends: Array, upper: Array, scores: Array, notes: Sequence[Note] = ()
    ) -> Inequalities:
        """State that one parameter lies between some estimated bounds, each with its scores."""
        signs = np.where(upper, -1.0, 1.0)
        loadings = np.array([np.diag(signs), 0 * np.diag(signs)])
        return cls(names, np.array([signs * ends, -signs]), loadings, scores, notes=notes)


class ScoredEstimand(MomentEstimand):
    """Parameters within `bounds` and `constraints` that satisfy some `Inequalities`.

    Attributes
    ----------
    contrast : ndarray
        Each row's weight in the comparison behind the bounds, to count effective clusters.
    residuals : ndarray
        The outcome less its fit, from which the correlation in a cluster is estimated.
    described : list of Note
        The assumptions and the effect's population, in words.
    """

    uses_rows, biased_inwards = False, False
    bounds: dict[str, tuple[float, float]]
    constraints: Sequence[str] = ()
    contrast: Array
    residuals: Array
    described: list[Note]

    @abstractmethod
    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State the inequalities. With `guard` they may include safeguards of our own."""

    def correction(self, estimator: ScoreCovariance) -> tuple[float, float]:
        """Give the small-sample factor on the covariance, and its degrees of freedom."""
        return estimator.correction(self.contrast)

    def _estimator(self, cov_spec: CovarianceSpec) -> ScoreCovariance:
        return ScoreCovariance(self.sample.weights, partial(getattr, self, "residuals"), cov_spec)

    @cached_property
    def _plain(self) -> tuple[ScoreCovariance, Inequalities]:
        estimator = self._estimator(self.covariance("robust", {}))
        return estimator, self.inequalities(estimator, True)

    @cached_property
    def system(self) -> MomentSystem:  # type: ignore[override]
        """The moments under the default covariance."""
        return self._system(*self._plain)[0]

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows and on the assumptions."""
        return self.sample.notes + self.described

    equalities_alone = False

    @property
    def size(self) -> str:
        """The number of rows."""
        return f"{self.nobs:,} rows"

    def observations(self, point: Array) -> Array:
        """Evaluate each inequality with a row's influence added: (rows, moments)."""
        found, u, sampling = self._plain[1], np.append(1, point), self.sample.weights.sampling
        return (
            u @ found.values
            + (
                np.tensordot(u, found.loadings, 1)
                @ found.scores
                / (1 if sampling is None else sampling)
            ).T
        )

    def _system(
        self, estimator: ScoreCovariance, found: Inequalities
    ) -> tuple[MomentSystem, float]:
        """Build the moments on stand-in rows. Also give the covariance's degrees of freedom."""
        (covariance, fitted), (factor, df) = (
            estimator.fitted_covariance(found.scores),
            self.correction(estimator),
        )
        noise = found.loadings @ covariance_root(factor * covariance)
        spread = np.linalg.norm(noise, axis=2, keepdims=True)
        noise *= spread > _NO_NOISE * spread.max(axis=1, keepdims=True)
        (terms, size), count = found.values.shape, noise.shape[2]
        equality = np.zeros(size, dtype=bool) if found.equality is None else found.equality
        # Each column of the root gives two opposite rows, so the noise has mean zero.
        features = found.values[:, :, None] + np.concatenate(
            [noise, -noise], axis=2
        ) * count * np.sqrt(2)
        axes, noisy = np.repeat(np.eye(terms)[:, :, None], size, axis=2), np.any(noise, axis=2)
        moments = SeparableMoments(
            Layout.plain(found.names, equality, RowWeights(2 * count)),
            features,
            Affine(axes[0], axes[1:]),
            noisy,
        )
        # An inequality that is free of the rows, such as an end of the support, is exact.
        free = np.flatnonzero(~found.loadings.any(axis=(0, 2)) & ~noisy.any(axis=0))
        exact = {
            j: Constraint(
                ParameterFunction.linear(found.values[1:, j], found.values[0, j]), equality[j]
            )
            for j in free.tolist()
        }
        shared = [*fitted.notes, *estimator.few_units(self.contrast[None])]
        notes = [
            *self.described,
            *found.notes,
            *design_notes(estimator.dependence),
            *(replace(each, text=f"{each.text}.") for each in shared),
        ]
        fixed = ~np.any(noisy[1:], axis=1)
        specification = Specification(
            Parameters.from_bounds(self.bounds),
            moments,
            Structure.linear(fixed, fixed),
            np.where(equality, "==", "<=").astype(object),
            exact,
            notes=notes,
        )
        return MomentSystem(specification, self.text, self.constraints), df

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Estimate the coefficients' covariance, and set up the named method, or RCC."""
        guard, given = choose(method or "rcc", arguments.options)[1].guard, arguments.cov_spec
        estimator, fitted = self._estimator(given), copy.copy(self)
        fitted.system, df = self._system(estimator, self.inequalities(estimator, guard))
        normal = replace(given, on=partial(NormalLimit, units=estimator.dependence.units, df=df))
        found = MomentEstimand.fit(fitted, method, replace(arguments, cov_spec=normal))
        return replace(found, biased_inwards=self.biased_inwards)
