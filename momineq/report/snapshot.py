"""What is saved of a fit. See `storage` before changing a field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .hypothesis_test import HypothesisTest
from .record import Interval, Record


@dataclass(frozen=True)
class SavedSet:
    """The confidence set of a parameter or an expression."""

    name: str
    alpha: float
    pieces: list[Interval]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Snapshot:
    """The answers so far. The first record is at the level of the fit."""

    settings: dict[str, Any]
    records: list[Record]
    sets: list[SavedSet]
    tests: list[HypothesisTest]
    llf: float | None
    warnings: tuple[str, ...] = ()  # the notes, wherever they stand, that are also warnings
    estimand: str | None = None
