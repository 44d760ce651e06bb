"""Inequalities that are linear in the parameters, and whose coefficients are estimates with scores.

A model of this kind only states its inequalities. Their coefficients are about normal, so they
become moments on stand-in rows, which every method takes as they are.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...covariance.small_sample import design_notes
from ...data.covariance_spec import CovarianceSpec
from ...methods import choose
from ...moments.base import Specification
from ...moments.dependence import Dependence
from ...moments.estimates import NormalLimit, covariance_root, normal_moments
from ...moments.layout import Structure
from ...moments.parameters import Parameters
from ...moments.separable import SeparableMoments
from ...numerics.base import Array, Batched
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note, announce, sentences
from ..base import Fit, FitArguments
from ..moments import MomentEstimand
from ..scores import Influence
from ..screening import Screened, screen
from .covariance import ScoreCovariance

_NO_NOISE = 1e-10  # a coefficient's standard error below this share of the largest is rounding
# The warning for subsampling.
_NO_ROWS = Note(
    "These bounds are estimated first, so method='subsampling' has no rows to draw, and takes "
    "their normal limit instead. Use method='mr' or the default.",
    warn=True,
)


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
    # For each inequality: a label, which is shared by those that state one mean in several cells,
    # and its cell's share of the rows. The correction for skewness pools over a label.
    cells: tuple[Array, Array] | None = None
    # If the inequalities are linear in some functions of theta, such as |theta|: those functions.
    terms: Batched | None = None
    moves: Array | None = None  # (inequalities,): by how much tests relax each one, for its bias

    @property
    def is_equality(self) -> Array:
        """Which statements are equalities."""
        return np.zeros(len(self.names), dtype=bool) if self.equality is None else self.equality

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

    biased_inwards = False
    bounds_may_cross = True  # in some sample, so that the specification test can reject
    corrects_skewness = True  # which needs inequalities that are linear in the parameters
    bounds: dict[str, tuple[float, float]]
    constraints: Sequence[tuple[str, Constraint]] = ()
    contrast: Array
    residuals: Array
    described: list[Note]

    @abstractmethod
    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State the inequalities. With `guard` they may include safeguards of our own."""

    @property
    def behind(self) -> Array:
        """Each row's weight in the bounds, used to warn if they rest on few rows."""
        return self.contrast

    def correction(self, estimator: ScoreCovariance) -> tuple[float, float]:
        """Give the small-sample factor on the covariance, and its degrees of freedom."""
        return estimator.correction(self.contrast)

    def is_refutable(self, system: Screened) -> bool:
        """Stand-in rows cannot show that, so each model states it."""
        return self.bounds_may_cross

    def _estimator(self, cov_spec: CovarianceSpec) -> ScoreCovariance:
        return ScoreCovariance(self.sample.weights, partial(getattr, self, "residuals"), cov_spec)

    @cached_property
    def _by_default(self) -> tuple[ScoreCovariance, Inequalities]:
        """The covariance's estimator and the inequalities, for independent rows with the guards."""
        estimator = self._estimator(self.covariance("robust", {}))
        return estimator, self.inequalities(estimator, True)

    def screened(self, as_published: bool) -> Screened:
        """Give the moments under the default covariance."""
        return self._stand_in_moments(*self._by_default, as_published)[0]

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
        stated = self._by_default[1]
        sampling = self.sample.weights.sampling
        terms = np.append(1, point if stated.terms is None else stated.terms(point[None]))
        scores = np.tensordot(terms, stated.loadings, 1) @ stated.scores
        return terms @ stated.values + (scores if sampling is None else scores / sampling).T

    def _stand_in_moments(
        self, estimator: ScoreCovariance, stated: Inequalities, as_published: bool
    ) -> tuple[Screened, Dependence, float]:
        """Turn the inequalities into moments on stand-in rows that have their covariance.

        Returns the screened moments, the dependence as fitted to the scores, and the degrees of
        freedom.
        """
        factor, df = self.correction(estimator)
        factors = np.full(len(stated.scores), factor)
        covariance, fitted = estimator.corrected_covariance(stated.scores, factors)
        # The coefficients' loadings on independent normals: (1 + parameters, inequalities,
        # normals).
        root = stated.loadings @ covariance_root(covariance)
        errors = np.linalg.norm(root, axis=2, keepdims=True)
        root *= errors > _NO_NOISE * errors.max(axis=1, keepdims=True)
        # Mark the parameters whose slopes have no sampling error.
        has_known_slope: Array = ~np.any(root[1:], axis=(1, 2))
        equality = stated.is_equality
        moments = normal_moments(
            stated.names, equality, stated.values, root[:1] if has_known_slope.all() else root
        )
        structure = Structure.linear(has_known_slope, has_known_slope)
        if stated.terms is not None:
            coefficients = partial(_composed, moments.coefficients, stated.terms)
            moments = SeparableMoments(
                moments.layout, moments.features, coefficients, moments.noisy
            )
            structure = Structure.unknown(len(self.bounds))
        # An inequality that is free of the rows, such as an end of the support, is exact.
        exact = {
            j: Constraint(
                ParameterFunction.linear(stated.values[1:, j], stated.values[0, j]), equality[j]
            )
            for j in np.flatnonzero(~stated.loadings.any(axis=(0, 2))).tolist()
        }
        notes = [*self.described, *self._covariance_notes(estimator, stated, fitted)]
        specification = Specification(
            Parameters.from_bounds(self.bounds),
            moments,
            structure,
            np.where(equality, "==", "<=").astype(object),
            exact,
            notes=notes,
        )
        return screen(specification, list(self.constraints), as_published=as_published), fitted, df

    def _covariance_notes(
        self, estimator: ScoreCovariance, stated: Inequalities, fitted: Dependence
    ) -> list[Note]:
        """Give the notes that depend on the covariance."""
        shared = [*fitted.notes, *estimator.few_units(self.behind[None])]
        return [*stated.notes, *design_notes(estimator.dependence), *sentences(shared)]

    def _influence(self, stated: Inequalities, used: Array, fitted: Dependence) -> Influence:
        """Give the real scores of the moments in use."""
        size = len(stated.names)
        statement, shares = stated.cells or (np.arange(size), np.ones(size))
        return Influence(
            np.array(stated.names, dtype=object)[used],
            stated.is_equality[used],
            stated.loadings[:, used],
            stated.scores,
            self.sample.weights,
            fitted,
            statement[used],
            shares[used],
            self.residuals,
            0.0 if stated.moves is None else stated.moves[used],
        )

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Estimate the coefficients' covariance, and set up the named method, or RCC."""
        options = choose(method or "rcc", arguments.options)[1]
        estimator = self._estimator(arguments.cov_spec)
        stated = self.inequalities(estimator, options.guard)
        system, fitted, df = self._stand_in_moments(estimator, stated, options.is_exact)
        normal = partial(NormalLimit, units=estimator.dependence.units, df=df)
        arguments = replace(arguments, cov_spec=replace(arguments.cov_spec, on=normal))
        influence = self._influence(stated, system.used, fitted) if self.corrects_skewness else None
        fit = self._fit_on(system, method, arguments, influence)
        warnings = [note for note in self._covariance_notes(estimator, stated, fitted) if note.warn]
        if method == "subsampling":
            warnings.append(_NO_ROWS)
        announce(warnings)
        return replace(fit, biased_inwards=self.biased_inwards)


def _composed(outer: Batched, inner: Batched, points: Array) -> Array:
    return outer(inner(points))
