"""The terms of a regression formula: evaluated on the selected rows, and coded by formulaic."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.materializers import PandasMaterializer

from ...data.cells import Instrument
from ...data.columns import is_missing, numbers, plain
from ...data.frames import Table, partly_used
from ...exceptions import InputError, MomineqError
from ...numerics.base import Array
from . import rowwise
from .python import MAX_TERMS, Evaluated, Interpreter
from .sides import with_chains_whole


@dataclass(frozen=True)
class Design:
    """The columns of a formula's right side."""

    names: list[str]
    values: Array  # (columns, rows)
    variables: list[set[str]]  # that each column uses
    factors: list[list[str]]  # that each column multiplies
    recipe: Any  # formulaic's ModelSpec, which gives the same columns on other rows


class Evaluator:
    """One formula's pieces. Read them all, drop the missing rows, and then code them."""

    def __init__(self, table: Table, context: Mapping[str, Any], state: dict[str, Any]) -> None:
        self._table = table
        self._python = Interpreter(table, context, state)
        self._evaluated: dict[str, Evaluated] = {}  # by the expression's text
        self._plain: dict[str, Any] = {}  # the same at the rows in use

    @contextmanager
    def _translating(self, text: str) -> Iterator[None]:
        """Report a failure in the user's terms. Non-finite values are checked afterwards."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("default", DeprecationWarning)
                warnings.simplefilter("default", FutureWarning)
                yield
        except (MomineqError, MemoryError):
            raise
        except Exception as error:  # the formula runs the user's Python, which may raise anything
            reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
            raise InputError(
                f"{text.strip()!r} in the formula cannot be evaluated: {reason}"
            ) from error

    def _evaluate(self, text: str, is_name: bool) -> Evaluated:
        if text not in self._evaluated:
            with self._translating(text):
                self._evaluated[text] = (
                    self._python.variable if is_name else self._python.expression
                )(text)
            if not rowwise.has_rows(self._evaluated[text].values, len(self._python.index)):
                raise InputError(f"The formula uses {text!r}, which is not a column of data.")
        return self._evaluated[text]

    def read_edge(self, text: str) -> Array:
        """Evaluate one side of the interval, and mark the selected rows in which it is missing."""
        return self._evaluate(text, text in self._table.names).gaps

    def read_terms(self, text: str) -> dict[str, Array]:
        """Evaluate a right side, and mark the selected rows in which each factor is missing."""
        _check_size(text)
        with self._translating(text):
            factors = [each for term in Formula(with_chains_whole(text)) for each in term.factors]
        return {
            each.expr: self._evaluate(each.expr, self._is_name(each)).gaps
            for each in factors
            if each.eval_method.value != "literal"
        }

    def _is_name(self, factor: Any) -> bool:
        """Say whether to look a factor up. formulaic takes ``t.dt.year`` for a name too."""
        dotted = "." in factor.expr and all(map(str.isidentifier, factor.expr.split(".")))
        return factor.eval_method.value == "lookup" and (
            factor.expr in self._table.names or not dotted
        )

    def drop(self, gaps: dict[str, Array], others: Mapping[str, pd.Series]) -> None:
        """Leave out the rows that `gaps` marks, and those in which one of `others` is missing."""
        table = self._table
        gaps = gaps | self._table.gaps(others)
        columns = sorted(set().union(*(each.columns for each in self._evaluated.values())))
        for name in columns:
            using = [each for each in self._evaluated.values() if name in each.columns]
            if any(each.chooses for each in using) and self._is_partly_used(name, using, gaps):
                gaps[name] = is_missing(table.used(table.whole(name)))
                table.notes.append(partly_used(name))
        table.drop(gaps, columns)

    def _is_partly_used(self, name: str, using: list[Evaluated], gaps: dict[str, Array]) -> bool:
        """Say whether a column's gaps, and nothing else, drop some of their rows and not others."""
        table = self._table
        dropped = np.any(list(gaps.values()), axis=0)
        beside = set().union(*(each.columns for each in using)) - {name}
        causes = [is_missing(table.used(table.whole(other))) for other in beside]
        causes += [
            gap
            for text, gap in gaps.items()
            if name not in self._evaluated.get(text, Evaluated()).columns
        ]
        missing = is_missing(table.used(table.whole(name)))
        if causes:
            missing = missing & ~(dropped & np.any(causes, axis=0))
        return bool(dropped[missing].any() and not dropped[missing].all())

    def _at_rows(self, text: str) -> Any:
        """Give a factor at the rows in use, which are settled by now, with plain columns."""
        if text not in self._plain:
            kept = np.zeros(len(self._table.frame), dtype=bool)
            kept[self._table.rows] = True

            def column(values: pd.Series) -> pd.Series:
                self._table.check_labels(values, self._evaluated[text].category or text)
                return plain(values, text, as_labels=True)

            values = rowwise.take(self._evaluated[text].values, kept[self._table.selected], column)
            self._plain[text] = (
                values.reset_index(drop=True) if type(values) is pd.DataFrame else values
            )
        return self._plain[text]

    def edge(self, text: str) -> Array:
        """Give one side of the interval as numbers, with NaN where it is missing."""
        evaluated = self._evaluated[text]
        table = self._table
        if not isinstance(evaluated.values, pd.Series):
            raise InputError(f"{text!r} must give one number for each row.")
        places = np.searchsorted(table.selected, table.rows)
        column = evaluated.values.iloc[places]
        known = ~rowwise.gaps(evaluated.values)[places]
        present = (
            numbers(plain(column[known], text, as_labels=True)) if known.any() else np.zeros(0)
        )
        if present is None:
            raise InputError(
                f"{text!r} must hold numbers, but it holds values such as "
                f"{column[known].iloc[0]!r}. "
                "Recode it as the bracket's edge, as momineq.brackets does."
            )
        if (undefined := ~known & ~evaluated.gaps[places]).any():
            raise InputError(f"{text!r} is undefined (NaN) in {table.where(undefined)}.")
        values = np.full(len(places), np.nan)
        values[known] = present
        return values

    def _looked_up(self, text: str) -> tuple[Formula, pd.DataFrame, dict[str, Any]]:
        """Give formulaic a formula whose factors it only has to look up, and their values."""
        formula = Formula(with_chains_whole(text))
        values = {}
        for factor in (each for term in formula for each in term.factors):
            if factor.eval_method.value != "literal":
                value = self._at_rows(factor.expr)
                factor.eval_method = "lookup"
                whole = type(value) is pd.Series and value.dtype.kind == "i"
                values[factor.expr] = value.astype(float) if whole else value  # or x:w overflows
        return formula, pd.DataFrame(index=pd.RangeIndex(len(self._table.rows))), values

    def repeat(self, text: str, recipe: Any) -> Array:
        """Code a right side with the categories of other rows."""
        with self._translating(text):
            _, frame, values = self._looked_up(text)
            return np.asarray(recipe.get_model_matrix(frame, context=values), dtype=float).T

    def design(self, text: str, most_numbers: float = np.inf) -> Design:
        """Code a right side, unless it would take more than `most_numbers`."""
        with self._translating(text):
            formula, frame, factor_values = self._looked_up(text)
            _check_columns(formula, factor_values, min(MAX_TERMS, most_numbers / len(frame)))
            materializer = PandasMaterializer(frame, context=factor_values)
            matrix = materializer.get_model_matrix(formula, output="numpy", na_action="ignore")
            values = np.ascontiguousarray(np.asarray(matrix, dtype=float).T)
        spec = matrix.model_spec
        names = [str(name) for part in spec.structure for name in part.columns]
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(
                    f"Two parameters would both be called {name!r}. Rename the column."
                )
        factors = [
            [each.expr for each in part.term.factors]
            for part in spec.structure
            for _ in part.columns
        ]
        for name, column in zip(names, values, strict=True):
            if not np.isfinite(column).all():
                raise InputError(
                    f"The regressor {name!r} is not finite in "
                    f"{self._table.where(~np.isfinite(column))}. Drop or recode those rows."
                )
        return Design(names, values, [self.variables_of(each) for each in factors], factors, spec)

    def variables_of(self, factors: list[str]) -> set[str]:
        """Name the variables that some factors use. A lag, or the like, is one of its own."""
        evaluated = [(text, self._evaluated[text]) for text in factors if text in self._evaluated]
        return set().union(
            *(each.columns | each.borrowed if each.rowwise else {text} for text, each in evaluated)
        )

    def _variable(self, name: str, as_labels: bool = False) -> Instrument:
        if name not in self._evaluated:
            self._evaluated[name] = self._python.variable(name, as_labels)
        return Instrument.of(name, self._at_rows(name), as_labels)

    def instruments(self, factors: list[str]) -> list[Instrument]:
        """Give the variables that these factors tell apart, each once."""
        factors = [text for text in factors if text in self._evaluated]
        # Plain variables come first, and then those that C(...) treats as labels.
        by_name = {
            text: self._variable(text)
            for text in factors
            if text in self._evaluated[text].columns | self._evaluated[text].borrowed
        }
        for text in factors:
            if (name := self._evaluated[text].category) in self.variables_of([text]):
                by_name[name] = self._variable(name, as_labels=True)
        # Terms such as I(x - 1) + I((x - 1)**2) tell apart the values of x, and no more.
        alone = [
            (text, *used)
            for text in factors
            if self._evaluated[text].rowwise and len(used := self.variables_of([text])) == 1
        ]
        for text, name in alone:
            if name not in by_name and sum(other == name for _, other in alone) > 1:
                variable = self._variable(name)
                values = self._at_rows(text)
                if (
                    variable.ordered
                    and type(values) is pd.Series
                    and values.nunique() == len(variable.levels)
                ):
                    by_name[name] = variable
        # Any other factor is an instrument itself, unless its variables are in already.
        for text in factors:
            variables = self.variables_of([text])
            values = self._at_rows(text)
            if variables and variables <= by_name.keys():
                continue
            columns = rowwise.arrays(values)
            if len(columns) == 1 and columns[0].ndim == 1:
                kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
                as_labels = kind is not None and kind.value == "categorical"
                by_name[text] = Instrument.of(text, pd.Series(columns[0]), as_labels)
            elif self._evaluated[text].rowwise:  # a basis, such as poly(x, 2)
                by_name |= {
                    name: self._variable(name) for name in sorted(variables - by_name.keys())
                }
            else:
                for j, column in enumerate(np.column_stack(columns).T):
                    by_name[f"{text}[{j}]"] = Instrument.of(f"{text}[{j}]", pd.Series(column))
        for name, instrument in by_name.items():
            if instrument.column.dtype.kind == "f" and not np.isfinite(instrument.column).all():
                raise InputError(f"The instrument {name!r} is undefined or infinite in some rows.")
        return list(by_name.values())


def _check_columns(formula: Formula, values: Mapping[str, Any], most: float) -> None:
    """Count the columns that the terms give at least, and refuse too many before making them."""
    widths = {}
    for text, value in values.items():
        columns = rowwise.arrays(value)
        widths[text] = sum(np.prod(each.shape[1:], dtype=int) for each in columns)
        kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
        if (kind is not None and kind.value == "categorical") or (
            widths[text] == 1 and columns[0].dtype.kind == "O"
        ):
            if (levels := pd.Series(columns[0]).nunique()) > MAX_TERMS:
                raise InputError(
                    f"{text!r} would give {levels:,} indicator regressors; the limit is "
                    f"{MAX_TERMS}. "
                    "For fixed effects use absorb, and convert numbers with pd.to_numeric."
                )
            widths[text] = max(levels - 1, 1)
        elif widths[text] == 1 and columns[0].dtype.kind == "M":
            raise InputError(
                f"The date column {text!r} cannot be a regressor as it is. Use C({text}), or a "
                f"number such as {text}.dt.year."
            )
    counts = {
        term: math.prod(int(widths.get(each.expr, 1)) for each in term.factors) for term in formula
    }
    if (total := sum(counts.values())) > most:
        raise InputError(
            f"The formula would give at least {total:,} regressors, most of them from "
            f"{str(max(counts, key=counts.__getitem__))!r}; the limit is {most:.0f}. For fixed "
            "effects use absorb."
        )


def _check_size(text: str) -> None:
    """Refuse products and powers that would expand to too many terms, before expanding them."""
    bare = re.sub(r"`[^`]*`|\"[^\"]*\"|'[^']*'", "x", text)
    call = re.compile(r"[\w.]+\([^()]*\)|\{[^{}]*\}")
    group = re.compile(r"(?<![\w.])\(([^()]*)\)")

    def count(flat: str) -> float:
        total = 0.0
        for term in re.split(r"[+-]", flat):
            size = 1.0
            for factor in re.split(r"(?<!\*)\*(?!\*)|/", term):
                inner = 1.0
                for part in factor.split(":"):
                    base, *powers = re.split(r"\*\*|\^", part)
                    each = (
                        float(match[1]) if (match := re.fullmatch(r"\s*#(\d+)\s*", base)) else 1.0
                    )
                    for power in powers:
                        each = min(
                            each ** min(int(power) if power.strip().isdecimal() else 1, 30), 1e9
                        )
                        if power.strip().isdecimal() and int(power) > 100:
                            each = 1e9
                    inner = min(inner * each, 1e9)
                size = min(size * (inner + 1), 1e9)
            total += size - 1
        return total

    while True:
        smaller = group.sub(lambda match: f"#{int(count(match[1]))}", call.sub("x", bare))
        if smaller == bare:
            break
        bare = smaller
    if count(bare) > 4 * MAX_TERMS:
        raise InputError(f"The formula expands to too many terms; the limit is {MAX_TERMS}.")
