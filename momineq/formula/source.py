"""A formula and its arguments, which can be compiled on any selection of the rows."""

from __future__ import annotations

import copy
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.first_stage import FirstStage
from ..exceptions import InputError
from ..support import checks
from .regression.sides import AS_MOMENTS, has_bracketed_regressor, is_regression

BRACKETED_REGRESSOR = "bracketed regressor"  # the estimand of ``y ~ interval(lo, hi)``


@dataclass(frozen=True)
class Source:
    """The arguments of ``from_formula``, and the caller's variables that the formula names."""

    formula: str
    bounds: Any
    constraints: Any
    cells: Any
    functions: Mapping[str, Callable[..., Any]]
    context: Mapping[str, Any]
    estimand: str | None  # None for a moment formula
    absorb: tuple[str, ...]
    quantile: float | None
    first_stage: FirstStage | None = None

    @classmethod
    def read(
        cls,
        formula: Any,
        bounds: Any,
        constraints: Any,
        cells: Any,
        functions: Any,
        context: Mapping[str, Any],
        estimand: Any,
        absorb: Any,
        quantile: Any,
    ) -> Source:
        """Check the user's arguments, and copy those that may be changed later."""
        if not isinstance(formula, str):
            raise InputError(
                f"formula must be text, not {type(formula).__name__}. The order of the "
                "arguments is from_formula(formula, data)."
            )
        functions = {} if functions is None else functions
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise InputError("functions must map names to functions, such as {'cosh': np.cosh}.")
        return cls(
            formula,
            _copied(bounds),
            _copied(constraints),
            _copied(cells),
            dict(functions),
            context,
            *_read_estimand(formula, estimand, absorb, cells),
            _read_quantile(quantile, formula, estimand, absorb),
        )

    @property
    def names(self) -> dict[str, Any]:
        """What a regression formula may use besides the columns."""
        return {**self.context, **self.functions}


def _read_estimand(
    formula: str, estimand: Any, absorb: Any, cells: Any
) -> tuple[str | None, tuple[str, ...]]:
    checks.choice("estimand", estimand, ("auto", "conditional_mean", "best_linear"))
    names = read_absorb(absorb)
    if not is_regression(formula):
        if names or estimand == "best_linear":
            raise InputError(
                "absorb and estimand='best_linear' need a regression formula, "
                "'interval(lo, hi) ~ regressors'."
            )
        return None, ()
    if has_bracketed_regressor(formula):
        if estimand != "auto" or cells is not None:
            raise InputError(
                "A formula with a bracketed regressor has one estimand, its slope, and no cells. "
                f"Leave out `estimand` and `cells`. Cells can give sharper bounds. {AS_MOMENTS}"
            )
        return BRACKETED_REGRESSOR, names
    if names and estimand == "conditional_mean":
        raise InputError(
            "absorb implies estimand='best_linear', and does not go with 'conditional_mean'."
        )
    if cells is not None and (names or estimand == "best_linear"):
        raise InputError(
            "estimand='best_linear', which absorb implies, has no cells. Leave `cells` out."
        )
    return "best_linear" if names else estimand, names


def _read_quantile(quantile: Any, formula: str, estimand: Any, absorb: Any) -> float | None:
    if quantile is None:
        return None
    if not is_regression(formula):
        raise InputError("quantile needs a regression formula, 'interval(lo, hi) ~ regressors'.")
    if has_bracketed_regressor(formula):
        raise InputError(f"A formula with a bracketed regressor takes no quantile. {AS_MOMENTS}")
    if estimand == "best_linear" or (absorb is not None and len(absorb)):
        raise InputError(
            "quantile does not go with absorb or estimand='best_linear', which are for means."
        )
    return checks.between("quantile", quantile, 0, 1)


def _copied(value: Any) -> Any:
    """Copy a container, so that the user's later changes do not reach the model."""
    if isinstance(value, Iterator):
        return list(value)
    return copy.copy(value) if isinstance(value, np.ndarray | pd.Series | list | dict) else value


def read_absorb(absorb: Any) -> tuple[str, ...]:
    """Check the names of the fixed effects."""
    names = () if absorb is None else (absorb,) if isinstance(absorb, str) else absorb
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise InputError("absorb must name one or more columns, such as ['firm', 'year'].")
    return tuple(dict.fromkeys(names))


class CallersNames(dict[str, Any]):
    """Variables that a formula uses. A pickle leaves them out, as they may be modules."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def callers_names(formula: Any) -> CallersNames:
    """Collect the variables that a formula names, from the code that called into the package."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "momineq":
        frame = frame.f_back
    known = {**frame.f_globals, **frame.f_locals} if frame else {}
    return CallersNames(
        {name: _copied(known[name]) for name in re.findall(r"\w+", str(formula)) if name in known}
    )
