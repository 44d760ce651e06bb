"""The outcome of one test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ..numerics.base import Array
from ..support.habits import no_member

# The hypothesis of the specification test, in words.
SPECIFICATION = "some parameter value satisfies the model"


class Behind(NamedTuple):
    """The functions that compute a test's `theta` and `draws` when they are first read."""

    theta: Callable[[], pd.Series | None] = lambda: None
    draws: Callable[[], Array | None] = lambda: None


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        The test statistic. It is infinite if the hypothesis contradicts a bound, a constraint or
        an exact restriction.
    critical_value : float
        The test rejects exactly when the statistic exceeds this.
    pvalue : float
        The smallest level at which the test rejects.
    reject : bool
        Whether ``pvalue <= alpha``.
    df : int or None
        The degrees of freedom, for the methods that have them.
    alpha : float
        The level.
    hypothesis : str
        What was tested.
    method : str
        How it was tested.
    notes : tuple of str
        What a reader should know, such as that the test was obtained by projection.
    """

    statistic: float
    critical_value: float
    pvalue: float
    reject: bool
    df: int | None
    alpha: float
    hypothesis: str
    method: str
    notes: tuple[str, ...] = ()

    @cached_property
    def theta(self) -> pd.Series | None:
        """The parameter vector in the null that decides the test, such as its minimiser.

        It is None where the model has no whole vector, as under ``estimand="best_linear"``, for a
        null that the bounds rule out, and in a loaded result.
        """
        return behind(self).theta()

    @cached_property
    def draws(self) -> Array | None:
        """The simulated statistics whose quantile is the critical value.

        The method's page says which quantile. They are None for a test that draws nothing, and in a
        loaded result.
        """
        return behind(self).draws()

    def __getattr__(self, name: str) -> Any:
        raise no_member(self, name, "test")

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the fit, which holds the data."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df {self.df}"
        return "\n".join(
            [
                f"{self.method} test of: {self.hypothesis}",
                f"Statistic {self.statistic:.4f}, critical value {self.critical_value:.4f}{df}, "
                f"p-value {self.pvalue:.4f}",
                f"{'Rejected' if self.reject else 'Not rejected'} at the {100 * self.alpha:g}% "
                f"level.",
                *(f"{note}." for note in self.notes),
            ]
        )


def behind(test: HypothesisTest) -> Behind:
    """Give the functions that compute a test's `theta` and `draws`.

    They are not a field of the dataclass, so that files and comparisons leave them out.
    """
    return vars(test).get("_behind", Behind())


def changed(test: HypothesisTest, source: Behind | None = None, **changes: Any) -> HypothesisTest:
    """Copy a test with some fields changed. It keeps its `Behind`, unless `source` replaces it."""
    other = replace(test, **changes)
    vars(other)["_behind"] = source or behind(test)
    return other
