"""One endpoint of a confidence set, and one attempt to reach it.

An attempt maximises ``sign * target`` subject to the statistic's root being at most a *level*. The
critical value depends on the point, so the level is adjusted until the two agree.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.base import Array
from ...numerics.search.trust_region import Search


@dataclass(eq=False)
class End:
    """The farthest accepted point in one direction, within one part of the set.

    A *height* is ``sign * target``, so that both ends are maxima.
    """

    target: int  # the function's position
    sign: float  # -1 for a lower end, and 1 for an upper one
    part: int  # a label of the connected part of the set
    limit: float  # the greatest height in the parameter space
    endless: float  # an accepted height beyond this stands for infinity
    height: float = -np.inf
    point: Array | None = None
    critical: float = np.nan  # the root of the critical value at `point`
    has_own_point: bool = False  # one of this end's own attempts was accepted
    is_improving: bool = False  # its search stopped before it had converged

    @property
    def is_open(self) -> bool:
        """Whether the end could still move outwards."""
        return self.height < min(self.limit, self.endless)

    @property
    def value(self) -> float:
        """The endpoint, as a value of the function."""
        return self.sign * (np.inf if self.height > self.endless else self.height)


class Attempt:
    """A search for an end, with the levels at which it was last accepted and rejected."""

    def __init__(self, end: End, search: Search) -> None:
        self.end = end
        self.search = search
        self.critical = np.nan
        self._accepted = 0.0
        self._rejected = np.inf

    @property
    def is_accepted(self) -> bool:
        """Whether the search's statistic is at most the last critical value."""
        return self.search.size <= self.critical

    def adjust(self, size: float, critical: float, accuracy: float, is_rough: bool) -> bool:
        """Set the next level from the test at the search's point, and say whether to go on.

        `size` and `critical` are the roots of the statistic and the critical value there. After a
        run that `is_rough`, with a loose tolerance, the search always goes on.
        """
        search = self.search
        is_steady = abs(critical - self.critical) < accuracy
        self.critical = critical
        room = critical - size
        if is_rough and critical < accuracy:  # no moment binds yet
            return True
        if not is_rough and self._is_finished(room, accuracy):
            return False
        level = search.size + np.clip(room, -1e3, 1 + size) - accuracy / 2
        if is_rough or is_steady or search.is_improving:
            if room < 0:
                level = min(level, search.level - accuracy / 2)
        else:
            # The critical value has moved, and may jump back. So bisect.
            if room >= 0:
                self._accepted = search.level
            else:
                self._rejected = search.level
            if abs(self._rejected - self._accepted) < accuracy:
                return False
            if not self._accepted < level < self._rejected:
                lowest = max(self._accepted, min(self._rejected, size) - 0.5)
                level = (lowest + min(self._rejected, lowest + 1)) / 2
        search.level = max(level, accuracy / 100)
        search.radius = max(search.radius, min(4 * abs(room), 2.0), 0.3)
        return True

    def _is_finished(self, room: float, accuracy: float) -> bool:
        """Say whether the test just accepts, or else another level would not move the search."""
        search = self.search
        if search.is_improving:
            return False
        if room >= 0:
            return room < accuracy or search.size < search.level - accuracy
        return search.size > search.level + accuracy and room < -accuracy / 10
