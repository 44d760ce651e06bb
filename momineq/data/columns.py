"""One column: what is missing in it, and what kind of values it holds."""

import re
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from ..exceptions import InputError, listing
from ..numerics.base import Array
from ..support.labels import as_series, without_blanks
from ..support.notes import Note, announce

# Stata's extended missing values.
_STATA = re.compile(r"\.[a-z]")
# A number as people write it, with any sign, currency, separators or per cent.
_NUMBER = re.compile(r"[-+−(]?[$€£]?\s?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£)]?")
# Text that stands for no finite value, in lower case.
_BLANKS = {"", ".", "..", "-", "?", "na", "n/a", "nan", "null", "none", "missing", "inf", "-inf"}


def cleaned(column: pd.Series) -> pd.Series:
    """Turn Stata's extended missing values, ``.a`` to ``.z``, into ordinary ones."""
    if column.dtype.kind in "biufMm":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        missing_codes = [each for each in column.cat.categories if _is_stata_missing(each)]
        return column.cat.remove_categories(missing_codes) if missing_codes else column
    if types.infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
        return column
    texts = (
        [each for each in column.dropna() if not isinstance(each, Real)]
        if column.dtype == object
        else column.dropna().unique()
    )
    distinct_texts = set(map(str, texts))
    missing_codes = [each for each in texts if _is_stata_missing(each)]
    among_numbers = column.dtype == object and len(texts) < column.count()
    if among_numbers and all(re.fullmatch("[a-z]", each) for each in distinct_texts):
        missing_codes = list(texts)  # pyreadstat gives them as bare letters
    if not missing_codes:
        return column
    column = column.astype(object)
    column = column.mask(column.map(str).isin({".", *map(str, missing_codes)}))
    if all(_is_float(str(each)) for each in column.dropna().unique()):
        return pd.to_numeric(column)
    return column


def _is_stata_missing(value: object) -> bool:
    """Say whether a value is one of Stata's missing values, as an object or as text."""
    return type(value).__name__ == "StataMissingValue" or (
        isinstance(value, str) and bool(_STATA.fullmatch(value))
    )


def read_ids(column: pd.Series) -> pd.Series:
    """Read the labels of clusters, strata, PSUs, fixed effects or cells.

    Empty text and NaN are missing. Where numbers and text are mixed, as `read_csv` leaves them in a
    large file, 5, 5.0 and "5" are one label.
    """
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "biufMm":
        column = as_series(column.astype(object).where(column.notna(), None)).set_axis(column.index)
    column = without_blanks(cleaned(column))
    if column.dtype.kind == "f":
        exact_bits = np.finfo(getattr(column.dtype, "numpy_dtype", column.dtype)).nmant + 1
        text = (
            "The labels are ids that are too long for their floats, so different ids may have "
            "merged. Read the column as text or as whole numbers."
        )
        announce([Note(text, warn=bool((column.abs() >= 2**exact_bits).any()))])
        return column.mask(is_missing(column))

    # Only a column that mixes numbers and text needs more work.
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    kinds = column.cat.categories if categorical else column
    if kinds.dtype != object or not types.infer_dtype(kinds).startswith("mixed"):
        return column
    codes, levels = pd.factorize(column.astype(object))
    labels = [_as_number(each) for each in levels]
    if not all(isinstance(each, Real) for each in labels):
        labels = [str(each) for each in labels]
    padded = {each for each in levels if isinstance(each, str) and re.fullmatch(r"0\d+", each)}
    if ambiguous := sorted(each for each in padded if int(each) in set(levels)):
        raise InputError(
            f"The labels mix numbers and text, and {ambiguous[0]!r} may or may not be "
            f"{int(ambiguous[0])}. Read the column as text, with dtype=str."
        )
    return pd.Series(np.array([*labels, None], dtype=object)[codes], column.index)


def _as_number(label: object) -> object:
    """Give the number that a label is or spells, as an integer if it is whole. Text stays."""
    if isinstance(label, str) and re.fullmatch(r"-?(0|[1-9]\d*)(\.0+)?", label.strip()):
        return int(label.strip().split(".")[0])
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return int(label) if whole or isinstance(label, np.integer) else label  # type: ignore[call-overload]


def is_missing(column: pd.Series) -> Array:
    """Mark the missing values."""
    gaps = column.isna().to_numpy()
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        return gaps | np.isnan(column.to_numpy(dtype=float, na_value=np.nan))  # NaN beside NA
    return gaps


def plain(
    column: pd.Series, name: str, as_labels: bool = False, whole: pd.Series | None = None
) -> pd.Series:
    """Convert a column with no missing values to plain numbers, dates, text or categories.

    Numbers stored as text are refused, unless `as_labels`. What made them text may be in a row that
    is not in use, so `whole`, the column on all rows, is searched for it.
    """
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind not in "biufMm":
        column = column.astype(object)
        kind = types.infer_dtype(column)
        if kind in ("floating", "mixed-integer-float", "decimal"):
            column = column.astype(float)
        elif kind in ("date", "datetime"):
            column = pd.to_datetime(column)
        elif kind in ("integer", "boolean"):
            column = column.infer_objects()
            if column.dtype == object:  # too long for any type of integer
                return column.map(str).astype(object) if as_labels else column.astype(float)
        else:
            if not as_labels:
                refuse_numbers_as_text(column if whole is None else whole.dropna(), name)
            return column if kind == "string" else column.map(str).astype(object)
    kind = column.dtype.kind
    if kind == "M":
        return pd.Series(
            pd.to_datetime(
                column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column,
                utc=True,
            ).dt.tz_localize(None)
        )
    if kind == "m":
        return pd.Series(pd.to_timedelta(column).dt.total_seconds())
    return pd.Series(column.to_numpy(dtype={"b": bool, "f": float}.get(kind, np.int64)))


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Raise an error if most of some text is numbers, and say how to read them."""
    counts = pd.concat([column.head(20_000), column.tail(100)]).map(str).value_counts()
    texts = [text for text in counts.index if text.strip().lower() not in _BLANKS]
    numeric = [text for text in texts if _NUMBER.fullmatch(text.strip())]
    if not numeric or len(numeric) < 0.6 * len(texts):
        return
    unparsable = [text for text in counts.index if not _is_float(text)]
    if any("," in text for text in numeric):
        cause = "Read the file with decimal=',' or thousands=','"
    elif unparsable:
        cause = f"If {listing(unparsable, 3)} marks a missing value, read the file with na_values"
    else:
        cause = "Convert it with pd.to_numeric"
    examples = listing(unparsable or numeric, 3)
    raise InputError(
        f"Column {name!r} holds numbers stored as text, such as {examples}. "
        f"{cause}; if they are labels, use .astype('category')."
    )


def _is_float(text: str) -> bool:
    """Say whether text is a plain decimal number."""
    return re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", text) is not None


def numbers(column: pd.Series) -> Array | None:
    """Give a plain column as floats, or None if it does not hold numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(dtype=float) if column.cat.categories.dtype.kind in "biuf" else None
    return column.to_numpy(dtype=float) if column.dtype.kind in "biuf" else None
