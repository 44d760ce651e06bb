"""The user's estimator: calling it, and checking what it returns."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...moments.function import as_numbers
from ...numerics.base import Array
from ...support import copies


def count_rows(data: Any) -> int:
    """Count the observations in a table, an array, or a dict or tuple of columns."""
    parts = [data]
    if isinstance(data, Mapping):
        parts = list(data.values())
    elif isinstance(data, tuple):
        parts = list(data)
    if isinstance(data, list | tuple) and data and all(np.isscalar(part) for part in data):
        parts = [data]
    elif (
        isinstance(data, list)
        and data
        and len(data) < 10
        and all(hasattr(part, "shape") for part in data)
    ):
        parts = data
    parts = [part for part in parts if isinstance(getattr(part, "shape", ()), tuple)]
    lengths = {
        part.shape[0] if getattr(part, "shape", ()) else len(part)
        for part in parts
        if getattr(part, "shape", ()) or isinstance(part, list | tuple)
    }
    if len(lengths) != 1:
        raise InputError(
            "data must be a table, an array, or a dict or tuple of arrays that all have one row "
            f"for each observation; here the lengths are {sorted(lengths) or 'unknown'}."
        )
    if (rows := lengths.pop()) < 2:
        raise InputError(f"data has {rows} rows, and a bootstrap needs at least two.")
    return int(rows)


class Estimator:
    """Calls ``estimator(data, weights)`` on a private copy of the data.

    Attributes
    ----------
    names : list of str
        The parameters' names.
    estimate : ndarray
        Its value on the sample.
    """

    def __init__(self, function: Callable[..., Any], data: Any, vectorized: bool) -> None:
        if not callable(function):
            raise InputError("estimator must be callable as estimator(data, weights).")
        self.nobs = count_rows(data)
        self._function, self._data, self._vectorized = function, copies.own_copy(data), vectorized
        try:
            self._takes_size = "size" in inspect.signature(function).parameters
        except ValueError:  # a built-in without a signature declares nothing
            self._takes_size = False
        self.names: list[str] = []
        before = copies.marks(self._data)
        self.estimate = self(
            np.full((1, self.nobs), 1 / self.nobs), self.nobs, lambda _: "the sample"
        )[0]
        if copies.has_changed(self._data, before):
            raise InputError(
                "The estimator changes its `data` argument, so each draw would depend on "
                "the earlier ones. Have it work on a copy."
            )

    def __call__(self, weights: Array, size: float, name: Callable[[int], str]) -> Array:
        """Evaluate at each row of `weights`. `name` says which draw a row is."""
        if self._vectorized:
            values = self._call(weights, size, name, 0)
        else:
            values = np.vstack([self._call(row, size, name, j) for j, row in enumerate(weights)])
        if not np.isfinite(values).all():
            draw, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"The estimator gave "
                f"{'NaN' if np.isnan(values[draw, column]) else values[draw, column]} "
                f"for {self.names[column]!r} on {name(draw)}.{_hint(weights[draw])}"
            )
        return values

    def _call(self, weights: Array, size: float, name: Callable[[int], str], first: int) -> Array:
        count = len(weights) if weights.ndim == 2 else 1
        try:
            with np.errstate(all="ignore"):  # non-finite values get their own error
                answer = self._function(
                    self._data, weights.copy(), **({"size": size} if self._takes_size else {})
                )
        except Exception as error:
            for j in range(count if count > 1 else 0):  # find the draw at fault
                self._call(weights[j : j + 1], size, name, first + j)
            where = name(first) + (f" and the {count - 1} after it" if count > 1 else "")
            raise InputError(
                f"The estimator failed on {where}: {type(error).__name__}: {error}.{_hint(weights)}"
            ) from error
        return self._read(answer, count, name(first))

    def _read(self, answer: Any, count: int, where: str) -> Array:
        if isinstance(answer, Mapping):
            answer = pd.DataFrame(answer) if self._vectorized else pd.Series(answer)
        labels = getattr(answer, "columns" if self._vectorized else "index", None)
        values = as_numbers(answer, f"The estimator's result on {where}")
        if (
            values.ndim > 1 + self._vectorized
            or not values.size
            or (self._vectorized and values.shape[:1] != (count,))
        ):
            wanted = (
                f"one row for each of the {count} rows of weights"
                if self._vectorized
                else "a number or a flat array"
            )
            raise InputError(
                f"The estimator returned shape {values.shape} on {where}, but must return {wanted}."
            )
        values = values.reshape(count, -1)
        if isinstance(labels, pd.Index):
            names = [str(label) for label in labels]
        elif values.shape[1] == 1:
            names = ["theta"]
        else:
            names = [f"theta{j}" for j in range(values.shape[1])]
        self.names = self.names or names
        if names != self.names and sorted(names) == sorted(set(self.names)):
            return values[:, [names.index(name) for name in self.names]]
        if names != self.names:
            raise InputError(
                f"The estimator returned {names} on {where}, but {self.names} on the sample."
            )
        return values


def _hint(weights: Array) -> str:
    if weights.min() >= 0:
        return ""
    return " Some of its weights are negative, as is usual here: the estimator must allow that."
