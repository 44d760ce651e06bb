"""The options of methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from ..exceptions import InputError, suggest
from ..support import checks
from ..support.notes import Note

_FIT_KEYWORDS = [
    "alpha",
    "cov_type",
    "cov_kwds",
    "n_draws",
    "rng",
    "n_jobs",
    "progress",
    "start",
    "max_calls",
]


@dataclass(frozen=True, kw_only=True)
class Options:
    """What every method takes. With `recenter`, misfit does not count against a value."""

    recenter: bool = False

    def __post_init__(self) -> None:
        checks.choice("recenter", self.recenter, (False, True))

    @classmethod
    def read(cls, method: str, given: dict[str, Any]) -> Self:
        """Build the options from keywords, refusing unknown ones."""
        names = [each.name for each in fields(cls)]
        for name in given.keys() - names:
            raise InputError(
                f"Method {method!r} has no option {name!r}."
                f"{suggest(name, [*names, *_FIT_KEYWORDS])} Its options are {', '.join(names)}."
            )
        return cls(**given)

    def only_for(self, names: Sequence[str]) -> Self:
        """Leave out whatever the options say about other parameters than these."""
        return self

    def changed(self) -> dict[str, Any]:
        """Give the options that are not at their defaults."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in values if value != each.default}

    def describe(self) -> list[Note]:
        """Write a note on the options that are not at their defaults."""
        shown = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.changed().items()
        ]
        return [Note(f"Options: {', '.join(shown)}.")] if shown else []


@dataclass(frozen=True, kw_only=True)
class SharedOptions(Options):
    """What the methods for moments take. Without `guard`, the variance is the paper's own."""

    guard: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("guard", self.guard, (False, True))
