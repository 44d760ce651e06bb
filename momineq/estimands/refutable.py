"""Whether a model's moments could contradict each other, in any sample of rows like these."""

from itertools import combinations

import numpy as np

from ..numerics.base import nonzero
from .screening import Screened

_ROUNDING = 1e-9


def can_conflict(system: Screened) -> bool:
    """Say False if the moments surely cannot, and otherwise True.

    They cannot if they bound linearly independent functions of the parameters, and each function's
    lower bound is under its upper bound in every row. A regression with a parameter for each cell
    is such a model.
    """
    moments = system.moments
    layout = moments.layout
    origin = system.probes[0]
    if not system.specification.structure.is_linear or system.space.constraints:
        return True
    means = moments.mean(np.vstack([origin, origin + np.diag(1 + np.abs(origin))]))
    slopes = (means[1:] - means[0]).T  # (moments, parameters)
    slopes /= nonzero(np.abs(slopes).max(axis=0, initial=0))
    sizes = np.linalg.norm(slopes, axis=1)
    if not sizes.all() or len(sizes) > 2 * len(origin):
        return True
    cosines = (slopes @ slopes.T) / np.outer(sizes, sizes)
    is_parallel = np.abs(cosines) > 1 - _ROUNDING
    if np.linalg.matrix_rank(slopes) < len(np.unique(is_parallel, axis=0)):
        return True

    values = moments.values(origin[None])[0]  # (statements, rows)
    for first, second in combinations(range(len(sizes)), 2):
        if not is_parallel[first, second]:
            continue
        if layout.equality[[first, second]].any() or layout.cell[first] != layout.cell[second]:
            return True
        pair = values[layout.statement[[first, second]]][:, layout.member[layout.cell[first]]]
        pair /= sizes[[first, second], None]
        if cosines[first, second] < 0 and (pair.sum(axis=0) > _ROUNDING * np.abs(pair).max()).any():
            return True
    return False
