"""The periods that labels show.

Labels that differ in one number or date alone form a family, such as ``treated:C(year)[T.2004]``,
and that is the period. In a pair of families such as ``lead2`` and ``lag0``, the first counts back.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...fits import Timeline
from ...support.labels import label_text
from .scales import DATE, NUMBER, Ranks, Scale, scale_of

_PERIOD = re.compile(f"({DATE}|{NUMBER})")
_BEFORE = re.compile(r"(?i)(?:^|[\W_]|\bt)(leads?|pre|placebo|before|minus|neg|f|m)[\W_]*$")
_AFTER = re.compile(r"(?i)(?:^|[\W_]|\bt)(lags?|post|effect|after|plus|pos|tau|l|p)[\W_]*$")
_EITHER_WAY = ("lead", "leads", "f")  # some programs count these forward, and their lags back
_MOST_MISSING = 10  # periods that are listed in one gap


@dataclass(frozen=True)
class Family:
    """Labels with the time of each.

    Attributes
    ----------
    pattern : str
        The labels, with # in place of the period.
    start : float, optional
        The first time that the labels' words, or the fit, call treated.
    leads : tuple of str
        The labels with a word such as "lead", which are read as counting back but may not be.
    """

    pattern: str
    times: dict[str, float]
    scale: Scale = Scale()
    start: float | None = None
    leads: tuple[str, ...] = ()

    def label(self, time: float) -> str | None:
        """Find a period's label."""
        return next((label for label, each in self.times.items() if each == time), None)

    def time(self, text: str) -> float | None:
        """Give the time that a label, a number or a date means."""
        return self.times.get(text, self.scale.time(text))

    def names(self, times: Sequence[float]) -> list[str]:
        """Write some times."""
        return [self.scale.name(time) for time in times]

    @property
    def step(self) -> float:
        """The distance between two periods in a row."""
        steps = np.diff(sorted(self.times.values()))
        return 1.0 if len(steps) == 1 and steps[0] == 2 else float(steps.min())

    @property
    def missing(self) -> list[float]:
        """The periods that are omitted between the first and the last."""
        step = self.step
        return [
            round(low + step * j, 9)
            for low, high in pairwise(sorted(self.times.values()))
            for j in range(1, min(round((high - low) / step), _MOST_MISSING + 1))
        ]

    @property
    def has_usual_leads(self) -> bool:
        """Whether it is clear that the leads come first: the lags start at 0, and go on to 1."""
        lags = {time for label, time in self.times.items() if label not in self.leads}
        return not self.leads or lags == {0} or {0, 1} <= lags

    @property
    def has_leads_last(self) -> bool:
        """Whether the leads start at 0 and go on to 1, while the lags omit 1, as a reference."""
        leads = {-self.times[label] for label in self.leads}
        return {0, 1} <= leads and 1 not in self.times.values()

    def reversed(self) -> Family:
        """Count the lags back, and the leads forward."""
        times = {label: 0.0 - time for label, time in self.times.items()}
        return replace(self, times=times, start=min(times[label] for label in self.leads), leads=())


def family_of_fit(timeline: Timeline, labels: Sequence[str]) -> Family:
    """Take the periods as the fit states them."""
    names = [label_text(period) for period in timeline.periods]
    scale = scale_of(names) or Ranks(names)
    times = {name: scale.time(name) or 0.0 for name in names}
    start = min((times[label_text(period)] for period in timeline.treated), default=None)
    return Family("#", {label: times[label] for label in labels}, scale, start)


def families(labels: Sequence[str]) -> list[Family]:
    """Group labels that differ in one period. Those that count back join the later ones."""
    shapes: dict[tuple[str, ...], list[str]] = {}
    for label in labels:
        shapes.setdefault(tuple(_PERIOD.split(label)[::2]), []).append(label)
    single = [family for members in shapes.values() if (family := _family(members))]
    joined = list(single)
    for early in single:
        stem, word = _stem_and_word(early, _BEFORE)
        if not word:
            continue
        # "rel_m2" goes with "rel_0" and "rel_p1", and "lead2" with "lag0".
        later = [
            family
            for family in single
            if min(family.times.values()) >= 0
            and not _stem_and_word(family, _BEFORE)[1]
            and _stem_and_word(family, _AFTER)[0] == stem
            and family.pattern[-1] == early.pattern[-1]
        ]
        forward = {label: time for family in later for label, time in family.times.items()}
        times = {label: 0.0 - time for label, time in early.times.items()} | forward
        if later and len(set(times.values())) == len(times):
            pattern = ", ".join(family.pattern for family in (early, *later))
            leads = tuple(early.times) if word in _EITHER_WAY else ()
            joined = [family for family in joined if family not in (early, *later)]
            joined.append(Family(pattern, times, start=min(forward.values()), leads=leads))
    return joined


def _family(members: list[str]) -> Family | None:
    """Read labels of one shape, if they differ in one place alone."""
    parts = np.array([_PERIOD.split(label) for label in members], dtype=object)
    places = range(1, parts.shape[1], 2)
    varying = [j for j in places if len(set(parts[:, j])) > 1] or places[-1:]
    if len(varying) != 1:
        return None
    texts = list(parts[:, varying[0]])
    head = "".join(parts[0, : varying[0]])
    tail = "".join(parts[0, varying[0] + 1 :])
    if re.search(r"[^\W\d]{2}$", head) and all(text.startswith("-") for text in texts):
        head += "-"  # the hyphen of "year-2004" or "lead-2" is no minus sign
        texts = [text[1:] for text in texts]
    if (scale := scale_of(texts)) is None:
        return None
    times = [scale.time(text) or 0.0 for text in texts]
    if len(set(times)) < len(times):
        return None
    return Family(f"{head}#{tail}", dict(zip(members, times, strict=True)), scale)


def _stem_and_word(family: Family, words: re.Pattern[str]) -> tuple[str, str]:
    """Split what stands before an unsigned number into a stem and one of the `words`, if any."""
    head = family.pattern.partition("#")[0]
    match = words.search(head)
    if match is None or min(family.times.values()) < 0 or type(family.scale) is not Scale:
        return head, ""
    return head[: match.start(1)], match[1].lower()


def counts_one_way(family: Family) -> bool:
    """Say whether a family has a word such as "pre" or "lag", and no partner on the other side."""
    word = _stem_and_word(family, _BEFORE)[1] or _stem_and_word(family, _AFTER)[1]
    return family.start is None and word.startswith(("lead", "lag", "pre", "placebo", "before"))


def family_of_lists(before: list[str], after: list[str]) -> Family | None:
    """Give the periods of labels that were listed, if they show any."""
    whole = families(before + after)
    if len(whole) == 1 and len(whole[0].times) == len(before + after):
        (family,) = whole
        lags_first = not family.has_usual_leads and not set(before) & set(family.leads)
        return family.reversed() if lags_first else family
    early = families(before)
    late = families(after)
    if [len(family.times) for family in early + late] != [len(before), len(after)]:
        return None
    if not early or not late or early[0].scale != late[0].scale:
        return None
    if min(late[0].times.values()) > max(early[0].times.values()):
        return Family("", early[0].times | late[0].times, early[0].scale)
    if type(early[0].scale) is not Scale:
        return None
    # The two lists are worded differently, so the first counts back from treatment.
    backwards = {label: -abs(time) for label, time in early[0].times.items()}
    return Family("", backwards | late[0].times)
