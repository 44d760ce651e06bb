"""The options of methods."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from ..exceptions import InputError, suggest
from ..support import checks
from ..support.notes import Note

_FIT_KEYWORDS = "alpha cov_type cov_kwds n_draws rng n_jobs progress start max_calls"


def option(default: Any, choices: Collection[Any] = (), below: float = np.inf) -> Any:
    """Declare an option: one of `choices`, True or False, or else a positive number or None."""
    choices = (False, True) if isinstance(default, bool) else choices
    return field(default=default, metadata={"choices": choices, "below": below})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of every method. With `recenter`, a value is judged against the best fit."""

    recenter: bool = option(False)

    def __post_init__(self) -> None:
        for each in fields(self):
            value, rule = getattr(self, each.name), each.metadata
            if rule and rule["choices"]:
                checks.choice(each.name, value, rule["choices"])
            elif rule and not (value is None and each.default is None):
                checks.between(each.name, value, 0, rule["below"])

    @classmethod
    def read(cls, method: str, given: dict[str, Any]) -> Self:
        """Build the options from keywords, refusing unknown ones."""
        names = [each.name for each in fields(cls)]
        for name in given.keys() - names:
            raise InputError(
                f"Method {method!r} has no option {name!r}."
                f"{suggest(name, [*names, *_FIT_KEYWORDS.split()])} Its options are "
                f"{', '.join(names)}."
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
    """The options of every method for moments. Without `guard`, the variance is the paper's own."""

    guard: bool = option(True)
