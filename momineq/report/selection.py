"""Choosing the results and the parameters that a table or a plot shows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from ..exceptions import InputError, suggest
from .record import Record


class Recorded(ABC):
    """Anything that has a summary."""

    @property
    @abstractmethod
    def param_names(self) -> list[str]:
        """The parameters' names."""

    @abstractmethod
    def _record(self, alpha: float | None = None) -> Record:
        """Give everything that a summary shows."""


def gather(
    results: Any, model_names: Any, params: Any, alpha: float | None
) -> tuple[list[Record], list[str] | None, dict[str, str]]:
    """Check the arguments, and only then compute the records."""
    results = [results] if isinstance(results, Recorded) else results
    if (
        not isinstance(results, Sequence)
        or not results
        or not all(isinstance(each, Recorded) for each in results)
    ):
        raise InputError("Give a list of results, as returned by fit, numerical_bootstrap or load.")
    if model_names is not None and (
        isinstance(model_names, str) or len(model_names) != len(results)
    ):
        raise InputError(
            f"model_names must be a list with a name for each of the {len(results)} results."
        )
    known = list(dict.fromkeys(name for each in results for name in each.param_names))
    chosen = known if params is None else [params] if isinstance(params, str) else list(params)
    for name in chosen:
        if name not in known:
            raise InputError(
                f"params names {name!r}, which none of the results has.{suggest(name, known)}"
            )
    labels = {name: str(params[name]) if isinstance(params, Mapping) else name for name in chosen}
    return (
        [each._record(alpha) for each in results],
        None if model_names is None else list(map(str, model_names)),
        labels,
    )
