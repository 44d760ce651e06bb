"""The parameters of moment inequalities that the user states: a formula, a function or an array."""

import copy
import re
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..data.covariance_spec import CovarianceSpec
from ..data.frames import Table
from ..data.sample import Sample
from ..exceptions import InputError, listing
from ..formula.moments.statements import compile_statements
from ..formula.restrictions import ParameterText
from ..formula.source import Source
from ..inference.base import MethodInfo
from ..inference.least import misspecification_index
from ..inference.problem import Problem
from ..methods import choose
from ..moments.base import Moments, Specification
from ..numerics.base import Array
from ..report.record import Facts
from ..support.notes import Note
from ..support.unchanged import Remembered
from .base import Diagnostics, Estimand, Fit, FitArguments, moment_table
from .first_stage import with_first_stage
from .refutable import can_conflict
from .scores import Influence
from .screening import Screened, screen
from .variance import pose_problem


class MomentEstimand(Estimand):
    """Any estimand that is defined by moments."""

    @abstractmethod
    def screened(self, as_published: bool) -> Screened:
        """Set aside the moments that cannot be tested."""

    @cached_property
    def system(self) -> Screened:
        """The moments that are tested by default."""
        return self.screened(as_published=False)

    @cached_property
    def _published_system(self) -> Screened:
        """The moments as the papers take them."""
        if self.system.is_whole and not self.system.has_hidden_cells:
            return self.system
        return self.screened(as_published=True)

    @property
    def relations(self) -> pd.Series:
        """How each moment's mean compares with zero, indexed by the moments' names."""
        return _relations(self.system.specification)

    def some_point(self) -> Array:
        """Give a parameter vector within the bounds and constraints."""
        return self.system.probes[-1]

    def observations(self, point: Array) -> Array:
        """Evaluate the moments, with the signs that the user wrote: (rows, moments)."""
        specification = self.system.specification
        return specification.moments.observations(point) * specification.signs + 0.0

    @property
    def size(self) -> str:
        """The numbers of moments and of rows."""
        return f"{len(self.relations):,} moments; {self.nobs:,} rows"

    @property
    def facts(self) -> Facts:
        """Also say which sources of error are counted, if there are several."""
        errors = self.system.specification.errors
        if not errors:
            return super().facts
        return (*super().facts, ("Errors counted", ", ".join(["sampling", *errors])))

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows and on the moments."""
        return self.sample.notes + self.system.notes

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Set up the named method, or RCC."""
        options = choose(method or "rcc", arguments.options)[1]
        system = self._published_system if options.is_exact else self.system
        return self._fit_on(system, method, arguments)

    def _fit_on(
        self,
        system: Screened,
        method: str | None,
        arguments: FitArguments,
        influence: Influence | None = None,
    ) -> Fit:
        """Set up a method on screened moments. `influence` has the real scores of stand-in rows."""
        name = method or "rcc"
        kind, options = choose(name, arguments.options)
        if name == "subsampling" and (errors := system.specification.errors):
            raise InputError(
                f"Subsampling cannot count the error of the {errors[0]}, which no subsample "
                "repeats. Use method='mr'."
            )
        cov_spec = arguments.cov_spec
        settings = arguments.settings
        problem = pose_problem(
            system, cov_spec, kind.info, options.guard, settings.starts, influence
        )
        basis = "robust" if problem.vce.conditioning is None else "conditional"
        heading = self.heading(
            cov_spec.described or basis, system.notes, system.specification.cells
        )
        diagnostics = Diagnostics(
            partial(_moment_table, system, problem, settings.alpha),
            partial(self.index, cov_spec, system),
            self.regressors_at,
        )
        chosen = kind(problem, options, settings)
        fit = Fit(name, chosen, self.text, heading, diagnostics, self.name, self.facts)
        is_refutable = partial(self.is_refutable, system)
        return replace(fit, remembered=system.specification.remembered, is_refutable=is_refutable)

    def is_refutable(self, system: Screened) -> bool:
        """Say whether some sample could reject the model. Tables leave out a test that cannot."""
        return can_conflict(system)

    def index(self, cov_spec: CovarianceSpec, system: Screened | None = None) -> float:
        """Give the misspecification index, with the ordinary variance whatever the method."""
        if self.nobs is None:
            raise InputError("The index is in standard deviations of one row, so it needs `nobs`.")
        problem = pose_problem(system or self.system, cov_spec, MethodInfo("", ""), guard=False)
        return misspecification_index(problem, self.nobs)


def _relations(specification: Specification) -> pd.Series:
    return pd.Series(specification.relations, specification.moments.layout.names)


def _moment_table(system: Screened, problem: Problem, alpha: float, point: Array) -> pd.DataFrame:
    """Test each moment alone, with no correction for skewness."""
    specification = system.specification
    problem = problem.plain
    error = np.full(len(system.used), np.nan)
    used = np.flatnonzero(system.used)[problem.kept]
    error[used] = np.sqrt(problem.covariance.variance(point[None])[0])
    # Show the standard errors as they were before any widening for few degrees of freedom.
    if problem.vce.widened is not None:
        error[used] /= problem.vce.widened[problem.moments.layout.cell]
    error[list(specification.exact)] = 0.0
    mean = specification.moments.mean(point[None])[0]
    return moment_table(_relations(specification), mean, error, alpha)


class StatedMoments(MomentEstimand):
    """Moments that the user stated. They are screened at once, so that a fault shows early."""

    def __init__(
        self, specification: Specification, text: ParameterText, constraints: Any, sample: Sample
    ) -> None:
        self.text = text
        self.sample = sample
        self._specification = specification
        self._constraints = text.constraints(constraints)
        _ = self.system

    def screened(self, as_published: bool) -> Screened:
        """Set aside the moments that cannot be tested."""
        return screen(self._specification, self._constraints, as_published=as_published)


class FormulaMoments(StatedMoments):
    """A moment formula, compiled on a table."""

    def __init__(self, source: Source, table: Table) -> None:
        stage = source.first_stage
        formula = source.formula
        labels = []
        if stage is not None:
            labels = [each for each in stage.estimates.labels if _uses_label(formula, each)]
        if stage and not labels:
            raise InputError(
                "The formula uses none of first_stage's labels, "
                f"{listing(stage.estimates.labels, 8)}. Put a label that is no name in backquotes."
            )

        def compiled(table: Table, known: Any) -> Specification:
            return compile_statements(
                formula, table, source.bounds, source.cells, source.functions, known
            )

        if taken := [
            each for each in labels if each in table.names or each in (source.bounds or ())
        ]:
            raise InputError(
                f"{listing(taken)} is both a label of first_stage and a column or parameter. "
                "Rename one of them."
            )
        fresh = copy.copy(table)
        specification = compiled(table, stage.values(labels).to_dict() if stage else None)
        sample = Sample.of(table)
        if stage:
            specification = with_first_stage(
                specification,
                lambda values: compiled(fresh.requiring(table.required), values.to_dict()).moments,
                stage,
                labels,
                sample,
            )
        text = ParameterText(specification.parameters.names, source.functions)
        super().__init__(specification, text, source.constraints, sample)
        self._remembered: tuple[Remembered, ...] = ()
        if source.functions and not specification.structure.is_linear:
            values = partial(_uncached_values, self.system.moments, self.system.probes)
            self._remembered = (Remembered("One of `functions`", values),)

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Also record values of the user's `functions`, so that a later change is detected."""
        return replace(super().fit(method, arguments), remembered=self._remembered)


def _uncached_values(moments: Moments, probes: Array) -> Array:
    """Evaluate at the last probe. The first is evaluated before it, so that no cache answers."""
    moments.values(probes[:1])
    return moments.values(probes[-1:])


def _uses_label(formula: str, label: str) -> bool:
    """Say whether a formula uses a label, outside its comments."""
    text = re.sub(r"#.*", "", formula)
    return f"`{label}`" in text or (
        label.isidentifier() and bool(re.search(rf"(?<![\w.`]){label}(?![\w`(\[])", text))
    )


class FunctionMoments(StatedMoments):
    """The moments that a user's function returns, or that an array holds."""

    def __init__(self, specification: Specification, constraints: Any, sample: Sample) -> None:
        text = ParameterText(specification.parameters.names)
        super().__init__(specification, text, constraints, sample)

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Treat the function as a black box, unless it is declared linear."""
        linear = self.system.specification.structure.is_linear
        settings = replace(arguments.settings, is_black_box=not linear)
        return super().fit(method, replace(arguments, settings=settings))
