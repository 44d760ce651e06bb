"""The parameters of moment inequalities that the user states: a formula, a function or an array."""

import copy
import re
from dataclasses import replace
from functools import partial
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
from ..moments.base import Specification
from ..numerics.base import Array
from ..report.record import Facts
from ..support.notes import Note
from .base import Diagnostics, Estimand, Fit, FitArguments, moment_table
from .first_stage import with_first_stage
from .moment_system import MomentSystem


class MomentEstimand(Estimand):
    """Any estimand that is defined by a `MomentSystem`."""

    system: MomentSystem
    uses_rows = True  # its moments are means of real rows, and not stand-ins for a normal limit

    @property
    def relations(self) -> pd.Series:
        """How each moment's mean compares with zero, indexed by the moments' names."""
        specification = self.system.specification
        return pd.Series(specification.relations, specification.moments.layout.names)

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
        return (
            *super().facts,
            *[("Errors counted", ", ".join(["sampling", *errors]))] * bool(errors),
        )

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows and on the moments."""
        return self.sample.notes + self.system.notes

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Set up the named method, or RCC."""
        name, system, cov_spec = method or "rcc", self.system, arguments.cov_spec
        kind, options = choose(name, arguments.options)
        if name == "subsampling" and (errors := system.specification.errors):
            raise InputError(
                f"Subsampling cannot count the error of the {errors[0]}, which no subsample "
                "repeats. Use method='mr'."
            )
        guard = options.guard and self.uses_rows
        problem = system.problem(cov_spec, kind.info, guard, arguments.settings.starts)
        chosen = kind(problem, options, arguments.settings)
        basis = "robust" if problem.vce.conditioning is None else "conditional"
        heading = self.heading(
            cov_spec.described or basis, system.notes, system.specification.cells
        )
        table = partial(self._moment_table, problem.plain, arguments.settings.alpha)
        diagnostics = Diagnostics(table, partial(self.index, cov_spec), self.regressors_at)
        return Fit(name, chosen, self.text, heading, diagnostics, self.name, self.facts)

    def index(self, cov_spec: CovarianceSpec) -> float:
        """Give the misspecification index, with the ordinary variance whatever the method."""
        if self.nobs is None:
            raise InputError("The index is in standard deviations of one row, so it needs `nobs`.")
        return misspecification_index(
            self.system.problem(cov_spec, MethodInfo("", ""), False), self.nobs
        )

    def _moment_table(self, problem: Problem, alpha: float, point: Array) -> pd.DataFrame:
        specification, error = self.system.specification, np.full(len(self.system.used), np.nan)
        used = np.flatnonzero(self.system.used)[problem.kept]
        error[used] = np.sqrt(problem.covariance.variance(point[None])[0])
        if problem.vce.widened is not None:
            error[used] /= problem.vce.widened[problem.moments.layout.cell]
        error[list(specification.exact)] = 0.0
        return moment_table(
            self.relations, specification.moments.mean(point[None])[0], error, alpha
        )


class FormulaMoments(MomentEstimand):
    """A moment formula, compiled on a table."""

    def __init__(self, source: Source, table: Table) -> None:
        stage, formula = source.first_stage, source.formula
        labels = (
            []
            if stage is None
            else [each for each in stage.estimates.labels if _names(formula, each)]
        )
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
        fresh, found = (
            copy.copy(table),
            compiled(table, stage.values(labels).to_dict() if stage else None),
        )
        self.text, self.sample = (
            ParameterText(found.parameters.names, source.functions),
            Sample.of(table),
        )
        if stage:
            found = with_first_stage(
                found,
                lambda values: compiled(fresh.requiring(table.required), values.to_dict()).moments,
                stage,
                labels,
                self.sample,
            )
        self.system = MomentSystem(found, self.text, source.constraints)


def _names(formula: str, label: str) -> bool:
    """Say whether a formula uses a label, outside its comments."""
    text = re.sub(r"#.*", "", formula)
    return f"`{label}`" in text or (
        label.isidentifier() and bool(re.search(rf"(?<![\w.`]){label}(?![\w`(\[])", text))
    )


class FunctionMoments(MomentEstimand):
    """The moments that a user's function returns, or that an array holds."""

    def __init__(self, specification: Specification, constraints: Any, sample: Sample) -> None:
        self.text, self.sample = ParameterText(specification.parameters.names), sample
        self.system = MomentSystem(specification, self.text, constraints)

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Treat the function as a black box, unless it is declared linear."""
        linear = self.system.specification.structure.is_linear
        settings = replace(arguments.settings, is_black_box=not linear)
        return super().fit(method, replace(arguments, settings=settings))
