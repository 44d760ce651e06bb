"""What a method returns: a batch of tests, or a confidence set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..numerics.base import Array
from ..numerics.search.projection import ProjectedRange
from ..support.notes import Note

TIE = 1e-9  # a statistic must exceed its critical value by more than this to reject


@dataclass(frozen=True)
class TestBatch:
    """The outcomes of several tests. Each array has the shape (tests,).

    `df` is NaN where the method has no degrees of freedom.
    """

    statistic: Array
    critical_value: Array
    pvalue: Array
    df: Array
    notes: tuple[Note, ...] = ()
    searched: bool = False  # the test rests on a search, which hints may help
    points: Array | None = None  # (tests, parameters) that decide the tests, where they are known
    draws: Array | None = None  # of a single test, if its question asked for them
    label: str = ""  # the test's name, if it is not the method's own

    @classmethod
    def impossible(cls, count: int = 1) -> TestBatch:
        """Reject hypotheses that contradict the bounds or constraints."""
        return cls(np.full(count, np.inf), np.zeros(count), np.zeros(count), np.full(count, np.nan))

    @classmethod
    def join(cls, parts: Sequence[TestBatch]) -> TestBatch:
        """Concatenate batches, keeping each note once."""
        arrays = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("statistic", "critical_value", "pvalue", "df")
        )
        statistic, critical_value, pvalue, df = arrays
        points = [part.points for part in parts if part.points is not None]
        return cls(
            statistic,
            critical_value,
            pvalue,
            df,
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            points=np.vstack(points) if len(points) == len(parts) else None,
        )

    @classmethod
    def decide(
        cls, statistic: Array, critical: Array, pvalue: Array, alpha: float, df: Array | None = None
    ) -> TestBatch:
        """Build a batch in which the p-value and the critical value give the same decision.

        Rounding could otherwise put a statistic above its critical value while its p-value is above
        alpha.
        """
        tie = (statistic > critical) & (statistic <= critical + TIE)
        critical = np.where(tie, statistic, critical)
        pvalue = np.where(
            statistic > critical,
            np.minimum(pvalue, alpha),
            np.clip(pvalue, np.nextafter(alpha, 1), 1.0),
        )
        return cls(
            statistic, critical, pvalue, np.full(len(statistic), np.nan) if df is None else df
        )

    def by(self, label: str) -> TestBatch:
        """Return a copy that names its test."""
        return replace(self, label=label)

    def against(self, critical: float, alpha: float) -> TestBatch:
        """Decide a single test again, with another critical value."""
        moved = self.decide(self.statistic, np.array([critical]), self.pvalue, alpha)
        return replace(self, critical_value=moved.critical_value, pvalue=moved.pvalue)

    def take(self, index: Array | list[int]) -> TestBatch:
        """Pick some of the tests."""
        return TestBatch(
            self.statistic[index],
            self.critical_value[index],
            self.pvalue[index],
            self.df[index],
            self.notes,
            points=None if self.points is None else self.points[index],
        )

    def at(self, points: Array | None) -> TestBatch:
        """Return a copy that knows the parameter vectors which decide the tests."""
        return replace(self, points=points)

    def noting(self, *notes: Note) -> TestBatch:
        """Return a copy with further notes."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of one function of the parameters that are not rejected, as disjoint intervals."""

    pieces: list[tuple[float, float]]
    notes: tuple[Note, ...] = ()  # the summary names the parameters that each applies to
    image: ProjectedRange | None = field(default=None, repr=False)  # what a search found on the way
    critical_roots: tuple[float, float] | None = None  # of the critical values at the outer ends

    def noting(self, *notes: Note) -> ConfidenceSet:
        """Return a copy with further notes."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))

    def accepted_near(self, value: float) -> Array | None:
        """Give accepted vectors at which the function is near a value, if any are known."""
        if self.image is None:
            return None
        return self.image.accepted[np.argsort(np.abs(self.image.values - value), kind="stable")[:6]]
