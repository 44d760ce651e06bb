"""The options of the procedures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from ...exceptions import InputError, suggest
from ...inference.options import Options, SharedOptions, option


@dataclass(frozen=True)
class MonteCarloOptions(Options):
    """`prior` maps names to frozen scipy distributions. `start` is the sampler's start."""

    procedure: int | str = option("auto", ("auto", 1, 2, 3), published=2)
    prior: Mapping[str, Any] | None = None
    start: str = option("normal", ("normal", "prior"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.procedure is True:  # which would pass for 1
            raise InputError("procedure must be one of 'auto', 1, 2, 3, not True.")
        if self.prior is not None and not (
            isinstance(self.prior, Mapping)
            and all(
                hasattr(prior, "logpdf") and not callable(prior) for prior in self.prior.values()
            )
        ):
            raise InputError(
                "prior must map parameters' names to frozen continuous scipy distributions, "
                "such as {'mu': scipy.stats.norm(0, 1)}."
            )

    def prior_by_position(self, names: Sequence[str]) -> dict[int, Any]:
        """Key the priors by their parameters' positions, refusing a name that is not one."""
        priors = self.prior or {}
        for name in priors.keys() - set(names):
            raise InputError(
                f"prior names {name!r}, which is not a parameter.{suggest(name, names)}"
            )
        return {names.index(name): prior for name, prior in priors.items()}

    def only_for(self, names: Sequence[str]) -> Self:
        """Keep the priors of these parameters."""
        prior = {
            name: distribution for name, distribution in (self.prior or {}).items() if name in names
        }
        return replace(self, prior=prior or None)

    def values(self) -> dict[str, Any]:
        """Give every option, with the priors as text."""
        values = super().values()
        if self.prior:
            values["prior"] = "; ".join(
                f"{name} ~ {_describe(prior)}" for name, prior in self.prior.items()
            )
        return values


def _describe(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(distribution)
    arguments = [
        *map(str, distribution.args),
        *(f"{key}={value}" for key, value in distribution.kwds.items()),
    ]
    return f"{distribution.dist.name}({', '.join(arguments)})"


@dataclass(frozen=True)
class MomentOptions(MonteCarloOptions, SharedOptions):
    """`weighting` is continuously updated (4), or optimal and held fixed (5)."""

    weighting: str = option("continuous", ("continuous", "optimal"))
