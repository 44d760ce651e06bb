"""Several results side by side, in a table or a plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..support.notes import Note, announce
from .notes import drawn, interval_notes, printed
from .numbers import number_format, show, show_count, show_interval
from .record import AUTO_REASON, CREDIT, Record, Row
from .reporting import gather
from .table import Cells, Numeric, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .summary import Summary

_PARTS = "identified set, lower", "identified set, upper", "interval, lower", "interval, upper"
_WIDEST = 140  # characters, so that five fits stand side by side


def summary_col(
    results: Sequence[Any],
    model_names: Sequence[str] | None = None,
    *,
    params: Any = None,
    alpha: float | None = None,
    title: str = "",
) -> Summary:
    """Tabulate models or methods side by side, with the identified set above the interval.

    Parameters
    ----------
    results : list
        Results of ``fit``, :func:`numerical_bootstrap` or :func:`load`.
    model_names : list of str, optional
        The columns' headings. By default the methods, if all differ, or else (1), (2) and so on.
    params : list or dict, optional
        The parameters to show, in order; the others are left out. A dict also renames them.
    alpha : float, optional
        The significance level. By default that of each fit.
    title : str, optional
        A title above the table.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
    """
    from .summary import Summary, exact_cells

    records, names, labels = gather(results, model_names, params, alpha, specification=True)
    _check_estimands(records)
    methods = [getattr(each, "method", "") for each in results]
    headed = not names and all(methods) and len(set(methods)) == len(methods) > 1
    names = names or (methods if headed else [f"({j + 1})" for j in range(len(records))])
    shown: list[Cells] = []
    exact: list[Cells] = []
    for name, label in labels.items():
        rows = [record.row(name) for record in records]
        spec = number_format(
            pair
            for row, record in zip(rows, records, strict=True)
            if row
            for pair in (record.shown(row), row.interval)
        )
        shown.append(
            [label, *(_above(row, record, spec) for row, record in zip(rows, records, strict=True))]
        )
        shown.append(
            ["", *(Numeric(show_interval(row.interval, spec) if row else "") for row in rows)]
        )
        ends = [(*row.identified, *row.interval) if row else [math.nan] * 4 for row in rows]
        for part, values in zip(_PARTS, zip(*ends, strict=True), strict=True):
            exact.append([f"{label}: {part}", *exact_cells(values)])
    levels = list(dict.fromkeys(record.level for record in records))
    facts: dict[str, Cells] = {
        "Observations": [Numeric(show_count(record.heading.nobs)) for record in records],
        "Inequalities": [_count(record.heading.inequalities) for record in records],
        "Equalities": [_count(record.heading.equalities) for record in records],
        "Method": [record.method for record in records],
        "Covariance": [record.heading.covariance or "" for record in records],
        "Level": [record.level if len(levels) > 1 else "" for record in records],
        "Specification p-value": [Numeric(show(record.spec_pvalue)) for record in records],
    }
    details = [{} if record.estimated else dict(record.details) for record in records]
    for label in dict.fromkeys(label for each in details for label in each):
        if label not in (AUTO_REASON, CREDIT):
            facts[label] = [each.get(label, "") for each in details]
    footer: list[Cells] = [
        [label, *cells] for label, cells in facts.items() if set(cells) - {"", "0"}
    ]
    first = " or ".join(dict.fromkeys(record.first.lower() for record in records))
    notes = [
        f"Each {first} is above its {levels[0] + ' ' if len(levels) == 1 else ''}confidence "
        f"interval.",
        *_notes(records, names, labels),
    ]
    plain: list[Cells] = [
        [Numeric(cell.replace(",", "")) if isinstance(cell, Numeric) else cell for cell in row]
        for row in footer
    ]
    return Summary(
        Table(str(title), ["", *names], [shown, footer], notes=notes, widest=_WIDEST),
        Table(str(title), ["", *names], [exact, plain]),
    )


def _check_estimands(records: list[Record]) -> None:
    """Warn if "auto" gave the columns different estimands."""
    facts = [dict(record.details) for record in records]
    if len({each["Estimand"] for each in facts if AUTO_REASON in each}) > 1:
        text = (
            "estimand='auto' gave these columns different estimands, conditional_mean and "
            "best_linear, so they cannot be compared. Pass the same one to every model, such as "
            "estimand='best_linear'."
        )
        announce([Note(text, warn=True)])


def _above(row: Row | None, record: Record, spec: str) -> str:
    if row is None:
        return ""
    return Numeric(
        show(row.identified[0], spec)
        if record.first == "Estimate"
        else show_interval(record.shown(row), spec)
    )


def _count(value: int | None) -> str:
    return Numeric("" if value is None else f"{value:,}")


def _notes(records: list[Record], names: list[str], labels: dict[str, str]) -> list[str]:
    """Say each note once, with the columns that it applies to unless that is all of them."""
    columns: dict[str, list[str]] = {}
    for record, name in zip(records, names, strict=True):
        part = record.only(list(labels))
        for note in [
            *interval_notes(part, [labels[row.name] for row in part.rows]),
            *printed(record, record.heading.notes),
            *[f"{drawn(record)}."] * bool(record.n_draws),
        ]:
            columns.setdefault(note, []).append(name)
    return [
        note if len(own) == len(names) else f"{', '.join(own)}: {note}"
        for note, own in columns.items()
    ]


def plot_conf_int(
    results: Sequence[Any],
    model_names: Sequence[str] | None = None,
    *,
    params: Any = None,
    alpha: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the confidence sets of several results together.

    Parameters
    ----------
    results : list
        Results of ``fit``, :func:`numerical_bootstrap` or :func:`load`.
    model_names : list of str, optional
        The legend's labels. By default the methods' names.
    params : list or dict, optional
        The parameters to show, in order. A dict also renames them.
    alpha : float, optional
        The significance level. By default that of each fit.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Figure
    """
    from . import plots

    records, names, labels = gather(results, model_names, params, alpha)
    methods = [record.method for record in records]
    if names is None and len(records) > 1:
        names = (
            methods
            if len(set(methods)) == len(methods)
            else [f"({j + 1}) {each}" for j, each in enumerate(methods)]
        )
    return plots.intervals(records, names, labels, ax)
