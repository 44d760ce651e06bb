"""The tables, plots and files that every kind of results offers."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from ..exceptions import InputError, suggest
from ..support import checks
from . import storage
from .maketables import ForMaketables
from .notes import summary_notes
from .record import Record
from .table import Given


class Parts(NamedTuple):
    """Which parts of a record are wanted, beside the sets and the intervals."""

    tests: bool = True  # that each parameter is 0
    corrected: bool = True  # the corrected set, where tables and plots show it
    specification: bool = True


WHOLE = Parts()
_FOR_PLOTS = Parts(tests=False, specification=False)
Combination = tuple[dict[str, float], float]  # the slope in each parameter, and a constant


class Recorded(ABC):
    """Anything that has a summary."""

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
        """Raise an error that explains an unknown name, if there is more to say than that."""
        return

    def _combination(self, name: str) -> Combination | None:
        """Read an expression, if it is linear."""
        return None

    def _with_combinations(self, combinations: Mapping[str, Combination]) -> Recorded:
        """Also know some linear expressions, which another column has read."""
        return self

    def _labels(self, params: Any) -> dict[str, str]:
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
    """Check the arguments, and only then compute the records."""
    if model_names is not None and (
        not checks.is_list(model_names) or len(model_names) != len(results)
    ):
        raise InputError(
            f"model_names must be a list with a name for each of the {len(results)} results."
        )
    labels = labels_of(params, results)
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
        first = next((each for each, own in kept.items() if own == label), None)
        if first is None or any(each.row(first) and each.row(name) for each in records):
            kept[name] = label
        else:
            records = [each.renamed(name, first) for each in records]
    return records, kept


if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .summary import Summary


class Reporting(Recorded, ForMaketables):
    """Methods that need only the record of a summary."""

    @abstractmethod
    def _contents(self) -> tuple[str, Any]:
        """Give the kind of file to save, and the dataclass that goes in it."""

    def summary(
        self,
        alpha: float | None = None,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        params: Any = None,
    ) -> Summary:
        """Tabulate the identified set or estimate, the intervals and the tests, with notes.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the fit.
        title : str, optional
            Replaces the title.
        xname : list of str, optional
            Replaces the names of the parameters that are shown.
        params : list or dict, optional
            The parameters or expressions to show, in order. A dict also renames them. No
            others are computed.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        from .summary import summarise  # statsmodels takes a moment to import

        labels = self._labels(params)
        names = Record.check_names(xname, list(labels.values()))
        return summarise(self._record(alpha, list(labels)), title, names, len(self.param_names))

    @property
    def notes(self) -> list[str]:
        """Every note on the results, with the routine ones that a table leaves out."""
        return summary_notes(self._record(), self.param_names, everything=True)

    def summary_frame(self, alpha: float | None = None, params: Any = None) -> pd.DataFrame:
        """Give the numbers of :meth:`summary` as a table.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the fit.
        params : list or dict, optional
            The parameters or expressions to show, in order. A dict also renames them. No
            others are computed.

        Returns
        -------
        DataFrame
            For each parameter: ``set_lower`` and ``set_upper`` (the identified set) or
            ``estimate``; ``lower`` and ``upper`` (the interval); ``statistic``,
            ``critical_value`` and ``pvalue``.
        """
        labels = self._labels(params)
        return (
            self._record(alpha, list(labels), Parts(True, False, False))
            .frame()
            .rename(lambda name: str(labels[name]))
        )

    def plot_conf_int(
        self, alpha: float | None = None, params: Any = None, ax: Axes | None = None
    ) -> Figure:
        """Plot each parameter's confidence set, with its identified set or estimate.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the fit.
        params : list or dict, optional
            The parameters or expressions to show, in order. A dict also renames them.
        ax : Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        Figure
        """
        from . import plots  # matplotlib is optional

        return plots.intervals(*gather([self], None, params, alpha), ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Compute the summary, and write it as JSON with the other answers so far.

        The file holds no data and no code, and :func:`momineq.load` reopens it in this and every
        later version. An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
            Where to write.
        """
        target = storage.writable(path)
        storage.write(target, *self._contents())
