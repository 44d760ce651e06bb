"""A function of the parameters that is NaN at values that the test accepts.

A search passes over such values. Its interval then describes only a part of the confidence set, and
an empty one says nothing against the model.
"""

from dataclasses import replace

import numpy as np

from ..exceptions import InputError
from ..numerics.base import Array
from ..numerics.budget import while_calls_last
from ..numerics.space import ParameterFunction
from ..support.notes import Note
from .answers import ConfidenceSet
from .base import Method, Question, test_anywhere

_MOST_KEPT = 2_000  # undefined points are no longer recorded once there are so many
_MOST_TESTED = 20  # how many of them are tested, the nearest to the best fit first
# The warning for a function that is NaN on a part of the confidence set.
_PARTLY = Note(
    "The function is NaN at some parameter values that the test accepts, so its interval leaves "
    "those out",
    warn=True,
)


class Undefined:
    """Watches a search for the points at which its `target` is NaN."""

    def __init__(self, target: ParameterFunction) -> None:
        self._function = target.function
        self._points: list[Array] = []
        self.target = target if target.function is None else replace(target, function=self._watch)

    def _watch(self, points: Array) -> Array:
        assert self._function is not None
        values = self._function(points)
        if len(self._points) < _MOST_KEPT:
            self._points.extend(points[np.isnan(values)])
        return values

    def checked(self, interval: ConfidenceSet, method: Method, question: Question) -> ConfidenceSet:
        """Warn if the test accepts any of those points. Refuse if it accepts no others."""
        if self._function is None:
            return interval
        centre = method.estimate.centre[None]
        with np.errstate(all="ignore"):
            self._watch(centre)
        if not self._points:
            return interval
        points = np.array(self._points)
        distances = np.linalg.norm((points - centre) @ method.estimate.scaling.inverse.T, axis=1)
        nearest = points[np.argsort(distances, kind="stable")[:_MOST_TESTED]]
        is_accepted = False
        with while_calls_last():
            pvalues = test_anywhere(method, nearest, question).pvalue
            is_accepted = bool((pvalues > question.alpha).any())
        if not is_accepted:
            return interval
        if interval.pieces:
            return interval.noting(_PARTLY)
        values = zip(method.settings.names, nearest[0], strict=True)
        raise InputError(
            "The function whose interval is asked for is NaN at the parameter values that the test "
            f"accepts, such as {', '.join(f'{name}={value:.6g}' for name, value in values)}."
        )
