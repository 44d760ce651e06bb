"""The Python side of a regression formula: names and terms, evaluated through formulaic."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS

from ..exceptions import InputError, MomineqError, suggest
from ..numerics.base import Array
from .cells import Instrument
from .frames import Table, explain_missing_column, numbers, plain

MAX_TERMS = 500
_NAME = re.compile(
    r"""`(?P<quoted>[^`]+)`|\bQ\(\s*(?P<mark>["'])(?P<q>.*?)(?P=mark)\s*\)|"[^"]*"|'[^']*'
      |(?<![\w.])(?P<name>[^\W\d][\w.]*+)(?P<use>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Design:
    """The columns of a formula's right side."""

    names: list[str]
    values: Array  # (columns, rows)
    variables: list[set[str]]  # that each column uses
    factors: list[list[str]]  # that each column multiplies
    recipe: Any  # formulaic's ModelSpec, which gives the same columns on other rows


class Evaluator:
    """Evaluates pieces of one formula on the rows that have no missing value."""

    def __init__(
        self,
        pieces: list[str],
        table: Table,
        context: Mapping[str, Any],
        others: Mapping[str, pd.Series],
    ) -> None:
        self._table, self._context = table, context
        self._borrowed: dict[str, pd.Series] = {}
        text = " ".join(pieces)
        names = sorted(self.variables(text))
        own = [name for name in names if name not in self._borrowed]
        table.drop_missing(own, {**self._borrowed, **others})
        self._names, self._labels = (
            names,
            {
                name
                for name in names
                if re.search(
                    rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]|\b{re.escape(name)}\s*(\.|[=!]=\s*[\"'])",
                    text,
                )
            },
        )

    @cached_property
    def _frame(self) -> pd.DataFrame:
        """The variables at the rows in use, which are settled by now."""
        table, labels = self._table, self._labels
        columns = {
            name: plain(table.used(self._borrowed[name]), name, name in labels)
            if name in self._borrowed
            else table.column(name, name in labels)
            for name in self._names
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table.rows)), copy=False)

    @cached_property
    def _materializer(self) -> PandasMaterializer:
        return PandasMaterializer(self._frame, context=self._context)

    def variables(self, text: str) -> set[str]:
        """Name the columns, and the caller's arrays of the same length, that some text uses."""
        found, table = set(), self._table
        for match in _NAME.finditer(text):
            name = match["quoted"] or match["q"] or match["name"]
            if name and name not in table.names and match["name"]:
                name = name.split(".")[0] if "." in name or not match["use"] else None
            elif match["use"]:
                name = None
            if not name:
                continue
            value = self._context.get(name)
            if name not in table.names:
                if not isinstance(value, np.ndarray | pd.Series | list) or np.shape(value) != (
                    len(table.frame),
                ):
                    continue
                self._borrowed[name] = table.aligned(value, name)
            found.add(name)
        return found

    @contextmanager
    def _translating(self, text: str) -> Iterator[None]:
        """Report a failure in the user's terms. Non-finite values are checked afterwards."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("default", DeprecationWarning)
                warnings.simplefilter("default", FutureWarning)
                yield
        except MomineqError:
            raise
        except Exception as error:  # the formula runs the user's Python, which may raise anything
            for match in _NAME.finditer(text):
                name = match["quoted"] or match["q"] or (not match["use"] and match["name"])
                if name and not self._is_known(name):
                    hint = explain_missing_column(name, self._table.frame) or suggest(
                        name, self._table.names
                    )
                    raise InputError(
                        f"The formula uses {name!r}, which is not a column of data.{hint}"
                    ) from None
            reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
            raise InputError(
                f"{text.strip()!r} in the formula cannot be evaluated: {reason}"
            ) from error

    def _is_known(self, name: str) -> bool:
        head = name.split(".")[0]
        return (
            name in self._table.names
            or head in ("True", "False", "None", "and", "or", "not", "if", "else", "in")
            or any(head in names for names in (self._table.names, self._context, TRANSFORMS))
        )

    def expression(self, text: str) -> Array:
        """Evaluate one side of the interval."""
        name = text.strip().strip("`")
        if name in self._frame:
            column = self._frame[name]
        else:
            with self._translating(text):
                scope = {f"_column{j}": self._frame[name] for j, name in enumerate(self._frame)}
                code = re.sub(
                    r"`([^`]+)`", lambda m: f"_column{list(self._frame).index(m[1])}", text
                )
                value = eval(
                    f"({code})",
                    {
                        **TRANSFORMS,
                        "Q": self._frame.get,
                        "inf": np.inf,
                        **self._context,
                        **dict(self._frame.items()),
                        **scope,
                    },
                )
                column = plain(pd.Series(np.broadcast_to(value, len(self._frame))), text.strip())
        values = numbers(column)
        if values is None:
            raise InputError(
                f"{text.strip()!r} must hold numbers, but it holds values such as "
                f"{column.iloc[0]!r}. Recode it as the bracket's edge."
            )
        if np.isnan(values).any():
            raise InputError(
                f"{text.strip()!r} is undefined (NaN) in {self._table.where(np.isnan(values))}."
            )
        return values

    def repeat(self, text: str, recipe: Any) -> Array:
        """Evaluate a right side with the categories and transformations of other rows."""
        with self._translating(text):
            matrix = recipe.get_model_matrix(self._frame, context=self._context)
        return np.asarray(matrix, dtype=float).T

    def design(self, text: str) -> Design:
        """Evaluate a right side."""
        _check_size(text)
        with self._translating(text):
            formula = Formula(text)
            for name in self._frame:
                if self._frame[name].dtype.kind in "OU" and name in self.variables(text):
                    _check_levels(name, self._frame[name].nunique())
            for name in re.findall(r"\bC\(\s*`?([^`,)]+?)`?\s*[,)]", text):
                _check_levels(name, self._frame[name].nunique() if name in self._frame else 0)
            for term in formula:
                for factor in term.factors:
                    if factor.expr in self._frame and self._frame[factor.expr].dtype.kind == "M":
                        raise InputError(
                            f"The date column {factor.expr!r} cannot be a regressor as it is. "
                            f"Use C({factor.expr}), or a number such as its year."
                        )
            matrix = self._materializer.get_model_matrix(
                formula, output="numpy", na_action="ignore"
            )
            values = np.ascontiguousarray(np.asarray(matrix, dtype=float).T)
        spec = matrix.model_spec
        factors: list[list[str]] = [[] for _ in spec.column_names]
        for term, index in spec.term_indices.items():
            for j in index:
                factors[j] = [factor.expr for factor in term.factors]
        for name, column in zip(spec.column_names, values, strict=True):
            if not np.isfinite(column).all():
                raise InputError(
                    f"The regressor {name!r} is not finite in "
                    f"{self._table.where(~np.isfinite(column))}. Drop or recode those rows."
                )
        variables = [set().union(*map(self._factor_variables, each)) for each in factors]
        return Design(list(spec.column_names), values, variables, factors, spec)

    def factors(self, text: str) -> list[str]:
        """List the factors of a right side, without building its columns."""
        _check_size(text)
        with self._translating(text):
            factors = list(
                dict.fromkeys(factor.expr for term in Formula(text) for factor in term.factors)
            )
            for factor in factors:
                if factor not in self._frame and factor != "1" and not self._as_category(factor):
                    code = (
                        factor
                        if re.search(r"\)$", factor)
                        else f"`{factor}`"
                        if factor.isidentifier()
                        else f"{{{factor}}}"
                    )
                    self._materializer.get_model_matrix(
                        Formula(f"0 + {code}"), output="numpy", na_action="ignore"
                    )
        return factors

    def _as_category(self, factor: str) -> str | None:
        match = re.fullmatch(r"C\(\s*`?([^`,)]+?)`?\s*(,.*)?\)", factor)
        return match[1] if match and match[1] in self._frame else None

    def _factor_variables(self, factor: str) -> set[str]:
        return {factor} if factor in self._frame else self.variables(factor)

    def variables_of(self, factors: list[str]) -> set[str]:
        """Name the variables that some factors use."""
        return set().union(*map(self._factor_variables, factors))

    def instruments(self, factors: list[str]) -> list[Instrument]:
        """Give the variables that these factors tell apart, each once."""
        found = {
            name: Instrument.of(name, self._frame[name]) for name in factors if name in self._frame
        }
        for factor in factors:
            if name := self._as_category(factor):
                found[name] = Instrument.of(name, self._frame[name], as_labels=True)
        for factor in factors:
            variables = self._factor_variables(factor)
            if factor == "1" or (variables and variables <= found.keys()):
                continue
            evaluated = self._materializer.factor_cache[factor]
            values = getattr(evaluated.values, "__wrapped__", evaluated.values)
            if isinstance(values, dict) or np.ndim(values) != 1:  # a basis, such as poly(x, 2)
                found |= {
                    name: Instrument.of(name, self._frame[name])
                    for name in sorted(variables - found.keys())
                }
                continue
            column = plain(pd.Series(values), factor, as_labels=True)
            if column.isna().any() or (column.dtype.kind == "f" and np.isinf(column).any()):
                raise InputError(f"The instrument {factor!r} is missing or infinite in some rows.")
            found[factor] = Instrument.of(
                factor, column, evaluated.metadata.kind.value == "categorical"
            )
        for name, instrument in found.items():
            if instrument.column.dtype.kind == "f" and not np.isfinite(instrument.column).all():
                raise InputError(f"The instrument {name!r} is infinite in some rows.")
        return list(found.values())


def _check_levels(name: str, count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"Column {name!r} would give {count:,} indicator regressors; the limit is "
            f"{MAX_TERMS}. If it holds numbers, convert it with pd.to_numeric."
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
