"""A table with a title, facts and notes, written as text, HTML or CSV.

Every string is taken as plain text, and is escaped for the format.
"""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

WIDTH = 78  # the usual width of a table in text, in characters


class Numeric(str):
    """Numbers that the package wrote. LaTeX sets them as mathematics, and CSV adds no quote."""

    __slots__ = ()


class Given(str):
    """A name or a title that the user passed in. With ``escape=False`` it is taken as LaTeX."""

    __slots__ = ()


# One row of a table.
Cells = Sequence[str]


@dataclass(frozen=True)
class Table:
    """A table of text. Each row's first cell is its label, and a rule separates the sections."""

    title: str
    header: Cells
    sections: list[list[Cells]]
    facts: list[tuple[str, str]] = field(default_factory=list)  # shown in two columns
    notes: list[str] = field(default_factory=list)
    widest: int = WIDTH  # the width to which the text may grow before it is cut into panels
    dispensable: tuple[int, ...] = ()  # columns that the text drops, if it would need panels

    @property
    def rows(self) -> list[Cells]:
        """The rows of all sections."""
        return [row for section in self.sections for row in section]

    @property
    def fact_rows(self) -> list[tuple[str, str, str, str]]:
        """The facts, down the left half and then down the right."""
        half = (len(self.facts) + 1) // 2
        right = [*self.facts[half:], ("", "")]
        return [(*left, *other) for left, other in zip(self.facts[:half], right, strict=False)]


def exact_cells(values: Sequence[float]) -> list[str]:
    """Write numbers in full."""
    return [Numeric("" if math.isnan(value) else repr(float(value))) for value in values]


def without_stars(cell: str) -> tuple[str, str]:
    """Split a number from its stars."""
    number = cell.rstrip("*")
    return number, cell[len(number) :]


def one_line(text: str) -> str:
    """Put spaces for line breaks and control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _width(text: str) -> int:
    """Count the columns that a terminal gives some text."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Break text into at least one line, each within `width` columns of a terminal."""
    for limit in range(width, 3, -1):  # wide characters need shorter lines
        lines = textwrap.wrap(
            one_line(text), limit, subsequent_indent=indent, break_on_hyphens=False
        )
        if all(_width(line) <= width for line in lines):
            break
    return lines or [""]


def _right(text: str, width: int) -> str:
    """Align text on the right of `width` columns."""
    return " " * (width - _width(text)) + text


def _fact(name: str, value: str, width: int) -> list[str]:
    """Write a name on the left and its value on the right, or below if it leaves no room."""
    if not name:
        return []
    *above, last = _wrap(f"{name}:", width, "  ")
    if width - _width(last) - 1 < min(max(_width(value), 4), 8):
        above = [*above, last]
        last = ""
    first, *rest = _wrap(value, width - _width(last) - 1)
    return [
        *(line + " " * (width - _width(line)) for line in above),
        last + _right(first, width - _width(last)),
        *(_right(line, width) for line in rest),
    ]


def _aligned(cells: list[str]) -> list[str]:
    """Pad the numbers in a column, so that brackets and commas line up, and stars stand apart."""
    split = [without_stars(cell) if isinstance(cell, Numeric) else ("", "") for cell in cells]
    intervals = [re.fullmatch(r"([\[(])(\S+), (\S+)([\])])", number) for number, _ in split]
    lower_width = max((len(ends[2]) for ends in intervals if ends), default=0)
    upper_width = max((len(ends[3]) for ends in intervals if ends), default=0)
    most_stars = max((len(stars) for _, stars in split), default=0)
    aligned = []
    for cell, (number, stars), ends in zip(cells, split, intervals, strict=True):
        text = (
            f"{ends[1]}{ends[2]:>{lower_width}}, {ends[3]:>{upper_width}}{ends[4]}"
            if ends
            else number
        )
        aligned.append(f"{text or one_line(cell)}{stars:<{most_stars}}")
    return aligned


def _without_dispensable(table: Table) -> Table:
    """Drop the columns that the table can do without."""

    def kept(row: Cells) -> Cells:
        return [cell for j, cell in enumerate(row) if j not in table.dispensable]

    sections = [list(map(kept, section)) for section in table.sections]
    return replace(table, header=kept(table.header), sections=sections, dispensable=())


def as_text(table: Table) -> str:
    """Write the table in 78 columns, or up to its widest, and past that in several panels."""
    columns = [_aligned([row[j] for row in table.rows]) for j in range(1, len(table.header))]
    column_widths = [
        max([*map(_width, column), min(_width(head), 24)])
        for head, column in zip(table.header[1:], columns, strict=True)
    ]
    longest_label = max((_width(row[0]) for row in table.rows), default=0)
    width = min(
        max(WIDTH, min(longest_label, 24) + sum(column_widths) + 2 * len(column_widths)),
        table.widest,
    )

    # The title, and the facts in two halves.
    lines = [line.center(width).rstrip() for line in _wrap(table.title, width) if line]
    lines.append("=" * width)
    for left, first, right, second in table.fact_rows:
        halves = [_fact(left, first, 36), _fact(right, second, 38)]
        for j in range(max(map(len, halves))):
            pieces = [half[j] if j < len(half) else "" for half in halves]
            lines.append(f"{_right(pieces[0], 36)}    {pieces[1]}".rstrip())
    if table.facts:
        lines.append("=" * width)

    # Start a new panel whenever the next column would leave the labels too little room.
    room = width - min(longest_label, 9)
    panels: list[list[int]] = [[]]
    for j, size in enumerate(column_widths):
        used = sum(column_widths[i] + 2 for i in panels[-1])
        if panels[-1] and used + size + 2 > room:
            panels.append([])
        panels[-1].append(j)
    if len(panels) > 1 and table.dispensable:
        return as_text(_without_dispensable(table))
    for panel in panels:
        lines += _panel(
            table,
            [table.header[1 + j] for j in panel],
            [columns[j] for j in panel],
            [column_widths[j] for j in panel],
            longest_label,
            width,
        )
    return "\n".join(lines + [line for note in table.notes for line in _wrap(note, width, "  ")])


def _panel(
    table: Table,
    heads: list[str],
    columns: list[list[str]],
    column_widths: list[int],
    longest_label: int,
    width: int,
) -> list[str]:
    """Write the row labels and some of the columns, with their headings, as lines of text."""
    gap = min(max((width - longest_label - sum(column_widths)) // max(len(column_widths), 1), 2), 8)
    label_width = width - sum(column_widths) - gap * len(column_widths)

    def line(label: str, cells: Sequence[str]) -> str:
        return (
            label
            + " " * (label_width - _width(label))
            + "".join(
                _right(cell, size + gap) for cell, size in zip(cells, column_widths, strict=True)
            )
        ).rstrip()

    # A heading may take several lines. The shorter ones are aligned at the bottom.
    wrapped = [_wrap(head, max(size, 4)) for head, size in zip(heads, column_widths, strict=True)]
    depth = max(map(len, wrapped), default=1)
    lines = [line("", [([""] * depth + head)[j - depth] for head in wrapped]) for j in range(depth)]
    row_number = 0
    for section in table.sections:
        lines.append("-" * width)
        for row in section:
            label = one_line(row[0])
            if _width(label) > label_width:  # a long name gets lines of its own
                lines = lines + _wrap(label, width)
                label = ""
            lines.append(line(label, [column[row_number] for column in columns]))
            row_number += 1
    return [*lines, "=" * width]


def _html(text: str) -> str:
    """Write a cell for HTML. Numbers get a true minus sign and the sign for infinity."""
    if isinstance(text, Numeric):
        return re.sub(r"(?<!e)-", "\u2212", text).replace("inf", "\u221e")
    return html_text(text)


def html_text(text: str) -> str:
    """Escape text for HTML."""
    # A notebook reads text between dollar signs as mathematics, unless each is its own element.
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def as_html(table: Table) -> str:
    """Write the table as an HTML fragment with its own styles."""
    base = "padding:0.2em 0.7em;background:none;border:none;"
    left = f"{base}text-align:left;"
    right = f"{base}text-align:right;white-space:nowrap;"
    frame = (
        "border-collapse:collapse;"
        "width:100%;margin:0;table-layout:auto;font-variant-numeric:tabular-nums;"
        "border-top:2px solid;"
    )

    def row(cells: Sequence[tuple[str, str, str]], rule: bool = False) -> str:
        inner = "".join(
            f'<{tag} style="{style}">{_html(text)}</{tag}>' for tag, style, text in cells
        )
        return f'<tr style="background:none;{"border-top:1px solid;" if rule else ""}">{inner}</tr>'

    label = f"{left}font-weight:normal;"
    parts = [
        '<div class="momineq tex2jax_ignore mathjax_ignore" '
        'style="display:inline-block;max-width:100%">'
    ]
    if table.title:
        parts.append(
            f"<div "
            f'style="text-align:center;font-weight:bold;padding:0.3em">{_html(table.title)}</div>'
        )
    if table.facts:
        parts += [
            f'<table style="{frame}">',
            *(
                row(
                    [
                        ("th", label, a),
                        ("td", right, b),
                        ("th", f"{label}padding-left:2em;", c),
                        ("td", right, d),
                    ]
                )
                for a, b, c, d in table.fact_rows
            ),
            "</table>",
        ]
    head = row([("th", f"{base}text-align:right;", cell) for cell in table.header])
    parts += [
        f'<table style="{frame}border-bottom:2px solid;">',
        f"<thead>{head}</thead>",
        "<tbody>",
    ]
    parts += [
        row([("th", label, cells[0]), *(("td", right, cell) for cell in cells[1:])], rule=j == 0)
        for section in table.sections
        for j, cells in enumerate(section)
    ]
    parts.append("</tbody></table>")
    parts += [
        f'<div style="font-size:90%;padding:0.15em '
        f'0.7em;width:0;min-width:100%;box-sizing:border-box">{_html(note)}</div>'
        for note in table.notes
    ]
    return "\n".join([*parts, "</div>"])


def as_csv(table: Table) -> str:
    """Write the table as CSV. Text that a spreadsheet would run gets a leading quote."""

    def guarded(text: str) -> str:
        risky = not isinstance(text, Numeric) and text.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{text}" if risky or text.startswith(("\t", "\r")) else text

    rows: list[Cells] = [[table.title]] if table.title else []
    rows += [*table.facts, table.header, *table.rows, *([note] for note in table.notes)]
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [
            *(guarded(cell).replace("\r", " ") for cell in row),
            *[""] * (len(table.header) - len(row)),
        ]
        for row in rows
    )
    return out.getvalue()
