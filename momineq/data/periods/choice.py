"""Which of a fit's labels are the event study, and whether they have only one reading."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...exceptions import InputError, listing
from ...support.labels import label_text
from ...support.notes import Note
from ..estimates import Estimates
from .families import Family, counts_one_way, families

ASK = "List the labels in order of time, as pre=[...] and post=[...]."
_CONSTANTS = ("Intercept", "const", "_cons", "(Intercept)")
_BINNED = re.compile(r"(?i)[<>≤≥]=? ?-?\d|-?\d+_?(\+|plus|minus|or_?(more|less)|and_?\w+|p$|m$)")
_PERIOD_ZERO = re.compile(
    r"(?i)(?:^|[\W_])(current|contemp\w*|concurrent|event|onset|impact|zero|now|during|t)$"
)


def choose_family(
    estimates: Estimates, named: list[str], reference: str | None
) -> tuple[Family, list[Note]]:
    """Find the one family of labels that is the event study. `named` are in pre and post."""
    if estimates.positional:
        raise InputError(
            "These estimates have no labels to read the periods from. Give their positions, as "
            "pre=range(3), post=range(3, 7), or pass a Series with the periods as its index."
        )
    variances = np.diag(estimates.cov)
    omitted = (np.nan_to_num(estimates.values) == 0) & (np.nan_to_num(variances) == 0)
    estimated = [label for label, zero in zip(estimates.labels, omitted, strict=True) if not zero]
    candidates = [family for family in families(estimated) if len(family.times) > 1]

    def is_named(family: Family) -> bool:
        return bool(set(named) & set(family.times))

    def is_main_effect(family: Family) -> bool:
        return any(
            other.pattern.startswith(f"{family.pattern}:")
            or other.pattern.endswith(f":{family.pattern}")
            for other in candidates
        )

    def has_named_periods(family: Family) -> bool:
        wanted = {family.scale.time(text) for text in named} - {None}
        return wanted <= {*family.times.values(), family.scale.time(reference or "")}

    def omits_reference(family: Family) -> bool:
        if reference is None:
            return len(family.missing) == 1
        return family.scale.time(reference) not in family.times.values()

    # A main effect is a control beside its interaction.
    candidates = [family for family in candidates if is_named(family) or not is_main_effect(family)]
    signs: list[Callable[[Family], bool]] = [
        is_named,
        has_named_periods,
        lambda family: min(family.times.values()) < 0,
        _is_interaction,
        omits_reference,
    ]
    for sign in signs:
        rivals = candidates
        candidates = [family for family in candidates if sign(family)] or candidates
    if not candidates:
        if named:
            estimates.take(named)  # says which of them has no estimate
        raise InputError(
            f"No periods can be read from the labels {listing(estimates.labels, 8)}. {ASK}"
        )
    if len(candidates) > 1:
        patterns = listing([family.pattern for family in candidates], 4)
        raise InputError(f"The periods could be those of {patterns}. {ASK}")
    (family,) = candidates
    if re.search(r"\[[SHD]\.#", family.pattern):
        raise InputError(
            f"The labels {family.pattern} are sum, Helmert or difference contrasts, and no changes "
            "from one reference period. Fit again with Treatment(...)."
        )
    notes = _left_out(family, estimated)
    if not is_named(family):
        notes += _check_choice(family, rivals, estimated)
    return family, notes


def _is_interaction(family: Family) -> bool:
    return bool(re.search(r"(?<!:):(?!:)", family.pattern))


def _check_choice(family: Family, rivals: list[Family], labels: list[str]) -> list[Note]:
    """Warn if the family may be a control: it has a twin, or it is the periods' own effects."""
    periods = set(family.times.values())
    twins = [
        other.pattern
        for other in rivals
        if other is not family and _is_interaction(other) and periods & set(other.times.values())
    ]
    is_factor = re.search(r"(\[T\.|::)#\]?$", family.pattern) and not _is_interaction(family)
    regressors = [label for label in labels if not re.search(r"\[|::", label)]
    if twins:
        doubt = f"could also be those of {listing(twins)}"
    elif is_factor and min(periods) > 0 and len(set(regressors) - set(_CONSTANTS)) >= len(periods):
        doubt = "may be only the periods' own effects, beside dummies that cannot be read"
    else:
        return []
    return [Note(f"The periods are read from {family.pattern}, but {doubt}. {ASK}", warn=True)]


def _left_out(family: Family, labels: list[str]) -> list[Note]:
    """Name the labels that look like binned periods, such as "lag5plus" or "<=-3"."""
    stems = [part.partition("#")[0] for part in family.pattern.split(", ")]
    binned = [
        label
        for label in labels
        if label not in family.times
        and any(_BINNED.match(label.removeprefix(stem)) for stem in stems if label.startswith(stem))
    ]
    text = f"The estimates of {listing(binned)} are left out, as they are no single periods."
    return [Note(text)] if binned else []


def omitted_level(family: Family, levels: Mapping[str, Sequence[Any]]) -> float | None:
    """Give the period that a regression omits, where the levels of its factor show that.

    A gap among the labels may be a period that the data lack. A level that is far from the others
    is a code, such as that of the units that are never treated.
    """
    head = family.pattern.partition("#")[0]
    first = min(family.times.values()) - family.step
    last = max(family.times.values()) + family.step
    for factor, values in levels.items():
        if re.search(rf"(^|:){re.escape(factor)}(\[(T\.)?|::)([\w.]+\('?)?$", head):
            omitted = {family.scale.time(label_text(value)) for value in values}
            omitted -= set(family.times.values())
            if len(omitted) == 1 and (time := omitted.pop()) is not None and first <= time <= last:
                return time
    return None


def check_has_reference(family: Family, levels: Mapping[str, Sequence[Any]]) -> None:
    """Refuse a factor that has an estimate at every level, and so no reference."""
    head = family.pattern.partition("#")[0]
    for factor, values in levels.items():
        if head.endswith(f"{factor}[") and len(values) == len(family.times):
            raise InputError(
                f"Every period has an estimate in {family.pattern}, so they are no changes from a "
                "reference period. Add the group's own dummy, as 'treated * C(year)' does."
            )


def settle_direction(
    family: Family, before: Sequence[str], after: Sequence[str]
) -> tuple[Family, list[Note]]:
    """Refuse, or warn of, words that could run either way, unless `pre` or `post` settles it."""
    labels = listing(family.times, 12)
    if counts_one_way(family) and not (before and after):
        text = (
            f"The numbers in {labels} are read as rising with time, but their word may mean that "
            f"they count back from treatment. {ASK}"
        )
        return family, [Note(text, warn=True)]
    if family.has_usual_leads:
        return family, []
    leads = set(family.leads)
    lags = set(family.times) - leads
    if set(before) & leads or set(after) & lags:
        return family, []
    if not family.has_leads_last:
        text = (
            f"The labels {labels} could run either way, or start treatment a period sooner. They "
            f"are read with the leads before treatment, and the lags after it. {ASK}"
        )
        return family, [Note(text, warn=True)]
    if set(before) & lags or set(after) & leads:
        return family.reversed(), []
    raise InputError(
        f"In the labels {labels}, the leads start at 0 and the omitted period is among the lags. "
        f"So the lags seem to come before treatment, against the usual meaning. {ASK}"
    )


def without_number(family: Family, labels: Sequence[str]) -> list[str]:
    """Give the labels that have no number, and so cannot be placed among the periods."""
    return [
        label
        for label in labels
        if label not in family.times and label not in _CONSTANTS and not re.search(r"\d", label)
    ]


def check_period_zero(family: Family, labels: Sequence[str], reference: float | None) -> list[Note]:
    """Look for a label such as "current", where periods in event time lack the number 0."""
    times = family.times.values()
    if 0 in times or not min(times) < 0 < max(times) or reference == 0:
        return []
    places = [labels.index(label) for label in family.times]
    among = labels[min(places) : max(places)]
    stem = re.split("[#,]", family.pattern)[0]
    suspects = [
        label
        for label in without_number(family, labels)
        if label in among or _PERIOD_ZERO.search(label) or (stem and label.startswith(stem))
    ]
    if not suspects:
        return []
    text = f"No label has the period 0, and {listing(suspects)} has no number, so it may be that."
    if reference is not None or family.missing != [0]:
        raise InputError(f"{text} {ASK}")
    return [Note(f"{text} It is left out, and 0 is taken as the reference. {ASK}", warn=True)]


def check_dropped(family: Family, dropped: Sequence[str], reference: float) -> list[Note]:
    """Warn if the fit dropped the first or last period as collinear, beside its reference."""
    ends = min(family.times.values()) - family.step, max(family.times.values()) + family.step
    extended = families([*family.times, *dropped]) if dropped else []
    second = [
        label
        for each in extended
        if set(family.times) <= set(each.times)
        for label, time in each.times.items()
        if time in ends and time != reference
    ]
    text = (
        f"The fit dropped {listing(second)} as collinear, as when all units get treated. The "
        "estimates then have a second reference period, and an arbitrary linear trend. Only the "
        "restrictions on smoothness are free of that trend."
    )
    return [Note(text, warn=True)] if second else []
