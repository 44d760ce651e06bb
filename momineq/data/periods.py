"""An event study's periods, read from the labels of its estimates.

Labels that differ in one number alone form a family, such as ``treated:C(year)[T.2004]``, and that
number is the period. In a pair of families such as ``lead2`` and ``lag0``, the first counts back.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..exceptions import InputError, listing
from ..numerics.base import Array
from ..support.notes import Note
from .estimates import Estimates, label_text

_NUMBER = re.compile(r"([-+−]?\d+(?:\.\d+)?)")
_BEFORE = re.compile(r"(?i)(?:^|[\W_]|\bt)(leads?|pre|placebo|before|minus|neg|f|m)[\W_]*$")
_AFTER = re.compile(r"(?i)(?:^|[\W_]|\bt)(lags?|post|effect|after|plus|pos|tau|l|p)[\W_]*$")
_ASK = "List the labels in order of time, as pre=[...] and post=[...]."


@dataclass(frozen=True)
class Family:
    """Labels with the period of each. `start` is the first period that its words call treated."""

    pattern: str
    times: dict[str, float]
    start: float | None = None

    def label(self, time: float) -> str | None:
        """Find a period's label."""
        return next((label for label, each in self.times.items() if each == time), None)

    @property
    def step(self) -> float:
        """The distance between two periods in a row."""
        steps = np.diff(sorted(self.times.values()))
        return 1.0 if len(steps) == 1 and steps[0] == 2 else float(steps.min())

    @property
    def missing(self) -> list[float]:
        """The periods that are omitted between the first and the last, up to ten in each gap."""
        times = sorted(self.times.values())
        step = self.step
        return [
            round(low + step * j, 9)
            for low, high in pairwise(times)
            for j in range(1, min(round((high - low) / step), 11))
        ]


@dataclass(frozen=True)
class Periods:
    """The estimates' labels in order of time, to either side of the base period.

    None stands for the fit's own reference period, whose estimate is zero. It is the `base`,
    unless the estimates are to be re-based. `names` are for the summary: before, base and after.
    """

    before: Sequence[str | None]
    after: Sequence[str | None]
    base: str | None
    names: tuple[list[str], str, list[str]]
    notes: list[Note] = field(default_factory=list)

    @property
    def labels(self) -> list[str]:
        """The labels of the estimates that are used."""
        return [each for each in (*self.before, self.base, *self.after) if each is not None]

    @property
    def rebasing(self) -> Array:
        """The matrix (periods, labels) that gives each period's change from the base."""
        own = np.array(
            [[each == label for label in self.labels] for each in (*self.before, *self.after)]
        )
        return own - 1.0 * np.array([label == self.base for label in self.labels])


def read_periods(estimates: Estimates, pre: Any, post: Any, reference: Any) -> Periods:
    """Read the arguments `pre`, `post` and `reference`, and fill in those that are None."""
    labels = estimates.labels
    whole = isinstance(pre, Integral) and isinstance(post, Integral)
    if whole and estimates.positional and pre + post == len(labels) and pre * post > 0:
        text = (
            f"pre={pre} and post={post} could be counts or positions, and are read as counts. "
            f"Write pre=range({pre}), post=range({pre}, {pre + post}) for that, or put each "
            "position in a list."
        )
        return _as_listed(labels[:pre], labels[pre:], None, [Note(text, warn=True)])
    if isinstance(reference, str) and _NUMBER.fullmatch(reference):
        reference = _number(reference)
    if reference is not None and (isinstance(reference, bool) or not isinstance(reference, Real)):
        raise InputError(f"reference must be the omitted period's number, not {reference!r}.")
    before, after = (_given(each, labels) for each in (pre, post))
    named = [*(before or []), *(after or [])]
    if repeated := [each for each in dict.fromkeys(named) if named.count(each) > 1]:
        raise InputError(f"pre and post name {listing(repeated)} more than once.")
    if before == [] or after == []:
        raise InputError(
            "An event study needs at least 1 in pre and 1 in post, beside the reference."
        )
    reference = None if reference is None else float(reference)
    if before and after and reference is None and set(named) <= set(labels):
        if estimates.positional:
            return _as_listed(before, after, None, [])
        family = _family_of(before, after)
        return _as_listed(before, after, family, _check(before, after, family))

    family = _choose(estimates, named, reference)
    times = [
        [_time(family, each, estimates, reference) for each in side or ()]
        for side in (before, after)
    ]
    if before and after and reference is None:
        before, after = (
            [family.label(each) or label_text(each) for each in side] for side in times
        )
        return _as_listed(before, after, family, _check(before, after, family))
    starts = before is None and np.ndim(post) == 0 and not isinstance(post, slice | range)
    return _around(
        family, times[0], times[1], starts, _reference(family, reference), estimates.fitted.start
    )


def _given(given: Any, labels: list[str]) -> list[str] | None:
    if given is None:
        return None
    if isinstance(given, slice):
        return labels[given]
    return [
        label_text(each)
        for each in (given if np.iterable(given) and not isinstance(given, str) else [given])
    ]


def _number(text: str) -> float:
    return float(text.replace("−", "-"))


def _families(labels: Sequence[str]) -> list[Family]:
    """Group labels that differ in one number. Leads are joined to their lags."""
    shapes: dict[tuple[str, ...], list[str]] = {}
    for label in labels:
        shapes.setdefault(tuple(_NUMBER.split(label)[::2]), []).append(label)
    found = []
    leads = []
    lags = []
    for members in shapes.values():
        parts = np.array([_NUMBER.split(label) for label in members], dtype=object)
        places = range(1, parts.shape[1], 2)
        varying = [j for j in places if len(set(parts[:, j])) > 1] or places[-1:]
        if len(varying) != 1:
            continue
        place = varying[0]
        numbers = [_number(each) for each in parts[:, varying[0]]]
        head = "".join(parts[0, :place])
        tail = "".join(parts[0, place + 1 :])
        family = Family(f"{head}#{tail}", dict(zip(members, numbers, strict=True)))
        if len(set(numbers)) == len(numbers):
            unsigned = min(numbers) >= 0
            found.append(family)
            if unsigned and (word := _BEFORE.search(head)):
                leads.append((head[: word.start(1)], family))
            elif unsigned:
                word = _AFTER.search(head)
                lags.append((head[: word.start(1)] if word else head, family))
    for stem, back in leads:
        # "rel_m2" goes with "rel_0" and "rel_p1", and "lead2" with "lag0".
        later = [each for own, each in lags if own == stem and each.pattern[-1] == back.pattern[-1]]
        times = {label: time for each in later for label, time in each.times.items()}
        joined = {label: -time for label, time in back.times.items()} | times
        if later and len(set(joined.values())) == len(joined):
            pattern = ", ".join(each.pattern for each in (back, *later))
            found = [each for each in found if each not in (back, *later)]
            found.append(Family(pattern, joined, min(times.values())))
    return found


def _family_of(before: list[str], after: list[str]) -> Family | None:
    """Give the periods of labels that were listed, if they show any."""
    found = _families(before + after)
    if len(found) == 1 and len(found[0].times) == len(before + after):
        return found[0]
    sides = [_families(side) for side in (before, after)]
    if any(
        len(own) != 1 or len(own[0].times) < len(side)
        for own, side in zip(sides, (before, after), strict=True)
    ):
        return None
    # The two lists are worded differently, so the first counts back from treatment.
    (back,), (forward,) = sides
    if min(forward.times.values()) > max(back.times.values()):
        return Family("", back.times | forward.times)
    return Family("", {label: -abs(time) for label, time in back.times.items()} | forward.times)


def _choose(estimates: Estimates, named: list[str], reference: float | None) -> Family:
    """Find the one family of labels that is the event study."""
    if estimates.positional:
        raise InputError(
            "These estimates have no labels to read the periods from. Give their positions, as "
            "pre=range(3), post=range(3, 7), or pass a Series with the periods as its index."
        )
    errors = np.diag(estimates.cov)
    omitted = (np.nan_to_num(estimates.values) == 0) & (np.nan_to_num(errors) == 0)
    estimated = [label for label, zero in zip(estimates.labels, omitted, strict=True) if not zero]
    found = [each for each in _families(estimated) if len(each.times) > 1]
    # A main effect is a control beside its interaction.
    found = [
        each
        for each in found
        if set(named) & set(each.times)
        or not any(
            other.pattern.startswith(f"{each.pattern}:")
            or other.pattern.endswith(f":{each.pattern}")
            for other in found
        )
    ]
    numbers = {_number(each) for each in named if _NUMBER.fullmatch(each)}
    signs: list[Callable[[Family], bool]] = [
        lambda each: bool(set(named) & set(each.times)),
        lambda each: numbers <= {*each.times.values(), reference},
        lambda each: min(each.times.values()) < 0,
        lambda each: bool(re.search(r"(?<!:):(?!:)", each.pattern)),  # an interaction
        lambda each: (
            len(each.missing) == 1 if reference is None else reference not in each.times.values()
        ),
    ]
    for sign in signs:
        found = [each for each in found if sign(each)] or found
    if not found:
        if named:
            estimates.take(named)  # says which of them has no estimate
        raise InputError(
            f"No periods can be read from the labels {listing(estimates.labels, 8)}. {_ASK}"
        )
    if len(found) > 1:
        raise InputError(
            f"The periods could be those of {listing([each.pattern for each in found], 4)}. {_ASK}"
        )
    return found[0]


def _time(family: Family, given: str, estimates: Estimates, reference: float | None) -> float:
    """Give the period that a label or a number means."""
    if given in family.times:
        return family.times[given]
    if not _NUMBER.fullmatch(given) or _number(given) not in (*family.times.values(), reference):
        estimates.take([given])  # says what is wrong with a label that has no estimate
        raise InputError(f"{given!r} is not among the periods {listing(family.times, 12)}. {_ASK}")
    return _number(given)


def _reference(family: Family, given: float | None) -> float:
    if given is not None:
        if (label := family.label(given)) is not None:
            raise InputError(
                f"reference={label_text(given)} must be the period that the fit omits, but "
                f"{label!r} has an estimate. To say when treatment starts, use `post`."
            )
        return float(given)
    if len(missing := family.missing) == 1:
        return missing[0]
    times = sorted(family.times.values())
    if missing:
        raise InputError(
            f"The periods {span(missing, 12)} are all missing from the labels. Say which is the "
            "omitted one with `reference`, and keep equally spaced periods with `pre` and `post`."
        )
    raise InputError(
        f"The periods {span(times)} leave no room for a reference among them. If the fit omits "
        f"the first period, pass reference={label_text(times[0] - family.step)}, and the first "
        "treated one as `post`. If each early estimate is a change from the period before (a "
        "varying base), fit again with a universal base."
    )


def _around(
    family: Family,
    before: list[float],
    after: list[float],
    starts: bool,
    reference: float,
    stated: float | None,
) -> Periods:
    """Split the periods at the start of treatment, and re-base on the last one before it.

    `before` and `after` are the periods that were asked for, if any. With `starts`, the one in
    `after` is only the first.
    """
    times = sorted([*family.times.values(), reference])
    notes = []
    stated = family.start if stated is None else stated
    start = min(after) if after else stated
    if start is None:
        start = 0.0 if times[0] < 0 else np.nextafter(reference, np.inf)
        if start == reference:
            text = (
                "Treatment is taken to start at 0, which is also the reference period. Pass post=0 "
                "if that is right, or post=1 if period 0 is the last one before treatment."
            )
            notes.append(Note(text, warn=True))
    early = [each for each in times if each < start]
    late = [each for each in times if each >= start]
    if len(early) < 2 or not late:
        raise InputError(
            f"With the reference {label_text(reference)}, the periods {span(times)} leave "
            f"{'no early period' if late else 'no treated period'} to estimate. Give the first "
            "treated period as `post`."
        )
    base = early.pop()
    if before and max(before) >= start:
        raise InputError(
            f"pre holds the period {label_text(max(before))}, which is not before post."
        )
    if before:  # a list of the estimated periods leaves the reference out, yet means it too
        low = min(before) - family.step * (base in before)
        early = [each for each in early if each in before or (each == reference and each >= low)]
    if after and not starts:
        late = [each for each in late if each in after or (each == reference and each < max(after))]
    if base != reference:
        text = (
            f"The estimates are re-based from period {label_text(reference)} on period "
            f"{label_text(base)}, the last before treatment."
        )
        notes.append(Note(text))
    if not np.allclose(np.diff([*early, base, *late]), late[0] - base):
        notes.append(_uneven([*early, *late]))
    if family.pattern != "#":
        notes.append(Note(f"The periods are read from the labels {family.pattern}."))
    names = list(map(label_text, early)), label_text(base), list(map(label_text, late))
    labels = [[family.label(each) for each in side] for side in (early, late)]
    return Periods(labels[0], labels[1], family.label(base), names, notes)


def _as_listed(
    before: list[str], after: list[str], family: Family | None, notes: list[Note]
) -> Periods:
    """Take the labels in the order given, with the reference between the two lists."""
    if family is None:
        return Periods(before, after, None, (before, "", after), notes)
    early, late = ([family.times[each] for each in side] for side in (before, after))
    between = "" if notes else label_text((early[-1] + late[0]) / 2)
    names = list(map(label_text, early)), between, list(map(label_text, late))
    return Periods(before, after, None, names, notes)


def _check(before: list[str], after: list[str], family: Family | None) -> list[Note]:
    """Warn unless the periods rise in equal steps, with one reference between the two lists."""
    if family is None:
        return []
    times = [family.times[each] for each in before + after]
    steps = np.diff(times)
    gap = steps[len(before) - 1]
    steps = np.delete(steps, len(before) - 1)
    usual = steps[0] if len(steps) else min(gap, 1.0) if gap < 2 else gap / 2
    if (steps < 0).any() or gap <= 0:
        text = (
            f"The periods {listing(before + after, 40)} seem to run backwards: they do not rise in "
            "equal steps. They are taken as listed, so put pre and post in order of time, with "
            "the earliest first."
        )
    elif not np.allclose(steps / usual, 1) or not np.isclose(gap / usual, [1, 2]).any():
        return [_uneven(times)]
    elif np.isclose(gap / usual, 1):
        text = (
            f"The periods {span(times)} leave no room for the one reference period between pre "
            "and post, yet the restriction takes it to be there. If the fit omits another period, "
            f"as the first, name it: reference={label_text(times[0] - usual)}. If each early "
            "estimate is a change from the period before (a varying base), fit again with a "
            "universal base."
        )
    else:
        return []
    return [Note(text, warn=True)]


def _uneven(times: list[float]) -> Note:
    text = (
        f"The periods {span(times, 40)} do not rise in equal steps, with one reference period "
        "between pre and post. The restriction takes them as if they did."
    )
    return Note(text, warn=True)


def span(times: Sequence[float | str], listed: int = 0) -> str:
    """Write some periods as a list, or as "first to last" if there are more than `listed`."""
    names = [label_text(each) for each in times]
    return ", ".join(names) if len(names) <= max(listed, 2) else f"{names[0]} to {names[-1]}"
