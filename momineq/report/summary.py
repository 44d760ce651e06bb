"""The summary of one fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from ..support.notes import one_question
from . import latex, table
from .notes import summary_notes
from .numbers import number_format, show, show_count, show_interval, show_statistic
from .record import AUTO_REASON, Record
from .table import Cells, Given, Numeric, Table, exact_cells


class EscapedTable(SimpleTable):
    """A statsmodels table whose cells hold the text as it is, and which escapes it when written."""

    def __init__(
        self,
        data: Sequence[Cells],
        headers: Cells | None = None,
        stubs: Cells | None = None,
        title: str = "",
        **options: Any,
    ) -> None:
        super().__init__(data, headers, stubs, title, **options)
        self._unescaped = data, headers, stubs

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        """Build a plain table of the escaped cells, with statsmodels' own escaping turned off."""

        def escape_all(cells: Cells | None) -> list[str] | None:
            return None if cells is None else [escape(cell) for cell in cells]

        data, headers, stubs = self._unescaped
        rows = [escape_all(row) for row in data]
        no_replacements = {"replacements": dict[str, str]()}
        return SimpleTable(
            rows,
            escape_all(headers),
            escape_all(stubs),
            escape(self.title),
            ltx_fmt=no_replacements,
        )

    def as_html(self, **options: Any) -> str:
        """Write the table as HTML."""
        return self._escaped(table.html_text).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Write the table as LaTeX."""
        return latex.checked(self._escaped(latex.latex_text).as_latex_tabular(center, **options))

    def as_csv(self, **_: Any) -> str:
        """Write the table as CSV."""
        data, headers, stubs = self._unescaped
        rows = list(data)
        if stubs is not None:
            rows = [[stub, *row] for stub, row in zip(stubs, data, strict=True)]
        if headers is not None:
            rows = [["", *headers], *rows]
        header, *rows = rows
        return table.as_csv(Table(self.title, header, [rows]))


class Summary(statsmodels_summary.Summary):
    """A statsmodels summary that escapes its text, and keeps its notes in every format.

    Parameters
    ----------
    shown : Table
        The table for readers.
    exact : Table, optional
        The table for CSV, with one unrounded number in each cell.
    """

    def __init__(self, shown: Table, exact: Table | None = None) -> None:
        super().__init__()
        self._shown = shown
        self._exact = exact or shown
        self._user_notes: set[str] = {note for note in shown.notes if isinstance(note, Given)}
        if shown.facts:
            self.tables.append(EscapedTable(shown.fact_rows, title=shown.title))
        if shown.rows:
            self.tables.append(
                EscapedTable(
                    [list(row[1:]) for row in shown.rows],
                    headers=list(shown.header[1:]),
                    stubs=[row[0] for row in shown.rows],
                )
            )
        self.extra_txt = "\n".join(" ".join(note.splitlines()) for note in shown.notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes under the table."""
        notes = [etext] if isinstance(etext, str) else etext
        self._user_notes.update(line for note in notes for line in note.splitlines())
        self.extra_txt = "\n".join([self.extra_txt, *notes] if self.extra_txt else notes)

    def _with_notes(self, base: Table) -> Table:
        """Give a table the current notes, and mark those that the user wrote."""
        lines = (self.extra_txt or "").splitlines()
        return replace(
            base, notes=[Given(each) if each in self._user_notes else each for each in lines]
        )

    def as_text(self) -> str:
        """Write the summary as text within 80 columns."""
        return table.as_text(self._with_notes(self._shown))

    def as_html(self) -> str:
        """Write the summary as HTML."""
        return table.as_html(self._with_notes(self._shown))

    def as_latex(self, *, escape: bool = True, label: str | None = None) -> str:
        """Write the summary as LaTeX, for the booktabs package.

        Parameters
        ----------
        escape : bool, default True
            If False, the names, titles and notes that you passed in are taken as LaTeX. Text from
            the data is always escaped.
        label : str, optional
            Makes it a floating table, with its title as the caption and this label.

        Returns
        -------
        str
        """
        return latex.as_latex(self._with_notes(self._shown), escape, label)

    def as_csv(self) -> str:
        """Write the summary as CSV, with one unrounded number in each cell."""
        return table.as_csv(self._with_notes(self._exact))

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        with one_question(warn=False):  # a notebook asks for every format, and shows the HTML
            return self.as_latex()


def summarise(record: Record, title: str | None, names: Sequence[str], n_params: int) -> Summary:
    """Lay out one record as a summary. `names` label its rows, and `n_params` is the model's."""
    heading = record.heading

    # The facts above the table. Those with no value are dropped below.
    moments = (
        None if heading.inequalities is None else f"{heading.inequalities} / {heading.equalities}"
    )
    facts = [
        ("Outcome", heading.outcome) if heading.outcome else ("Parameters", str(n_params)),
        *(fact for fact in record.details if fact[0] in ("Estimand", AUTO_REASON)),
        ("Method", record.method),
        ("Covariance", heading.covariance),
        ("Covers", record.covers),
        ("Observations", show_count(heading.nobs) or "not given"),
        ("Inequalities / equalities", moments),
        ("Instrument cells" if record.minor is None else "Cells", heading.cells),
        ("Specification p-value", show(record.spec_pvalue)),
    ]
    facts += [fact for fact in record.details if fact[0] not in ("Estimand", AUTO_REASON)]
    first_headings = (
        ["Estimate"] if record.estimated else ["Identified set, lower", "Identified set, upper"]
    )

    # The rows for readers, which are rounded, and then the exact ones for CSV.
    rows: list[Cells] = []
    for name, row in zip(names, record.rows, strict=True):
        estimated_set = record.shown(row)
        spec = number_format([estimated_set, row.interval])
        test = row.statistic, row.critical_value
        # An estimator's statistic is in the parameter's units, so it may be of any size.
        shown_test = (
            [show(each, number_format([(0, row.critical_value)])) for each in test]
            if record.estimated
            else map(show_statistic, test)
        )
        cells = (
            show(estimated_set[0], spec)
            if record.first == "Estimate"
            else show_interval(estimated_set, spec),
            show_interval(row.interval, spec),
            *shown_test,
            show(row.pvalue),
        )
        rows.append([name, *map(Numeric, cells)])
    exact: list[Cells] = [
        [name, *exact_cells(values)]
        for name, values in zip(names, record.frame().to_numpy(), strict=True)
    ]
    interval = f"{record.level} interval"
    shown = Table(
        heading.title if title is None else Given(title),
        ["", record.first, interval, "Stat.", "Crit.", "P-value"],
        [rows],
        [(name, str(value)) for name, value in facts if value],
        summary_notes(record, names),
        dispensable=(3, 4) if record.is_concise else (),
    )
    ends = [f"{interval}, lower", f"{interval}, upper"]
    header = ["", *first_headings, *ends, "Statistic", "Critical value", "P-value"]
    return Summary(shown, replace(shown, header=header, sections=[exact]))
