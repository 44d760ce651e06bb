"""What tables and plots ask of any results, and how they gather the records of several."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..exceptions import InputError, suggest
from ..support import checks
from .record import Record
from .table import Given


class Parts(NamedTuple):
    """Which parts of a record are wanted, beside the sets and the intervals."""

    tests: bool = True  # that each parameter is 0
    corrected: bool = True  # the corrected set, where tables and plots show it
    specification: bool = True


WHOLE = Parts()  # everything that a summary shows
_FOR_PLOTS = Parts(tests=False, specification=False)  # a plot shows no tests
Combination = tuple[dict[str, float], float]  # a linear expression's slopes, and its constant


class Recorded(ABC):
    """Anything that can be a column of a table: our results, or another package's fit."""

    @property
    @abstractmethod
    def param_names(self) -> list[str]:
        """The parameters' names."""

    @abstractmethod
    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        """Give what a summary shows of some parameters, with at least these `parts`."""

    def _knows(self, name: Any) -> bool:
        """Say whether a name, or an expression, can be a row."""
        return name in self.param_names

    def _refuse(self, name: Any) -> None:
        """Raise an error that explains why a name is unknown, if there is a specific reason."""
        return

    def _combination(self, name: str) -> Combination | None:
        """Give an expression's slopes and constant, or None if it cannot be read as linear."""
        return None

    def _with_combinations(self, combinations: Mapping[str, Combination]) -> Recorded:
        """Give a column that can also show these linear expressions, which another one parsed."""
        return self

    def _labels(self, params: Any) -> dict[str, str]:
        """Read `params` against these results alone."""
        return labels_of(params, [self])


def labels_of(params: Any, results: Sequence[Recorded]) -> dict[str, str]:
    """Read `params`: the parameters or expressions to show, in order, each with its label."""
    known = list(dict.fromkeys(name for each in results for name in each.param_names))
    chosen = known if params is None else checks.listed_names("params", params)
    for name in chosen:
        if name not in known and not any(each._knows(name) for each in results):
            for each in results:
                each._refuse(name)
            raise InputError(
                f"params names {name!r}, which none of the results has.{suggest(name, known)}"
            )
    return {name: Given(params[name]) if isinstance(params, Mapping) else name for name in chosen}


def gather(
    results: Sequence[Recorded],
    model_names: Any,
    params: Any,
    alpha: float | None,
    parts: Parts = _FOR_PLOTS,
) -> tuple[list[Record], list[str] | None, dict[str, str]]:
    """Check the arguments of a table or a plot, and only then compute its records.

    Return a record for each column, the columns' names if there are any, and each row's label.
    """
    if model_names is not None and (
        not checks.is_list(model_names) or len(model_names) != len(results)
    ):
        raise InputError(
            f"model_names must be a list with a name for each of the {len(results)} results."
        )
    labels = labels_of(params, results)
    # Other packages' fits cannot parse an expression, so they borrow our reading of it.
    combinations = {
        name: combination
        for name in labels
        for each in results
        if name not in each.param_names and (combination := each._combination(name))
    }
    columns = [each._with_combinations(combinations) for each in results]
    records = [each._record(alpha, list(filter(each._knows, labels)), parts) for each in columns]
    records, labels = _with_shared_rows(records, labels)
    return records, None if model_names is None else list(map(Given, model_names)), labels


def _with_shared_rows(
    records: list[Record], labels: dict[str, str]
) -> tuple[list[Record], dict[str, str]]:
    """Put parameters that have one label in one row, unless some column has both."""
    kept: dict[str, str] = {}
    for name, label in labels.items():
        first = next((each for each, kept_label in kept.items() if kept_label == label), None)
        if first is None or any(each.row(first) and each.row(name) for each in records):
            kept[name] = label
        else:
            records = [each.renamed(name, first) for each in records]
    return records, kept
