"""Splitting a regression formula into its edges, regressors and instruments."""

import re
from typing import NamedTuple

import numpy as np

from ...exceptions import InputError
from ..moments.parser import MAX_LENGTH, MAX_NESTING

# Advice that ends several errors about a bracketed regressor.
AS_MOMENTS = (
    "Write a moment formula for that: if y rises in a regressor between v0 and v1, "
    "'a + b * v0 <= E[y | v0, v1] <= a + b * v1', with bounds={'a': (-np.inf, np.inf), "
    "'b': (0, np.inf)}. Add other regressors to both sides, and after the |."
)
# The error for ``interval`` inside another term.
INTERVAL_REGRESSOR = (
    "A bracketed regressor must be a term of its own, beside an exact outcome: "
    f"'y ~ interval(lo, hi) + controls'. {AS_MOMENTS}"
)
_INTERVAL = re.compile(r"(?<![\w.])interval\s*\(")  # the start of a call of ``interval``
# Text in which no symbol has its usual meaning.
_QUOTE_OR_COMMENT = re.compile(r"`[^`\n]*`|\"[^\"\n]*\"|'[^'\n]*'|#[^\n]*")


def _masked(formula: str) -> str:
    """Blank out quotes and comments, keeping every position."""
    return _QUOTE_OR_COMMENT.sub(lambda match: " " * len(match[0]), formula)


def is_regression(formula: str) -> bool:
    """Say whether there is a ``~`` outside quotes and comments."""
    return "~" in _masked(formula)


def _split(text: str, symbol: str) -> list[str]:
    """Split at a symbol that is outside quotes and brackets."""
    pieces = []
    depth = 0
    start = 0
    for at, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_NESTING:
            raise InputError(f"The formula is nested more than {MAX_NESTING} levels deep.")
        if character == symbol and depth == 0:
            pieces.append(text[start:at])
            start = at + 1
    return [*pieces, text[start:]]


def with_chains_whole(text: str) -> str:
    """Put braces round a term like ``x.gt(0).astype(int)``, which formulaic would cut in two."""
    masked = _masked(text)
    depth = 0
    start = 0
    spans = list[tuple[int, int]]()
    for match in re.finditer(r"[^\W\d][\w.]*[(\[]|[(\[{]|[)\]}](?:\.[^\W\d][\w.]*\(?|\[)?", masked):
        token = match[0]
        if token[0] in ")]}" and depth:
            opens = token[-1] in "(["
            if depth == 1 and len(token) > 1:
                spans = [span for span in spans if span[0] != start] + [(start, match.end())]
            elif depth == 1 and spans and spans[-1][0] == start:
                spans[-1] = start, match.end()
            depth -= not opens
        elif token[0] not in ")]}" and (depth or token != "("):  # a bare bracket only groups terms
            start = start if depth else match.start()
            depth = depth + 1
    for start, stop in reversed(spans):
        text = f"{text[:start]}{{{text[start:stop]}}}{text[stop:]}"
    return text


def _sides(formula: str) -> list[str]:
    """Split at ``~``, without the comments."""
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}."
        )
    formula = _QUOTE_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else m[0], formula)
    return _split(formula.replace("\n", " "), "~")


def split_formula(formula: str) -> list[str]:
    """Give lo, hi, the regressors, and the instruments if there are any."""
    sides = _sides(formula)
    outcome = re.fullmatch(r"\s*interval\s*\((.*)\)\s*", sides[0])
    ends = _split(outcome[1], ",") if outcome else []
    right = _split(sides[-1], "|")
    if len(sides) != 2 or len(ends) != 2 or len(right) > 2 or not all(map(str.strip, ends + right)):
        raise InputError(
            "A regression formula reads 'interval(lo, hi) ~ regressors', or '... ~ regressors | "
            f"instruments', not {'~'.join(sides).strip()[:200]!r}. For an outcome y that is seen "
            "exactly, write interval(y, y). For fixed effects, pass absorb='column'."
        )
    return [piece.strip() for piece in ends + right]


class BracketedSides(NamedTuple):
    """The pieces of ``outcome ~ interval(lo, hi) + controls``."""

    outcome: str
    term: str  # as it was typed
    edges: list[str]
    controls: str


def has_bracketed_regressor(formula: str) -> bool:
    """Say whether the right side of a regression formula has an interval."""
    sides = _sides(formula)
    return len(sides) == 2 and bool(_INTERVAL.search(_masked(sides[1])))


def split_bracketed(formula: str) -> BracketedSides:
    """Take the one bracketed regressor out of the right side, and refuse any other use of one."""
    outcome, right = (each.strip() for each in _sides(formula))
    masked = _masked(right)
    first, *others = _INTERVAL.finditer(masked)
    depths = np.cumsum([(each in "([{") - (each in ")]}") for each in masked])
    closed = np.flatnonzero(depths[first.end() :] < depths[first.end() - 1])
    stop = first.end() + (int(closed[0]) + 1 if len(closed) else 0)
    edges = [each.strip() for each in _split(right[first.end() : stop - 1], ",")]
    if not outcome or len(edges) != 2 or not all(edges):
        raise InputError(
            "A bracketed regressor reads 'y ~ interval(lo, hi) + controls', not "
            f"{formula.strip()[:200]!r}."
        )
    before = right[: first.start()].rstrip()
    after = right[stop:].lstrip()
    is_alone = depths[stop - 1] == 0 and before[-1:] in ("", "+") and after[:1] in ("", "+", "-")
    refused = {
        "no bracketed outcome beside it": bool(_INTERVAL.search(_masked(outcome))),
        "no instruments (for fixed effects, pass absorb)": len(_split(right, "|")) > 1,
        "no second bracketed regressor, and no interaction with it": bool(others),
        "no interaction, and no function of it (transform its edges instead)": not is_alone,
    }
    for what, is_refused in refused.items():
        if is_refused:
            raise InputError(f"A formula with a bracketed regressor takes {what}. {AS_MOMENTS}")
    controls = f"{before[:-1] or '1'} {after}".strip()
    return BracketedSides(outcome, right[first.start() : stop], edges, controls)
