"""Hypotheses as statsmodels takes them, rewritten as the text that `test` takes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..moments.function import as_numbers
from ..support import checks
from ..support.labels import in_order

# A name in backticks or quotes, in which commas and brackets mean nothing.
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


def restrictions(hypothesis: Any, names: Sequence[str]) -> list[str]:
    """Write a hypothesis as a list of restrictions in text.

    It may be text, a list of texts, a dict of values, a matrix R for R b = 0, or a pair (R, q) for
    R b = q. `names` are those of R's columns.
    """
    if isinstance(hypothesis, pd.Series):
        raise InputError(
            "A Series could be a row of the matrix R, or the parameters' values. Pass "
            "series.to_frame().T for a row, or series.to_dict() for values."
        )
    if isinstance(hypothesis, Mapping):
        return [
            f"`{name}` = {checks.between(name, q, -np.inf)!r}" for name, q in hypothesis.items()
        ]
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    is_list = checks.is_list(texts) and not isinstance(texts, pd.DataFrame)  # that lists its labels
    if is_list and len(texts) and all(isinstance(text, str) for text in texts):
        return [_completed(part) for text in texts for part in _between_commas(text)]
    if _is_pair(hypothesis):
        return _of_matrix(hypothesis[0], hypothesis[1], names)
    return _of_matrix(hypothesis, 0, names)


def _is_pair(hypothesis: Any) -> bool:
    """Say whether a hypothesis is (R, q). A list is that only if it cannot be two rows of R."""
    if not isinstance(hypothesis, tuple | list) or len(hypothesis) != 2:
        return False
    first, second = map(checks.shape, hypothesis)
    return bool(first) and (isinstance(hypothesis, tuple) or first != second)


def _of_matrix(left: Any, right: Any, names: Sequence[str]) -> list[str]:
    """Write each row of ``R b = q``. Labelled inputs are matched by their labels."""
    if isinstance(left, pd.DataFrame):
        right = in_order(right, left.index, "q")
        left = in_order(left, pd.Index(names), "R", axis=1)
    else:
        left = in_order(left, pd.Index(names), "R")
    matrix = np.atleast_2d(as_numbers(left, "The hypothesis"))
    right_sides = as_numbers(right, "The hypothesis").ravel()
    if (
        matrix.shape[1:] != (len(names),)
        or len(right_sides) not in (1, len(matrix))
        or not matrix.size
    ):
        raise InputError(
            "A hypothesis is text, such as 'x = 0', or a matrix R with a column for each of "
            f"{list(names)}, or a pair (R, q) with a value in q for each row of R."
        )
    if not matrix.any(axis=1).all():
        raise InputError("A row of R is all zeros, so it restricts nothing. Leave it out.")
    rows = zip(matrix.tolist(), np.resize(right_sides, len(matrix)).tolist(), strict=True)
    return [f"{_weighted_sum(row, names)} = {side!r}" for row, side in rows]


def _weighted_sum(slopes: list[float], names: Sequence[str]) -> str:
    """Write one row of R times the parameters."""
    return " + ".join(
        f"`{name}`" if slope == 1 else f"{slope!r} * `{name}`"
        for slope, name in zip(slopes, names, strict=True)
        if slope
    )


def _depths(text: str) -> list[int]:
    """Count the brackets that are open after each character. Quoted text counts as inside one."""
    masked = _QUOTED.sub(lambda match: f"({'_' * (len(match[0]) - 2)})", text)
    return np.cumsum([(each in "([") - (each in ")]") for each in masked]).tolist()


def _between_commas(text: str) -> list[str]:
    """Split "(x = 0), (w = 0)" into its restrictions, with no parentheses around them."""
    text = text.strip()
    depths = _depths(text)
    if text.startswith("(") and text.endswith(")") and 0 not in depths[:-1]:
        return _between_commas(text[1:-1])
    commas = [j for j, each in enumerate(text) if each == "," and not depths[j]]
    if not commas:
        return [text]
    return [*_between_commas(text[: commas[0]]), *_between_commas(text[commas[0] + 1 :])]


def _completed(text: str) -> str:
    """Take an expression with no relation as equal to 0."""
    outside = [each for each, depth in zip(text, _depths(text), strict=True) if not depth]
    return text if not text or set(outside) & set("=<>≤≥") else f"{text} = 0"
