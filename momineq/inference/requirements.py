"""Refusals that several methods share: too few draws, too many, or too many moments."""

import numpy as np

from ..exceptions import InputError
from ..moments.estimates import NormalLimit
from .answers import TIE
from .problem import Problem

MAX_INVERTED = 2_000  # the most moments whose whole covariance matrix may be formed
_MOST_DRAWN = 1e8  # numbers (800 MB) that one set of draws may hold
_ALWAYS_ALLOWED = 20_000  # so many draws are never refused: if need be, they are read in parts


def require_draws(n_draws: int | None, alpha: float, noun: str = "draws") -> None:
    """Refuse a level that the draws are too few to resolve."""
    if n_draws and alpha * n_draws < 1 - TIE:
        raise InputError(
            f"{n_draws:,} {noun} cannot resolve alpha={alpha:g}. Raise n_draws to at least "
            f"{int(np.ceil(1 / alpha)):,}, and better {int(np.ceil(50 / alpha)):,}."
        )


def require_room(n_draws: int, width: float) -> None:
    """Refuse, before they are made, draws of `width` numbers each that would not fit in memory."""
    if n_draws > _ALWAYS_ALLOWED and n_draws * width > _MOST_DRAWN:
        raise InputError(
            f"n_draws={n_draws:,} would take too much memory for this model. The limit is "
            f"{max(int(_MOST_DRAWN / width), _ALWAYS_ALLOWED):,}."
        )


def require_invertible(problem: Problem, what: str, inverts: bool = True) -> None:
    """Refuse when the moments are too many for their covariance matrix to be estimated."""
    kind = problem.unit_name
    if problem.given > MAX_INVERTED:
        raise InputError(
            f"{what} needs the covariance matrix of the moments, and is limited to "
            f"{MAX_INVERTED:,} of them; there are {problem.given:,}. Use method='rsw'."
        )
    if (
        inverts
        and 3 * problem.given > problem.units
        and not isinstance(problem.vce.dependence, NormalLimit)
    ):
        raise InputError(
            f"{what} inverts the covariance of the moments, which is unreliable when they exceed a "
            f"third of the {kind}: there are {problem.given:,} moments and {problem.units:,} "
            f"{kind}. Use method='rsw', fewer cells or, for a regression, "
            "estimand='best_linear'."
        )
