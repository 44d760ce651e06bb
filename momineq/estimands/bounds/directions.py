"""The linear combinations of the parameters whose bounds a question needs."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...numerics.base import Array, Batched
from ...numerics.space import ParameterFunction

_SAME_DIRECTION = 1e-12  # slopes that differ by a smaller share are equal


def in_directions(
    functions: Sequence[ParameterFunction], centre: Array
) -> tuple[Array, list[ParameterFunction]]:
    """Find the linear combinations of the parameters whose bounds some functions need.

    Returns their directions (combinations, parameters), and each function rewritten with those
    combinations as its parameters. If any function is nonlinear, the combinations are just the
    parameters that the functions use.
    """
    slopes = [each.slope for each in functions if each.slope is not None]
    if len(slopes) < len(functions):
        uses = np.any([each.uses for each in functions], axis=0)
        return np.eye(len(uses))[uses], [
            in_used_parameters(each, uses, centre) for each in functions
        ]
    # Scale each slope so that its first nonzero entry is one. Multiples then share a direction.
    directions: list[Array] = []
    places = []
    for slope in slopes:
        lead = slope[np.flatnonzero(slope)[0]]
        direction = slope / lead + 0.0
        same = [np.allclose(direction, each, rtol=_SAME_DIRECTION, atol=0) for each in directions]
        places.append((same.index(True) if any(same) else len(directions), lead))
        if not any(same):
            directions.append(direction)
    axes = np.eye(len(directions))
    return np.array(directions), [
        ParameterFunction.linear(lead * axes[place] + 0.0, each.constant)
        for (place, lead), each in zip(places, functions, strict=True)
    ]


def in_used_parameters(
    function: ParameterFunction, uses: Array, centre: Array
) -> ParameterFunction:
    """Rewrite a function in the parameters that `uses` marks, with the others at `centre`."""
    if function.slope is not None:
        return ParameterFunction.linear(function.slope[uses], function.constant)
    ratio = None
    if function.ratio is not None:
        ratio = (
            in_used_parameters(function.ratio[0], uses, centre),
            in_used_parameters(function.ratio[1], uses, centre),
        )
    return ParameterFunction(
        function.uses[uses], function=partial(_call_on_used, function, uses, centre), ratio=ratio
    )


def _call_on_used(function: Batched, uses: Array, centre: Array, points: Array) -> Array:
    return function(embed(uses, centre, points))


def embed(uses: Array, centre: Array, points: Array) -> Array:
    """Complete values of the marked parameters to whole vectors, with the others at `centre`."""
    whole = np.repeat(centre[None], len(points), axis=0)
    whole[:, uses] = points
    return whole
