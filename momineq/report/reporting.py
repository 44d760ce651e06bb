"""The tables, plots and files that every kind of results offers."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..support.habits import with_advice
from . import storage
from .maketables import ForMaketables
from .notes import summary_notes
from .record import Record
from .recorded import Parts, Recorded, gather

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .summary import Summary


class Reporting(Recorded, ForMaketables):
    """The summary, the plot of intervals and `save`, for any results that give a `Record`."""

    @abstractmethod
    def _contents(self) -> tuple[str, Any]:
        """Give the kind of file to save, and the dataclass that goes in it."""

    @with_advice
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
        parts = Parts(tests=True, corrected=False, specification=False)
        frame = self._record(alpha, list(labels), parts).frame()
        return frame.rename(lambda name: str(labels[name]))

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

    @with_advice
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
