"""A formula and its arguments, which can be compiled on any selection of the rows."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.first_stage import FirstStage
from ..exceptions import InputError
from ..support import checks
from .regression.sides import is_regression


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
        named = context.keys() & set(re.findall(r"\w+", formula))
        return cls(
            formula,
            _own(bounds),
            _own(constraints),
            _own(cells),
            dict(functions),
            {name: _own(context[name]) for name in named},
            *_read_estimand(formula, estimand, absorb, cells),
            _read_quantile(quantile, formula, estimand, absorb),
        )

    @property
    def names(self) -> dict[str, Any]:
        """What a regression formula may use besides the columns."""
        return {**self.context, **self.functions}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the caller's variables, which may be modules or local functions."""
        return {**vars(self), "context": {}}


def _read_estimand(
    formula: str, estimand: Any, absorb: Any, cells: Any
) -> tuple[str | None, tuple[str, ...]]:
    checks.choice("estimand", estimand, ("auto", "conditional_mean", "best_linear"))
    names = () if absorb is None else (absorb,) if isinstance(absorb, str) else absorb
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise InputError("absorb must name one or more columns, such as ['firm', 'year'].")
    names = tuple(dict.fromkeys(names))
    if not is_regression(formula):
        if names or estimand == "best_linear":
            raise InputError(
                "absorb and estimand='best_linear' need a regression formula, "
                "'interval(lo, hi) ~ regressors'."
            )
        return None, ()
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
    if estimand == "best_linear" or (absorb is not None and len(absorb)):
        raise InputError(
            "quantile does not go with absorb or estimand='best_linear', which are for means."
        )
    return checks.between("quantile", quantile, 0, 1)


def _own(value: Any) -> Any:
    if isinstance(value, Iterator):
        return list(value)
    return copy.copy(value) if isinstance(value, np.ndarray | pd.Series | list | dict) else value
