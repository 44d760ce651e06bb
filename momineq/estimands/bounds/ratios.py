"""The set of values of a ratio of two linear functions, found by testing each as a linear null."""

from collections.abc import Callable

import numpy as np

from ...numerics.base import Array
from ...numerics.search.inversion import Evaluations, invert_test
from ...numerics.space import Constraint, ParameterFunction, Scaling

_REACH = 1e5  # standard errors searched; that far out, the null is in effect a zero denominator


def ratio_set(
    ratio: ParameterFunction, scaling: Scaling, centre: Array, margin: Callable[[Constraint], float]
) -> list[tuple[float, float]]:
    """Find the values whose null has a `margin` of at most zero. `centre` gives one such value."""
    assert ratio.ratio is not None
    numerator, denominator = ratio.ratio
    point = centre[None]
    # Start from the ratio at the centre, with a zero denominator moved slightly off zero.
    divisor = float(denominator(point)[0]) or 1e-3 * scaling.unit(denominator, point)
    seed = float(numerator(point)[0]) / divisor
    unit = scaling.unit(ratio.equals(seed).value, point) / abs(divisor)

    def read(values: Array) -> Evaluations:
        margins = np.array([margin(ratio.equals(value)) for value in values]).clip(-1e6, 1e6)
        return Evaluations(margins, margins > 1, margins[:, None])

    return invert_test(
        read,
        np.array([seed]),
        unit,
        -np.inf,
        np.inf,
        density=1,
        tolerance=1e-6,
        reach=(_REACH, _REACH),
        low_budget=True,
    )
