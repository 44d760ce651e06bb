"""The rows of a fit's summary, and the choice of what its first column shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..estimands.base import Fit
from ..exceptions import listing
from ..inference.answers import ConfidenceSet
from ..numerics.search.starts import box_limits
from ..report.hypothesis_test import HypothesisTest
from ..report.notes import BIASED, CORRECTED
from ..report.record import Interval, Row
from ..support.notes import Note, texts
from ..support.workers import call
from .corrected import Corrected

# A set narrower than this many standard errors is a point, up to the search's error.
_POINT = 0.01


def row(
    fit: Fit,
    name: str,
    identified: Interval,
    confidence_set: ConfidenceSet,
    test: HypothesisTest | None,
) -> Row:
    """Make one parameter's row from its two sets, and the test that it is 0 if there is one."""
    lower, upper = box_limits(fit.method.estimate.scaling.space, fit.text.target(name)).tolist()
    numbers = (test.statistic, test.critical_value, test.pvalue) if test else (np.nan,) * 3
    test_notes = test.notes if test else ()
    notes = tuple(dict.fromkeys(texts(confidence_set.notes) + test_notes))
    return Row(name, identified, list(confidence_set.pieces), (lower, upper), *numbers, notes)


def first_column(fit: Fit, rows: list[Row]) -> str:
    """Choose the heading of a table's first column, which also says what it holds.

    With inequalities it is the corrected set if the estimated one is biased inwards, as it is when
    no value satisfies the sample moments. With equalities alone it is the estimate if every set is
    a point. Otherwise it is the identified set.
    """
    estimate = fit.method.estimate
    if not fit.equalities_alone:
        is_biased = fit.biased_inwards or not call(getattr, estimate, "holds")
        return "Corrected set" if is_biased else "Identified set"
    is_point = []
    for each in rows:
        unit = estimate.scaling.unit(fit.text.target(each.name), estimate.centre[None])
        is_point.append(each.identified[1] - each.identified[0] <= _POINT * unit)
    return "Estimate" if all(is_point) else "Identified set"


def with_corrected_sets(
    fit: Fit, rows: list[Row], sets: list[Corrected]
) -> tuple[list[Row], list[Note]]:
    """Add each row's corrected set, and give the notes that say what those sets are."""
    template = BIASED if fit.method.estimate.holds else CORRECTED
    corrected_rows = [
        replace(each, corrected=corrected.ends, notes=(*each.notes, *texts(corrected.notes)))
        for each, corrected in zip(rows, sets, strict=True)
    ]
    return corrected_rows, [Note(template % corrected.source) for corrected in sets]


def step_function_notes(fit: Fit, names: Sequence[str]) -> list[Note]:
    """Say which of the derived functions among these names are step functions, if any are."""
    step_functions = [
        name
        for name, function in fit.text.derived.items()
        if name in names and call(getattr, function, "steps")
    ]
    if not step_functions:
        return []
    text = (
        f"{listing(step_functions)} is a step function, so it is smoothed over a quarter of a "
        "standard error."
    )
    return [Note(text, minor=True)]
