"""From a model and the arguments of ``fit`` to results: which estimand, and which method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..data.covariance_spec import CovarianceSpec
from ..estimands.bounds.method import BoundsMethod
from ..estimands.bounds.scores import BoundsEstimator
from ..estimands.quantile.binomial import Binomial
from ..exceptions import InputError
from ..inference.base import Method, MomentMethod, Settings
from ..inference.options import Options
from ..inference.problem import Problem
from ..methods import choose
from ..report.record import Heading
from ..results.moment_results import MomentInequalityResults
from ..support.notes import Note, announce, texts
from ..support.workers import Workers
from .built import Built


@dataclass(frozen=True, eq=False)
class Fitting:
    """The checked arguments of `fit`."""

    model: Any
    built: Built
    options: dict[str, Any]
    settings: Settings
    workers: Workers
    cov_spec: CovarianceSpec

    def results(self, name: str | None) -> MomentInequalityResults:
        """Set up the named method, or the default."""
        estimands = self.built.estimands
        if name == "binomial" or (name is None and not self._against_counting()):
            return self._by_counting()
        name = name or "rcc"
        if estimands is None:
            return self._on_moments(name)
        reason = estimands.against_cells(self.cov_spec)
        return (
            self._on_bounds(name, reason)
            if reason or not estimands.has_cells
            else self._on_moments(name)
        )

    def _against_counting(self) -> str | None:
        estimands = self.built.estimands
        if estimands is None or not estimands.quantile:
            return "is for a regression formula with `quantile`"
        others = "Use method='rcc', or any other"
        if self.built.sample.weights.sampling is not None:
            return f"counts rows, so it cannot serve sampling weights. {others}"
        if self.cov_spec.described:
            return f"needs independent rows, so it cannot serve clusters, a survey or HAC. {others}"
        if not estimands.regression.exogenous.all():
            return f"cannot serve instruments. {others}"
        return None

    def _by_counting(self) -> MomentInequalityResults:
        if reason := self._against_counting():
            raise InputError(f"Method 'binomial' {reason}.")
        estimands = self.built.estimands
        assert estimands is not None
        method = Binomial(estimands.lines, Options.read("binomial", self.options), self.settings)
        cells, notes = len(estimands.grid.names), [Note(text) for text in estimands.grid.remarks]
        heading = replace(self._heading(None, notes), cells=cells)
        results = self._wrap("binomial", method, heading, "conditional_quantile")
        results._fit_cells = partial(replace(self, options={})._on_moments, "gms")
        return results

    def _on_moments(self, name: str) -> MomentInequalityResults:
        (kind, options), built = choose(name, self.options), self.built
        compiled = built.moments
        if not built.takes_moments:
            announce(compiled.notes)  # the model has held these back
        if built.estimates:
            self._require_no_rows(name, options)
        problem = compiled.problem(
            self.cov_spec, kind, options.guard and not built.estimates, self.settings.starts
        )
        basis = "robust" if problem.vce.conditioning is None else "conditional"
        heading = self._heading(self.cov_spec.described or basis, compiled.notes)
        estimand = None
        if built.estimands:
            estimand = "conditional_quantile" if built.estimands.quantile else "conditional_mean"
        function = built.source is None and not problem.structure.is_linear
        settings = replace(
            self.settings, is_mean=estimand == "conditional_mean", is_black_box=function
        )
        method = kind(problem, options, settings)
        return self._wrap(
            name, method, replace(heading, cells=compiled.specification.cells), estimand
        )

    def _require_no_rows(self, name: str, options: Options) -> None:
        """Refuse a method that needs more than the estimates and their covariance."""
        if name == "subsampling" or getattr(options, "critical_value", "") == "self_normalized":
            raise InputError(
                f"Method {name!r} needs rows here, and estimates have none. Use 'rcc'."
            )
        if self.built.nobs is None and (name == "numboot" or getattr(options, "kappa", 0) is None):
            instead = "" if name == "numboot" else ", or `kappa` to fit"
            raise InputError(
                f"Method {name!r} needs the sample size. Pass `nobs` to from_estimates{instead}."
            )

    def _on_bounds(self, name: str, reason: str | None) -> MomentInequalityResults:
        estimands, cov_spec = self.built.estimands, self.cov_spec
        assert estimands is not None and estimands.predictor is not None
        predictor, edges = estimands.predictor, estimands.regression.pieces[:2]
        estimator = BoundsEstimator(predictor, cov_spec.on(predictor.layout), edges)
        method = BoundsMethod(
            estimator, estimands.space, *choose(name, self.options), self.settings
        )
        notes = (
            [Note(f"The estimand is the best linear predictor, since {reason}.")] if reason else []
        )
        results = self._wrap(
            name, method, self._heading(cov_spec.described or "robust", notes), "best_linear"
        )
        if reason:
            results._fit_cells = partial(self._on_moments, name)
        return results

    def _plain_problem(self) -> Problem:
        """Set the moments up with their ordinary variance, whatever the method."""
        return self.built.moments.problem(self.cov_spec, MomentMethod, guard=False)  # type: ignore[type-abstract]

    def _heading(self, covariance: str | None, notes: Sequence[Note]) -> Heading:
        built, title = self.built, "Moment Inequality Results"
        outcome = built.estimands.regression.outcome if built.estimands else None
        shown = texts([*built.notes, *notes])
        return Heading(title, outcome, covariance, built.nobs or np.nan, None, None, None, shown)

    def _wrap(
        self, name: str, method: Method, heading: Heading, estimand: str | None
    ) -> MomentInequalityResults:
        built = self.built
        results = MomentInequalityResults(
            self.model, name, method, built.text, heading, self.settings, self.workers
        )
        results.estimand, results._facts = estimand, built.facts
        if built.has_moments:
            results._plain = self._plain_problem
        if built.estimands and estimand:
            tau = built.estimands.quantile
            results._facts = (("Estimand", f"quantile {tau:g}" if tau else estimand), *built.facts)
        return results
