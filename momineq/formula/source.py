"""A formula and its arguments, which can be compiled on any selection of the rows."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..moments.specification import Specification
from .frames import Table
from .statements import compile_statements


@dataclass(frozen=True)
class Source:
    """The arguments of ``from_formula``, and the caller's variables that the formula names."""

    formula: str
    bounds: Any
    constraints: Any
    cells: Any
    functions: Mapping[str, Callable[..., Any]]
    context: Mapping[str, Any]

    @classmethod
    def read(
        cls,
        formula: Any,
        bounds: Any,
        constraints: Any,
        cells: Any,
        functions: Any,
        context: Mapping[str, Any],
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
        )

    def compile(self, table: Table) -> Specification:
        """Compile the formula, dropping the table's rows with missing values."""
        # formulaic takes a moment to import, and only formulas need it.
        from .regression import compile_regression, is_regression

        if is_regression(self.formula):
            names = {**self.context, **self.functions}
            return compile_regression(self.formula, table, self.bounds, self.cells, names)
        return compile_statements(self.formula, table, self.bounds, self.cells, self.functions)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the caller's variables, which may be modules or local functions."""
        return {**vars(self), "context": {}}


def _own(value: Any) -> Any:
    if isinstance(value, Iterator):
        return list(value)
    return copy.copy(value) if isinstance(value, np.ndarray | pd.Series | list | dict) else value
