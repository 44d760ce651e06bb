"""A profiled test as the trust-region search sees it.

An end's point minimises the statistic among those with the same value of the function. So it is the
minimiser that the test of that value would find, and the test's own draws give the critical value.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ..numerics.base import Array
from ..numerics.search.trust_region import Search
from ..numerics.space import ParameterFunction, Scaling
from .base import Question
from .least import search_minimum
from .profile import ProfiledTest
from .search.critical import CriticalValue

_BEYOND = 0.2  # standard errors: about the most that one more inequality adds to a critical value
_RADIUS = 5.0  # the longest first step of a detour, in search units
_SAFETY = 1e-6  # raises the statistic's root by this share, so that an end stays accepted


class ProfiledCriticalValue(CriticalValue):
    """The critical value of the test that a function has its value at a point."""

    is_joint = False
    lucky = False

    def __init__(self, method: ProfiledTest, question: Question) -> None:
        statistic = method.statistic
        least = method.misfit.least if question.recenter else 0.0
        least = max(least, float(statistic.at(method.problem.centre[None])[0]))
        level = np.hypot(0.5 - scipy.special.ndtri(question.alpha / 2), np.sqrt(least))
        super().__init__(statistic.source, statistic.size, float(level))
        self._method = method
        self._question = question

    def compare(self, points: Array, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        """Give the statistic and the critical value at each point."""
        statistics = self._method.statistic.at(points)
        critical = list(map(self._critical, points, targets, statistics))
        return np.sqrt(statistics) * (1 + _SAFETY), np.sqrt(np.maximum(critical, 0))

    def _critical(self, point: Array, target: ParameterFunction, value: float) -> float:
        """Give the critical value at a point, on the scale of its statistic `value`."""
        method = self._method
        if not np.isfinite(height := float(target(point[None])[0])):
            return 0.0
        null = [target.equals(height)]
        question = self._question.about(null)
        statistic, draws = method.profiled_draws(method.minimum_at(point, null), question)
        critical = draws.settled_quantile(question.alpha)
        if recentring := method.recentring(question):
            allowed = recentring.allowed(np.array(critical), question.alpha)
            critical = recentring.misfit.least + float(allowed)
        return critical + value - statistic  # a method may have recentred the statistic itself

    def detour(self, search: Search, scaling: Scaling) -> Search | None:
        """Look a little beyond an end, if an inequality starts to count there."""
        if (floor := self._method.counts_from) is None or search.target is None:
            return None
        branch = search.branch(self.measure, search.size + _BEYOND, _RADIUS)
        if (step := branch.plan()) is None:
            return None
        t = search.model.reading.t
        joins = (t < floor) & (t + search.model.slopes @ step.move > floor)
        return branch if (joins & ~self.measure.equality).any() else None

    def accepted_point(
        self, scaling: Scaling, seeds: Array, target: ParameterFunction
    ) -> Array | None:
        """Give the statistic's minimiser where a function is held, if the test accepts it."""
        points, values, _ = search_minimum(self._method.statistic, scaling, seeds)
        if not len(points):
            return None
        best = points[[values.argmin()]]
        size, critical = self.compare(best, [target])
        return best[0] if size[0] <= critical[0] else None
