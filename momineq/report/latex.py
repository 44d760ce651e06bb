"""A table as LaTeX that needs only the booktabs package."""

import re
import unicodedata
from collections.abc import Sequence

from ..exceptions import InputError, listing
from ..support.notes import Note, announce
from .table import Given, Numeric, Table, one_line, without_stars

_LABEL = r"[A-Za-z0-9:._/+ -]+"  # what a LaTeX label may be
_LATEX_WIDTH = 90  # characters that fit a page in the usual size
_PAGE_WIDTH = 150  # characters that fit A4 from edge to edge, in the smallest size
# The warning on a table that is wider still.
_OFF_THE_PAGE = Note(
    "This table may run off an upright page. Turn the page, show fewer digits, or split the table.",
    warn=True,
)
# The Greek capitals that have a command. The others look like Latin letters.
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
# The characters that need escaping or a command, each with its LaTeX.
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "−": "$-$",
    "∞": r"$\infty$",
    "≠": r"$\ne$",
    "≈": r"$\approx$",
    "′": "$'$",
    "ς": r"$\varsigma$",
    "ϵ": r"$\epsilon$",
    "ϕ": r"$\phi$",
    "\u2206": r"$\Delta$",
    **dict(
        zip(
            "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7",
            "ABEZHIKMNOPTX",
            strict=True,
        )
    ),
    **dict.fromkeys("\u2009\u200a\u202f", r"\,"),
    **dict.fromkeys("\u200b\u200d\u200e\u200f\u2060", ""),
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
}
# The default font encoding lacks these, and T1, which needs no package, has them.
_T1 = dict(
    zip(
        "«»ÐÞðþĐđŊŋ\u201a„\u2039\u203a",
        [
            "guillemotleft",
            "guillemotright",
            "DH",
            "TH",
            "dh",
            "th",
            "DJ",
            "dj",
            "NG",
            "ng",
            "quotesinglbase",
            "quotedblbase",
            "guilsinglleft",
            "guilsinglright",
        ],
        strict=True,
    )
)
# Unicode's combining accents, each with the name of its LaTeX command.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328\u0331",
        "`'^~=u.\"rHvdckb",
        strict=True,
    )
)
# What pdflatex reads as it stands, with no package.
_NATIVE = re.compile(
    "[ -~\u00a0-\u00aa\u00ac-\u00ba\u00bc-\u00cf\u00d1-\u00dd\u00df-\u00ef\u00f1-\u00fd"
    "\u00ff-\u0103\u0106-\u010f\u0112-\u0117\u011a-\u0125\u0128-\u012d\u0130-\u0137\u0139-\u013e"
    "\u0141-\u0148\u014c-\u0165\u0168-\u0171\u0174-\u017e\u0192\u0218-\u021b\u0e3f\u1e9e\u200c"
    "\u2010-\u2016\u2018\u2019\u201c\u201d\u2020-\u2022\u2026\u2030\u2031\u2044\u20a1\u20a4\u20a6"
    "\u20a9\u20ab\u20ac\u20b1\u2103\u2116\u2122\u2190-\u2193\ufeff]"
)


def _in_t1(command: str) -> str:
    """Set one command in the font encoding T1."""
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}"


def _latex_character(character: str) -> str:
    """Write one character for pdflatex. One that it cannot write is returned as it is."""
    if character in _LATEX or _NATIVE.match(character):
        return _LATEX.get(character, character)
    if character in _T1:
        return _in_t1(f"\\{_T1[character]}")
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek:  # pdflatex has these only as mathematics
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL":
            return "$o$" if name == "omicron" else f"$\\{name}$"
        if name in _GREEK_CAPITALS.split():
            return f"$\\{name.title()}$"
    # A Latin letter with accents is built up from their commands.
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if marks and letter.isascii() and letter.isalpha() and set(marks) <= set(_ACCENTS):
        for mark in marks:
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
        return _in_t1(letter) if "\u0328" in marks else letter
    kind = unicodedata.decomposition(character)
    plain = unicodedata.normalize("NFKC", character)
    if kind.startswith("<") and plain != character:  # a subscript, a fraction, a wide form
        inner = "".join(map(_latex_character, plain))
        script = {"<sub>": "textsubscript", "<super>": "textsuperscript"}.get(kind.split()[0])
        return f"\\{script}{{{inner}}}" if script else inner
    return character


def checked(latex: str) -> str:
    """Warn of the characters that are left which pdflatex cannot write."""
    if unknown := [each for each in dict.fromkeys(latex) if each > "~" and not _NATIVE.match(each)]:
        text = (
            f"pdflatex cannot write {listing(unknown, 8)}. Compile with lualatex, and a font that "
            "has these characters, or rename the labels."
        )
        announce([Note(text, warn=True)])
    return latex


def latex_text(text: str) -> str:
    """Escape text, or set numbers, for LaTeX."""
    if isinstance(text, Numeric):
        text, stars = without_stars(text)
        # "@" stands in for the word "empty", which must not be set as mathematics.
        text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", text.replace("empty", "@"))
        text = (
            re.sub(r"(?<=\d),(?=\d)", "{,}", text).replace(", ", r",\ ").replace("inf", r"\infty")
        )
        if text in ("", "@"):
            return "empty" if text else ""
        return f"${text}{{}}^{{{stars}}}$" if stars else f"${text}$"
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))
    # Keep LaTeX from joining "--" into a dash, and ",," into a quotation mark.
    return re.sub(r"-(?=-)", "-{}", escaped).replace(",,", ",{},")


def as_latex(table: Table, escape: bool = True, label: str | None = None) -> str:
    """Write the table for the booktabs package, with its notes as wide as it is."""
    if label is not None and not (isinstance(label, str) and re.fullmatch(_LABEL, label)):
        raise InputError(f"label must be a LaTeX label, such as 'tab:bounds', not {label!r}.")
    size = len(table.header)
    cells = [*table.header, *(row[0] for row in table.rows)]
    user_names = sorted({each for each in cells if isinstance(each, Given) and each}, key=len)

    def write(text: str) -> str:
        return text if isinstance(text, Given) and not escape else latex_text(text)

    def note(text: str) -> str:
        """Write a note, which may repeat the caller's names."""
        if escape or isinstance(text, Given) or not user_names:
            return write(text)
        parts = re.split(f"({'|'.join(map(re.escape, reversed(user_names)))})", text)
        return "".join(part if j % 2 else latex_text(part) for j, part in enumerate(parts))

    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(write, cells)) + r" \\"

    # The tabular: the facts, the header and the sections.
    longest = max((len(cells[0]) for cells in table.rows), default=0)
    label_column = "l" if longest <= 24 else "p{0.24\\linewidth}"
    other_columns = ("c" if len(table.sections) > 1 else "r") * (size - 1)
    body = [rf"\begin{{tabular}}{{@{{}}{label_column}{other_columns}@{{}}}}", r"\toprule"]
    if table.facts:
        facts = [
            r"\begin{tabular}{@{}lr@{\qquad}lr@{}}",
            *map(row, table.fact_rows),
            r"\end{tabular}",
        ]
        body += [rf"\multicolumn{{{size}}}{{@{{}}c@{{}}}}{{%", *facts, r"} \\", r"\midrule"]
    body.append(row(table.header))
    for section in table.sections:
        body += [r"\midrule", *map(row, section)]
    body += [r"\bottomrule", r"\end{tabular}%"]

    # Its surroundings: a centred block with a title, or a float with a caption.
    start = [r"\begin{center}"]
    end = r"\end{center}"
    title = [rf"\textbf{{{write(table.title)}}}\par\smallskip"] if table.title else []
    if label is not None:  # only a float has a number to refer to
        caption = rf"\caption{{{write(table.title)}}}\label{{{label}}}\smallskip"
        start = [r"\begin{table}[htbp]\centering", caption]
        end = r"\end{table}"
        title = []

    # The tabular is saved in box 2, so that the notes can take its width.
    columns = list(zip(table.header, *table.rows, strict=True))[1:]
    width = min(longest, 24) + sum(max(map(len, column)) + 2 for column in columns)
    is_wide = width > _LATEX_WIDTH
    if width > _PAGE_WIDTH:
        announce([_OFF_THE_PAGE])
    notes_size = r"\scriptsize" if is_wide else r"\footnotesize"
    notes = [r"\par\smallskip", r"\makebox[\linewidth]{\parbox{\wd2}{" + notes_size]
    notes = [*notes, *map(note, table.notes), "}}"] if table.notes else []
    lines = [
        *start,
        r"\scriptsize\setlength{\tabcolsep}{3pt}" if is_wide else r"\small",
        r"\begin{minipage}{\linewidth}\centering",  # no page break before the notes
        *title,
        r"\sbox2{%",
        *body,
        "}%",
        r"\makebox[\linewidth]{\usebox2}",  # what is still too wide takes both margins
        *notes,
        r"\end{minipage}",
        end,
    ]
    return checked("\n".join(lines))
