"""An event study's periods, split at the start of treatment.

What the user states comes first, then what the fit states, and then what the labels show.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from ...exceptions import InputError, listing
from ...numerics.base import Array
from ...support.labels import label_text
from ...support.notes import Note
from ..estimates import Estimates
from .choice import (
    ASK,
    check_dropped,
    check_has_reference,
    check_period_zero,
    choose_family,
    omitted_level,
    settle_direction,
    without_number,
)
from .families import Family, families, family_of_fit, family_of_lists
from .scales import Scale, scale_of

_UNCHECKED = Note(
    "This kind of fit is not known, so it is not checked that every estimate is a change from one "
    "reference period. Those of two-stage and imputation estimators are not, and give wrong "
    "intervals. If yours are, say so by naming that period as `reference`.",
    warn=True,
)
_VARYING_BASE = (
    "If each early estimate is a change from the period before (a varying base), fit again with a "
    "universal base."
)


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
    scale: Scale = Scale()

    @property
    def labels(self) -> list[str]:
        """The labels of the estimates that are used."""
        return [each for each in (*self.before, self.base, *self.after) if each is not None]

    @property
    def rebasing(self) -> Array:
        """The matrix (periods, labels) that gives each period's change from the base."""
        picks = np.array(
            [[each == label for label in self.labels] for each in (*self.before, *self.after)]
        )
        return picks - 1.0 * np.array([label == self.base for label in self.labels])

    def place_after(self, period: Any) -> int | None:
        """Find a treated period by its label, its number or its date."""
        text = label_text(period)
        time = self.scale.time(text)
        names = self.names[2]
        if text in self.after:
            return self.after.index(text)
        name = text if text in names or time is None else self.scale.name(time)
        return names.index(name) if name in names else None


def read_periods(estimates: Estimates, pre: Any, post: Any, reference: Any) -> Periods:
    """Read the arguments `pre`, `post` and `reference`, and fill in those that are None."""
    timeline = estimates.fitted.timeline
    periods = _by_counts(estimates, pre, post) or _by_labels(estimates, pre, post, reference)
    if timeline.is_checked or reference is not None:
        return periods
    return replace(periods, notes=[*periods.notes, _UNCHECKED])


def _by_counts(estimates: Estimates, pre: Any, post: Any) -> Periods | None:
    """Read two whole numbers that add up to the number of estimates, which have no labels."""
    labels = estimates.labels
    if not (isinstance(pre, Integral) and isinstance(post, Integral) and estimates.positional):
        return None
    if pre + post != len(labels) or min(int(pre), int(post)) <= 0:
        return None
    text = (
        f"pre={pre} and post={post} could be counts or positions, and are read as counts. "
        f"Write pre=range({pre}), post=range({pre}, {pre + post}) for that, or put each "
        "position in a list."
    )
    periods = _as_listed(labels[: int(pre)], labels[int(pre) :], None)
    return replace(periods, notes=[Note(text, warn=True)])


def _by_labels(estimates: Estimates, pre: Any, post: Any, reference: Any) -> Periods:
    labels = estimates.labels
    timeline = estimates.fitted.timeline
    before = _listed("pre", pre, labels)
    after = _listed("post", post, labels)
    named = before + after
    if repeated := [each for each in dict.fromkeys(named) if named.count(each) > 1]:
        raise InputError(f"pre and post name {listing(repeated)} more than once.")
    omitted = None if reference is None else label_text(reference)
    # Two lists need no reading, if the reference lies between them.
    both_listed = bool(before and after) and omitted is None
    if both_listed and set(named) <= set(labels) and not _states_reference(estimates, named):
        family = None if estimates.positional else family_of_lists(before, after)
        return _as_listed(before, after, family)

    if timeline.periods:
        family = family_of_fit(timeline, labels)
        notes: list[Note] = []
        of_fit = family.scale.time(label_text(timeline.reference))
    else:
        family, notes = choose_family(estimates, named, omitted)
        family, doubts = settle_direction(family, before, after)
        notes += doubts
        check_has_reference(family, estimates.fitted.levels)
        of_fit = omitted_level(family, estimates.fitted.levels)
    stated = _stated_reference(family, omitted, of_fit)
    early = [_time(family, each, estimates, stated) for each in before]
    late = [_time(family, each, estimates, stated) for each in after]
    if both_listed and not _lies_outside(stated, early, late):
        before = [family.label(time) or family.scale.name(time) for time in early]
        after = [family.label(time) or family.scale.name(time) for time in late]
        return _as_listed(before, after, family, notes)

    if not (before and after):
        notes += check_period_zero(family, labels, stated)
    if stated is None:
        stated = _only_missing(family, labels)
    notes += check_dropped(family, estimates.fitted.dropped, stated)
    notes += _against_the_fit(family, late) if timeline.treated else []
    only_first = bool(after) and not before and not _is_list(post)
    if not late and timeline.treated:
        late = [family.time(label_text(period)) or 0.0 for period in timeline.treated]
    return _around(family, early, late, only_first, stated, notes)


def _states_reference(estimates: Estimates, named: list[str]) -> bool:
    """Say whether the fit shows which period it omits among the labels that are `named`."""
    fitted = estimates.fitted
    holding = [family for family in families(estimates.labels) if set(named) <= set(family.times)]
    by_levels = any(omitted_level(family, fitted.levels) is not None for family in holding)
    return by_levels or fitted.timeline.reference is not None


def _lies_outside(reference: float | None, early: list[float], late: list[float]) -> bool:
    """Say whether two lists are in order of time, yet the reference is not between them."""
    if reference is None or max(early) > min(late):
        return False
    return not max(early) < reference < min(late)


def _is_list(given: Any) -> bool:
    return isinstance(given, slice) or (np.iterable(given) and not isinstance(given, str))


def _listed(name: str, given: Any, labels: list[str]) -> list[str]:
    """Give the texts in `pre` or `post`, which are none if it is None."""
    if given is None:
        return []
    if isinstance(given, slice):
        if not all(isinstance(end, Integral | None) for end in (given.start, given.stop)):
            raise InputError(f"A slice in {name} counts positions, so {given!r} cannot be read.")
        texts = labels[given]
    else:
        texts = [label_text(each) for each in (given if _is_list(given) else [given])]
    if not texts:
        raise InputError(
            "An event study needs at least 1 in pre and 1 in post, beside the reference."
        )
    return texts


def _time(family: Family, given: str, estimates: Estimates, reference: float | None) -> float:
    """Give the time that a label, a number or a date in `pre` or `post` means."""
    time = family.time(given)
    if time is None or time not in (*family.times.values(), reference):
        estimates.take([given])  # says what is wrong with a label that has no estimate
        raise InputError(f"{given!r} is not among the periods {listing(family.times, 12)}. {ASK}")
    return time


def _stated_reference(family: Family, given: str | None, known: float | None) -> float | None:
    """Give the time of the reference period that the user or the fit states."""
    if given is None:
        return known
    if (time := family.scale.time(given)) is None:
        example = family.scale.name(min(family.times.values()))
        raise InputError(
            f"reference must be the omitted period's number or date, in the style of {example}, "
            f"not {given!r}."
        )
    if (label := family.label(time)) is not None:
        raise InputError(
            f"reference={given} must be the period that the fit omits, but {label!r} has an "
            "estimate. To say when treatment starts, use `post`."
        )
    if known is not None and time != known:
        raise InputError(f"reference={given}, but the fit omits {family.scale.name(known)}.")
    return time


def _only_missing(family: Family, labels: list[str]) -> float:
    """Take the one period that is missing between the labels as the reference."""
    if len(missing := family.missing) == 1:
        return missing[0]
    if missing:
        unplaced = without_number(family, labels)
        hint = f" Labels with no number, as {listing(unplaced, 4)}, must be listed there too."
        raise InputError(
            f"The periods {span(family.names(missing), 12)} are all missing from the labels. Say "
            "which is the omitted one with `reference`, and keep equally spaced periods with "
            f"`pre` and `post`.{hint if unplaced else ''}"
        )
    times = sorted(family.times.values())
    raise InputError(
        f"The periods {span(family.names(times))} leave no room for a reference among them. If "
        f"the fit omits the first period, pass reference={_as_argument(family, times[0])}, and "
        f"the first treated one as `post`. {_VARYING_BASE}"
    )


def _as_argument(family: Family, first: float, step: float | None = None) -> str:
    """Write the period before the first, as it is to be typed."""
    name = family.scale.name(first - (step or family.step))
    return name if type(scale_of([name])) is Scale else repr(name)


def _against_the_fit(family: Family, late: list[float]) -> list[Note]:
    """Warn if `post` starts later than the fit's own treated periods."""
    if not late or family.start is None or min(late) <= family.start:
        return []
    stated, given = family.names([family.start, min(late)])
    text = (
        f"The fit states that treatment starts at {stated}, but post starts at {given}, so treated "
        "periods count as untreated. To choose a later effect, use `target`."
    )
    return [Note(text, warn=True)]


def _around(
    family: Family,
    before: list[float],
    after: list[float],
    only_first: bool,
    reference: float,
    notes: list[Note],
) -> Periods:
    """Split the periods at the start of treatment, and re-base on the last one before it.

    `before` and `after` are the times that were asked for, if any. With `only_first`, the one in
    `after` is only the first.
    """
    times = sorted([*family.times.values(), reference])
    name = family.scale.name
    start = min(after) if after else family.start
    if start is None:
        in_event_time = times[0] < 0 and type(family.scale) is Scale
        start = 0.0 if in_event_time else np.nextafter(reference, np.inf)
        if start == reference:
            text = (
                "Treatment is taken to start at 0, which is also the reference period. Pass post=0 "
                "if that is right, or post=1 if period 0 is the last one before treatment."
            )
            notes.append(Note(text, warn=True))
    early = [time for time in times if time < start]
    late = [time for time in times if time >= start]
    if len(early) < 2 or not late:
        raise InputError(
            f"With the reference {name(reference)}, the periods {span(family.names(times))} leave "
            f"{'no early period' if late else 'no treated period'} to estimate. Give the first "
            "treated period as `post`."
        )
    base = early.pop()
    if before and max(before) >= start:
        raise InputError(f"pre holds the period {name(max(before))}, which is not before post.")

    # A list of the estimated periods leaves the reference out, yet means it too.
    if before:
        first = min(before) - (family.step if base in before else 0)
        early = [time for time in early if time in before or first <= time == reference]
    if after and not only_first:
        late = [time for time in late if time in after or max(after) > time == reference]
    if not early:
        raise InputError(f"pre needs a period before {name(base)}, the last before treatment.")

    if base != reference:
        text = (
            f"The estimates are re-based from period {name(reference)} on period {name(base)}, "
            "the last before treatment."
        )
        notes.append(Note(text))
    if not np.allclose(np.diff([*early, base, *late]), late[0] - base):
        notes.append(_uneven(family.names([*early, *late])))
    if family.pattern != "#":
        notes.append(Note(f"The periods are read from the labels {family.pattern}."))
    return Periods(
        [family.label(time) for time in early],
        [family.label(time) for time in late],
        family.label(base),
        (family.names(early), name(base), family.names(late)),
        notes,
        family.scale,
    )


def _as_listed(
    before: list[str], after: list[str], family: Family | None, notes: Sequence[Note] = ()
) -> Periods:
    """Take the labels in the order given, with the reference between the two lists."""
    if family is None:
        return Periods(before, after, None, (before, "", after))
    early = [family.times[label] for label in before]
    late = [family.times[label] for label in after]
    faults = _check_steps(before + after, early, late, family)
    between = "" if faults else family.scale.name((early[-1] + late[0]) / 2)
    names = family.names(early), between, family.names(late)
    return Periods(before, after, None, names, [*notes, *faults], family.scale)


def _check_steps(
    labels: list[str], early: list[float], late: list[float], family: Family
) -> list[Note]:
    """Warn unless the periods rise in equal steps, with one reference between the two lists."""
    names = family.names(early + late)
    steps = np.append(np.diff(early), np.diff(late))
    gap = late[0] - early[-1]
    if (steps < 0).any() or gap <= 0:
        text = (
            f"The periods {listing(labels, 40)} seem to run backwards: they do not rise in equal "
            "steps. They are taken as listed, so put pre and post in order of time, with the "
            "earliest first."
        )
        return [Note(text, warn=True)]
    usual = steps[0] if len(steps) else min(gap, 1.0) if gap < 2 else gap / 2
    if not np.allclose(steps / usual, 1) or not np.isclose(gap / usual, [1, 2]).any():
        return [_uneven(names)]
    if np.isclose(gap / usual, 2):
        return []
    text = (
        f"The periods {span(names)} leave no room for the one reference period between pre and "
        "post, yet the restriction takes it to be there. If the fit omits another period, as the "
        f"first, name it: reference={_as_argument(family, early[0], usual)}. {_VARYING_BASE}"
    )
    return [Note(text, warn=True)]


def _uneven(names: list[str]) -> Note:
    text = (
        f"The periods {span(names, 40)} do not rise in equal steps, with one reference period "
        "between pre and post. The restriction takes them as if they did."
    )
    return Note(text, warn=True)


def span(names: Sequence[str], listed: int = 0) -> str:
    """Write some periods as a list, or as "first to last" if there are more than `listed`."""
    return ", ".join(names) if len(names) <= max(listed, 2) else f"{names[0]} to {names[-1]}"
