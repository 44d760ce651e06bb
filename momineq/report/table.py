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

WIDTH = 78


class Numeric(str):
    """Numbers that the package wrote. LaTeX sets them as mathematics, and CSV leaves them be."""

    __slots__ = ()


class Given(str):
    """A name or a title that the caller passed in. LaTeX leaves it be on request."""

    __slots__ = ()


Cells = Sequence[str]


@dataclass(frozen=True)
class Table:
    """The first cell of each row is its label. A rule separates the sections."""

    title: str
    header: Cells
    sections: list[list[Cells]]
    facts: list[tuple[str, str]] = field(default_factory=list)  # shown in two columns
    notes: list[str] = field(default_factory=list)
    widest: int = WIDTH  # to which its text may grow before it is cut into panels
    dispensable: tuple[int, ...] = ()  # columns that text leaves out rather than be cut so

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
    for limit in range(width, 3, -1):  # wide characters need shorter lines
        lines = textwrap.wrap(
            one_line(text), limit, subsequent_indent=indent, break_on_hyphens=False
        )
        if all(_width(line) <= width for line in lines):
            break
    return lines or [""]


def _right(text: str, width: int) -> str:
    return " " * (width - _width(text)) + text


def _fact(name: str, value: str, width: int) -> list[str]:
    """Write a name on the left and its value on the right, below a name that leaves no room."""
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
    low, high = (max((len(each[j]) for each in intervals if each), default=0) for j in (2, 3))
    most_stars = max((len(stars) for _, stars in split), default=0)
    aligned = []
    for cell, (number, stars), ends in zip(cells, split, intervals, strict=True):
        text = f"{ends[1]}{ends[2]:>{low}}, {ends[3]:>{high}}{ends[4]}" if ends else number
        aligned.append(f"{text or one_line(cell)}{stars:<{most_stars}}")
    return aligned


def _without_dispensable(table: Table) -> Table:
    def kept(row: Cells) -> Cells:
        return [cell for j, cell in enumerate(row) if j not in table.dispensable]

    sections = [list(map(kept, section)) for section in table.sections]
    return replace(table, header=kept(table.header), sections=sections, dispensable=())


def as_text(table: Table) -> str:
    """Write the table in 78 columns, or up to its widest, and past that in several panels."""
    columns = [_aligned([row[j] for row in table.rows]) for j in range(1, len(table.header))]
    sizes = [
        max([*map(_width, column), min(_width(head), 24)])
        for head, column in zip(table.header[1:], columns, strict=True)
    ]
    longest = max((_width(row[0]) for row in table.rows), default=0)
    width = min(max(WIDTH, min(longest, 24) + sum(sizes) + 2 * len(sizes)), table.widest)
    lines = [line.center(width).rstrip() for line in _wrap(table.title, width) if line] + [
        "=" * width
    ]
    for left, first, right, second in table.fact_rows:
        halves = [_fact(left, first, 36), _fact(right, second, 38)]
        for j in range(max(map(len, halves))):
            pieces = [half[j] if j < len(half) else "" for half in halves]
            lines.append(f"{_right(pieces[0], 36)}    {pieces[1]}".rstrip())
    if table.facts:
        lines.append("=" * width)

    panels: list[list[int]] = [[]]
    for j, size in enumerate(sizes):
        if panels[-1] and sum(sizes[i] + 2 for i in panels[-1]) + size + 2 > width - min(
            longest, 9
        ):
            panels.append([])
        panels[-1].append(j)
    if len(panels) > 1 and table.dispensable:
        return as_text(_without_dispensable(table))
    for panel in panels:
        lines += _panel(
            table,
            [table.header[1 + j] for j in panel],
            [columns[j] for j in panel],
            [sizes[j] for j in panel],
            longest,
            width,
        )
    return "\n".join(lines + [line for note in table.notes for line in _wrap(note, width, "  ")])


def _panel(
    table: Table,
    heads: list[str],
    columns: list[list[str]],
    sizes: list[int],
    longest: int,
    width: int,
) -> list[str]:
    gap = min(max((width - longest - sum(sizes)) // max(len(sizes), 1), 2), 8)
    room = width - sum(sizes) - gap * len(sizes)

    def line(label: str, cells: Sequence[str]) -> str:
        return (
            label
            + " " * (room - _width(label))
            + "".join(_right(cell, size + gap) for cell, size in zip(cells, sizes, strict=True))
        ).rstrip()

    wrapped = [_wrap(head, max(size, 4)) for head, size in zip(heads, sizes, strict=True)]
    depth = max(map(len, wrapped), default=1)
    lines = [line("", [([""] * depth + head)[j - depth] for head in wrapped]) for j in range(depth)]
    at = 0
    for section in table.sections:
        lines.append("-" * width)
        for row in section:
            label = one_line(row[0])
            if _width(label) > room:  # a long name gets lines of its own
                lines = lines + _wrap(label, width)
                label = ""
            lines.append(line(label, [column[at] for column in columns]))
            at += 1
    return [*lines, "=" * width]


def _html(text: str) -> str:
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
