"""Which of a fit's labels are the event study, and whether they have only one reading."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ...exceptions import InputError, listing
from ...support.notes import Note
from ..estimates import Estimates
from .families import Family, counts_one_way, families

ASK = "List the labels in order of time, as pre=[...] and post=[...]."
_CONSTANTS = ("Intercept", "const", "_cons", "(Intercept)")
_PERIOD_ZERO = re.compile(
    r"(?i)(?:^|[\W_])(current|contemp\w*|concurrent|event|onset|impact|zero|now|during|t)$"
)


def choose_family(estimates: Estimates, named: list[str], reference: str | None) -> Family:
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
        lambda family: bool(re.search(r"(?<!:):(?!:)", family.pattern)),  # an interaction
        omits_reference,
    ]
    for sign in signs:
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
    return candidates[0]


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
