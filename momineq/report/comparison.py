"""Several results side by side, in a table or a plot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from ..exceptions import InputError
from ..support import checks
from ..support.habits import with_advice
from ..support.notes import Note, announce
from .departures import departures, in_one_sentence, widening, without_size
from .notes import drawn, interval_notes, printed
from .numbers import in_parentheses, number_format, show, show_count, show_interval
from .other_fits import as_columns
from .record import AUTO_REASON, CREDIT, Record, Row
from .recorded import Parts, gather
from .table import Cells, Given, Numeric, Table, exact_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .summary import Summary

# The rows that CSV gives to each parameter.
_PARTS = "identified set, lower", "identified set, upper", "interval, lower", "interval, upper"
_POINT = 1e-6  # a set narrower than this share of its interval is shown as one number
_WIDEST = 140  # the most characters in a line, so that five fits stand side by side
_STARS = (0.1, 0.05, 0.01)  # a p-value gets a star for each of these that it is under
# The note that explains the stars.
_LEGEND = "* p<0.1, ** p<0.05, *** p<0.01, for the hypothesis that the parameter is 0."


@with_advice
def summary_col(
    results: Sequence[Any],
    model_names: Sequence[str] | None = None,
    *,
    params: Any = None,
    alpha: float | None = None,
    title: str = "",
    digits: int | None = None,
    rows: Mapping[str, Sequence[Any]] | None = None,
    notes: bool | str | Sequence[str] = True,
    stars: bool = False,
) -> Summary:
    """Tabulate models side by side, with each estimate or identified set above its interval.

    Parameters
    ----------
    results : list
        Any results of this package, and fits of statsmodels, linearmodels, pyfixest or diff-diff.
    model_names : list of str, optional
        The columns' headings. By default the methods, if all differ, or else (1), (2) and so on.
    params : list or dict, optional
        The parameters or expressions to show, in order. A dict also renames them. Parameters of
        different columns that get the same name share a row.
    alpha : float, optional
        The significance level. By default that of each fit.
    title : str, optional
        A title above the table.
    digits : int, optional
        The number of decimals. By default each row has as many as its scale needs.
    rows : dict, optional
        Further rows for the footer, such as ``{"Controls": ["No", "Yes"]}``.
    notes : bool, str or list of str, default True
        Whether to print the notes, or your own in their place.
    stars : bool, default False
        Mark the parameters whose p-value for 0 is under 10, 5 and 1%. A model that its
        specification test rejects gets none.

    Returns
    -------
    statsmodels.iolib.summary.Summary
        It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
    """
    from .summary import Summary

    columns = as_columns(results)
    user_rows = _user_rows(rows, len(columns))
    table_notes = _user_notes(notes)
    fixed_format = None if digits is None else f".{checks.whole_number('digits', digits, 0, 15)}f"
    parts = Parts(tests=checks.choice("stars", stars, (False, True)))
    records, names, labels = gather(columns, model_names, params, alpha, parts)
    on_estimands = _mixed_estimands(records)
    announce(on_estimands)
    methods = [getattr(each, "method", "") for each in columns]
    named_by_method = not names and all(methods) and len(set(methods)) == len(methods) > 1
    if named_by_method:
        names = methods
    elif not names:
        names = [f"({j + 1})" for j in range(len(records))]

    # Two tables are built: a rounded one for readers, and an exact one for CSV.
    shown: list[Cells] = []
    exact: list[Cells] = []
    for name, label in labels.items():
        shown += _two_rows(records, name, label, fixed_format, stars)
        exact += _exact_rows(records, name, label, stars)
    footer = _footer(records)
    if table_notes is None:
        table_notes = [_key(records, shown[::2]), *_notes(records, names, labels, stars)]
        table_notes += [note.text for note in on_estimands]
    exact_footer: list[Cells] = [
        [Numeric(cell.replace(",", "")) if isinstance(cell, Numeric) else cell for cell in row]
        for row in footer
    ]
    header = ["", *names]
    return Summary(
        Table(Given(title), header, [shown, user_rows + footer], notes=table_notes, widest=_WIDEST),
        Table(Given(title), header, [exact, user_rows + exact_footer]),
    )


def _two_rows(
    records: list[Record], name: str, label: str, fixed_format: str | None, stars: bool
) -> list[Cells]:
    """Write one parameter's sets or estimates, and under them its intervals."""
    rows = [(record.row(name), record) for record in records]
    spec = fixed_format or number_format(
        pair for row, record in rows if row for pair in (record.shown(row), row.interval)
    )
    above = [label]
    below = [""]
    for row, record in rows:
        marks = _stars(row, record) if row and stars else ""
        above.append(Numeric(_above(row, record, spec) + marks))
        below.append(Numeric(in_parentheses(row.interval, spec) if row else ""))
    return [above, below]


def _exact_rows(records: list[Record], name: str, label: str, stars: bool) -> list[Cells]:
    """Write one parameter's numbers in full, with a row for each."""
    parts = [*_PARTS, "p-value"] if stars else _PARTS
    rows = [record.row(name) for record in records]
    numbers = [
        (*row.identified, *row.interval, row.pvalue) if row else [math.nan] * 5 for row in rows
    ]
    return [
        [f"{label}: {part}", *exact_cells(values)]
        for part, values in zip(parts, zip(*numbers, strict=True), strict=False)
    ]


def _stars(row: Row, record: Record) -> str:
    """Give a parameter's stars. A model that its specification test rejects gets none."""
    return "" if record.is_rejected else "*" * sum(row.pvalue < level for level in _STARS)


def _user_rows(rows: Any, count: int) -> list[Cells]:
    """Check and write the user's further rows, each with a cell for each of `count` results."""
    if rows is not None and not isinstance(rows, Mapping):
        raise InputError("rows must be a dict, such as {'Controls': ['No', 'Yes']}.")
    for label, cells in (rows or {}).items():
        if isinstance(cells, str | Mapping) or not hasattr(cells, "__len__") or len(cells) != count:
            raise InputError(f"rows[{label!r}] must list a value for each of the {count} results.")

    def cell(value: Any) -> str:
        if isinstance(value, Real) and not isinstance(value, bool):
            return Numeric(show(float(value), ".0f" if isinstance(value, Integral) else ".6g"))
        return Given("" if value is None else value)

    return [[Given(label), *map(cell, cells)] for label, cells in (rows or {}).items()]


def _user_notes(notes: Any) -> list[str] | None:
    """Give the notes that replace the table's own, or None to keep those."""
    if notes is True or notes is False:
        return None if notes else []
    listed = [notes] if isinstance(notes, str) else notes
    if not isinstance(listed, Sequence) or not all(isinstance(each, str) for each in listed):
        raise InputError(f"notes must be True, False, or your own text, not {notes!r}.")
    return [Given(line) for each in listed for line in each.splitlines()]


def _footer(records: list[Record]) -> list[Cells]:
    """Write the rows under the parameters: one for each fact that some column has."""
    levels_differ = len({record.level for record in records}) > 1
    facts: dict[str, Cells] = {
        "Observations": [Numeric(show_count(record.heading.nobs)) for record in records],
        "Inequalities": [_count(record.heading.inequalities) for record in records],
        "Equalities": [_count(record.heading.equalities) for record in records],
        "Method": [record.method for record in records],
        "Covariance": [record.heading.covariance or "" for record in records],
        "Level": [record.level if levels_differ else "" for record in records],
        "Specification p-value": [Numeric(show(record.spec_pvalue)) for record in records],
    }
    facts = {label: cells for label, cells in facts.items() if set(cells) - {"", "0"}}
    details = [{} if record.estimated else dict(record.details) for record in records]
    for label in dict.fromkeys(label for each in details for label in each):
        if label not in (AUTO_REASON, CREDIT):
            earlier = facts.get(label, [""] * len(records))
            facts[label] = [
                each.get(label, cell) for each, cell in zip(details, earlier, strict=True)
            ]
    return [[label, *cells] for label, cells in facts.items()]


def _key(records: list[Record], upper_rows: list[Cells]) -> str:
    """Say what the brackets and the parentheses hold."""
    levels = {record.level for record in records}
    intervals = "confidence intervals in parentheses."
    if len(levels) == 1:
        intervals = f"{levels.pop()} {intervals}"
    kinds = {
        "corrected" if record.first == "Corrected set" else "estimated"
        for j, record in enumerate(records, start=1)
        if any(", " in row[j] for row in upper_rows)
    }
    key = f"{' or '.join(sorted(kinds, reverse=True))} bounds in brackets, {intervals}"
    return (key if kinds else intervals).capitalize()


def _mixed_estimands(records: list[Record]) -> list[Note]:
    """Give a warning if "auto" gave the columns different estimands."""
    facts = [dict(record.details) for record in records]
    if len({each["Estimand"] for each in facts if AUTO_REASON in each}) < 2:
        return []
    text = (
        "estimand='auto' gave these columns different estimands, conditional_mean and "
        "best_linear, so they cannot be compared. Pass the same one to every model, such as "
        "estimand='best_linear'."
    )
    return [Note(text, warn=True)]


def _above(row: Row | None, record: Record, spec: str) -> str:
    """Write the cell above an interval: a set, or one number if the set is a point."""
    if row is None:
        return ""
    lower, upper = ends = record.shown(row)
    width = row.interval[1] - row.interval[0]
    is_point = upper - lower <= _POINT * (width if math.isfinite(width) else 0.0)
    return (
        show(lower, spec) if is_point or record.first == "Estimate" else show_interval(ends, spec)
    )


def _count(value: int | None) -> str:
    """Write a number of moments, or nothing if there is none."""
    return Numeric("" if value is None else f"{value:,}")


def _notes(
    records: list[Record], names: list[str], labels: dict[str, str], stars: bool
) -> list[str]:
    """List the notes under a comparison, each once, with its columns unless it bears on all."""
    if len(set(names)) < len(names):
        names = [f"Column {place}" for place in range(1, len(names) + 1)]
    notes: list[tuple[str, str]] = []  # each with its column
    draws: list[tuple[str, str]] = []
    all_departures = []
    for full_record, name in zip(records, names, strict=True):
        record = full_record.only(list(labels))
        rows = [labels[row.name] for row in record.rows]
        texts = [*interval_notes(record, rows), *printed(record, record.heading.notes)]
        if stars and record.is_rejected:
            texts.append("No stars are shown, as the data reject the model.")
        elif stars and record.rows and all(math.isnan(row.pvalue) for row in record.rows):
            texts.append("No stars are shown, as there is no test of 0.")
        notes += [(name, text) for text in texts]
        all_departures += departures(record, rows, name)
        if record.n_draws:
            destination = draws if record.is_concise else notes
            destination.append((name, f"{drawn(record)}."))
    lines = [_LEGEND] if stars else []
    lines += _once_each(notes, len(names))
    lines += in_one_sentence(all_departures, names)
    if draws:
        lines.append(" ".join(_once_each(draws, len(names))))
    return lines


def _once_each(notes: list[tuple[str, str]], n_columns: int) -> list[str]:
    """Merge the notes that several columns share. `notes` holds pairs of a column and a note.

    Of notes that differ only in how much standard errors were widened, the largest is kept.
    """
    alike: dict[str, list[tuple[str, str]]] = {}
    for column, note in notes:
        alike.setdefault(without_size(note), []).append((column, note))
    lines = []
    for group in alike.values():
        columns = list(dict.fromkeys(column for column, _ in group))
        note = max((note for _, note in group), key=widening)
        lines.append(note if len(columns) == n_columns else f"{', '.join(columns)}: {note}")
    return lines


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
        Any results of this package, and fits of statsmodels, linearmodels, pyfixest or diff-diff.
    model_names : list of str, optional
        The models' labels. By default the methods' names.
    params : list or dict, optional
        The parameters or expressions to show, in order. A dict also renames them.
    alpha : float, optional
        The significance level. By default that of each fit.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Figure
    """
    from . import plots

    records, names, labels = gather(as_columns(results), model_names, params, alpha)
    methods = [record.method for record in records]
    if names is None and len(records) > 1:
        names = (
            methods
            if len(set(methods)) == len(methods)
            else [f"({j + 1}) {each}" for j, each in enumerate(methods)]
        )
    return plots.intervals(records, names, labels, ax)
