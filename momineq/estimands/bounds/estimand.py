"""An estimand whose bounds are estimated directly."""

from functools import partial

import numpy as np
import pandas as pd

from ...data.covariance_spec import CovarianceSpec
from ...exceptions import InputError
from ...methods import choose
from ...numerics.base import Array
from ...numerics.space import ParameterSpace
from ..base import Diagnostics, Estimand, Fit, FitArguments, moment_table
from .bounded_set import BoundedSet
from .method import BoundsMethod, Joint
from .scores import BoundsEstimator, BoundsWithScores


class BoundsEstimand(Estimand):
    """Parameters between the bounds that `source_of_bounds` estimates, and within `space`."""

    source_of_bounds: BoundsWithScores
    space: ParameterSpace
    if_cut = ""  # a warning for parameters (%s) whose own bounds cut their estimated set

    @property
    def relations(self) -> pd.Series:
        """One inequality for each bound on each parameter."""
        return self._relations(self.source_of_bounds)

    def _relations(self, source: BoundsWithScores) -> pd.Series:
        names = [each for name in self.text.names for each in source.relations(name)]
        return pd.Series("<=", names, dtype=object)

    def source_for(self, cov_spec: CovarianceSpec, guard: bool) -> BoundsWithScores:
        """Give the estimator of the bounds for one fit."""
        return self.source_of_bounds

    def observations(self, point: Array) -> Array:
        """Evaluate each inequality at its bound plus each row's influence: (rows, moments)."""
        source = self.source_of_bounds
        inequalities = []
        weights = 1.0 if source.rows.sampling is None else source.rows.sampling
        for direction, value in zip(np.eye(len(point)), point, strict=True):
            bounds = source.bounds(direction)
            excess = bounds.values[:, None] + bounds.scores / weights - value
            inequalities.append(np.where(bounds.upper[:, None], -excess, excess))
        return np.vstack(inequalities).T

    def some_point(self) -> Array:
        """Give a parameter vector within the bounds."""
        return self.space.clip(self.source_of_bounds.centre)

    def joint_test(self, estimator: BoundsEstimator, guard: bool) -> Joint | None:
        """Give a test of several linear equalities. With none, each one's own bounds are used."""
        return None

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Set up the named method, or RCC, on the bounds that each question needs."""
        name = method or "rcc"
        cov_spec = arguments.cov_spec
        settings = arguments.settings
        kind, options = choose(name, arguments.options)
        estimator = BoundsEstimator(self.source_for(cov_spec, options.guard), cov_spec)
        estimate = BoundedSet(estimator, self.space, kind.info)
        joint = self.joint_test(estimator, options.guard)
        chosen = BoundsMethod(estimate, kind, options, settings, self.if_cut, joint)
        table = partial(self._moment_table, estimator, settings.alpha)
        diagnostics = Diagnostics(table, self._index, self.regressors_at)
        heading = self.heading(cov_spec.described or "robust", [])
        return Fit(name, chosen, self.text, heading, diagnostics, self.name, self.facts)

    def _moment_table(self, estimator: BoundsEstimator, alpha: float, point: Array) -> pd.DataFrame:
        """Test each parameter's value against each of its bounds, one at a time."""
        by_parameter = [estimator(axis[None]) for axis in np.eye(len(point))]
        means = [
            (each.values - value) * np.where(each.upper, -1, 1)
            for each, value in zip(by_parameter, point, strict=True)
        ]
        error = np.sqrt(np.concatenate([np.diag(each.covariance) for each in by_parameter]))
        return moment_table(
            self._relations(estimator.source),
            np.concatenate(means),
            np.where(error > 0, error, np.nan),
            alpha,
        )

    def _index(self) -> float:
        """Refuse to give a misspecification index."""
        raise InputError(
            f"The estimand {self.name!r} is bounded directly, so it has no misspecification index."
        )
