"""The options of methods."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from ..exceptions import InputError, suggest
from ..support import checks
from ..support.habits import for_keyword
from ..support.notes import Note

# The other keywords of `fit`, which a mistyped option may have meant.
_FIT_KEYWORDS = "alpha cov_type cov_kwds n_draws rng n_jobs progress start max_calls"


def option(
    default: Any, choices: Collection[Any] = (), below: float = np.inf, **published: Any
) -> Any:
    """Declare an option: one of `choices`, True or False, or else a positive number or None.

    Where the default departs from the method's paper, ``published=`` gives the paper's value.
    """
    choices = (False, True) if isinstance(default, bool) else choices
    return field(default=default, metadata={"choices": choices, "below": below, **published})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of every method. With `recenter`, a value is judged against the best fit."""

    as_published: bool = option(False)
    recenter: bool = option(False)

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            rule = each.metadata
            if rule.get("choices"):
                checks.choice(each.name, value, rule["choices"])
            elif "below" in rule and not (value is None and each.default is None):
                checks.between(each.name, value, 0, rule["below"])

    @classmethod
    def read(cls, method: str, keywords: dict[str, Any]) -> Self:
        """Build the options from keywords, refusing unknown ones. Those that are given win."""
        names = [option_field.name for option_field in fields(cls)]
        for name in keywords.keys() - names:
            if way := for_keyword(name):
                raise InputError(f"fit has no argument {name!r}.{way}")
            raise InputError(
                f"Method {method!r} has no option {name!r}."
                f"{suggest(name, [*names, *_FIT_KEYWORDS.split()])} Its options are "
                f"{', '.join(names)}."
            )
        as_published = checks.choice(
            "as_published", keywords.get("as_published", False), (False, True)
        )
        published = cls._published() if as_published else {}
        return cls(**published | keywords)

    @classmethod
    def _published(cls) -> dict[str, Any]:
        return {
            each.name: each.metadata["published"]
            for each in fields(cls)
            if "published" in each.metadata
        }

    def only_for(self, names: Sequence[str]) -> Self:
        """Leave out whatever the options say about other parameters than these."""
        return self

    def values(self) -> dict[str, Any]:
        """Give every option, in a form that can be saved."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def describe(self) -> list[Note]:
        """Write a note on the options that are neither at their defaults nor at the paper's."""
        values = self.values()
        published = self._published() | {"as_published": True}
        shown = [
            f"{each.name}={value:.6g}" if isinstance(value, float) else f"{each.name}={value}"
            for each in fields(self)
            if (value := values[each.name])
            not in (each.default, published.get(each.name, each.default))
        ]
        return [Note(f"Options: {', '.join(shown)}.")] if shown else []


@dataclass(frozen=True, kw_only=True)
class SharedOptions(Options):
    """The options of every method for moments. Without `guard`, the variance is the paper's own."""

    guard: bool = option(True, published=False)

    @property
    def is_exact(self) -> bool:
        """Whether the moments and their variance are to be just the paper's."""
        return self.as_published and not self.guard
