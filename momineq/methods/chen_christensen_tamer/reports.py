"""What users are told about a fit and its sampler."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...numerics.space import ParameterSpace
from ...support.notes import Note
from .posterior import Posterior

# The notes on a whole fit.
COVERS_THE_SET = Note(
    "These sets cover the whole identified set, not just the true value.", minor=True
)
LOCAL_SEARCHES = Note("With so many parameters the searches are local. Give several starts.")
NO_PARTICLES = Note(
    "max_calls is too few for the sampler, so procedure 3 takes the critical value from the "
    "chi-squared.",
    warn=True,
)
_MOST_AUTOCORRELATION = 0.5  # the draws are poor above this
_LEAST_EFFECTIVE_SIZE = 200  # the draws are poor below this effective sample size
_LEAST_ACCEPTANCE = 0.05  # the draws are poor if no kind of move is accepted this often


def diagnostics(posterior: Posterior) -> dict[str, Any]:
    """Give the numbers by which to judge the particles."""
    particles = posterior.particles
    return {
        "effective_sample_size": particles.effective_size,
        "stages": particles.stages,
        "acceptance": dict(particles.acceptance),
        "autocorrelation": particles.memory,
    }


def sampler_notes(posterior: Posterior, space: ParameterSpace, names: Sequence[str]) -> list[Note]:
    """Name the sampler and the box that stands in for infinite bounds. Warn of poor draws."""
    particles = posterior.particles
    size = f"effective sample size {particles.effective_size:,.0f}"
    if not particles.acceptance:  # no particle was moved
        return [Note(f"Sampler: adaptive importance sampling, {size}.", minor=True)]
    rates = ", ".join(f"{kind} {rate:.0%}" for kind, rate in particles.acceptance.items())
    stages = "1 stage" if particles.stages == 1 else f"{particles.stages} stages"
    notes = [Note(f"Sampler: {stages}, {size}, acceptance rates: {rates}.", minor=True)]
    box = posterior.scaling.space
    sides = ", ".join(
        f"{names[j]} in [{box.lower[j]:.6g}, {box.upper[j]:.6g}]"
        for j in np.flatnonzero(np.isinf(space.upper - space.lower)).tolist()
    )
    if sides:
        notes.append(
            Note(f"Infinite bounds are replaced, for the prior only, by {sides}.", minor=True)
        )
    best_rate = max(particles.acceptance.values())
    if (
        particles.memory > _MOST_AUTOCORRELATION
        or particles.effective_size < _LEAST_EFFECTIVE_SIZE
        or best_rate < _LEAST_ACCEPTANCE
    ):
        text = (
            f"The sampler's draws are poor ({size}, best acceptance rate {best_rate:.0%}, "
            f"autocorrelation {particles.memory:.2f}), so the critical values may be off. "
            "Raise n_draws, and compare two seeds."
        )
        notes.append(Note(text, warn=True, on_specification=False))
    return notes
