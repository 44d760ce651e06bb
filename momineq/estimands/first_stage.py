"""The error that a first stage adds to the moments, through their slopes in its estimates.

Newey and McFadden, "Large Sample Estimation and Hypothesis Testing", section 6.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..data.first_stage import FirstStage
from ..data.sample import Sample
from ..exceptions import InputError, listing
from ..moments.base import Moments, Specification
from ..moments.extra_noise import AffineLoadings
from ..moments.general import GeneralMoments
from ..moments.layout import Layout
from ..moments.read_off import wholly_linear
from ..numerics.base import Array, Batched

_SHORT = 1e-5  # a step in the first stage, in its standard errors
_LONG = 1.0  # the step for moments that jump
_UNEVEN = 0.5  # by which the two steps' slopes differ if the moments step
_MOST_NUMBERS = 50_000_000  # that the compiled rows of a linear model may hold


@dataclass(frozen=True, eq=False)
class Slopes:
    """The means' slopes in the normals behind the first stage's error, as loadings."""

    ahead: list[Moments]
    behind: list[Moments]
    step: float

    def __call__(self, points: Array) -> Array:
        """Take the differences."""
        pairs = zip(self.ahead, self.behind, strict=True)
        return np.stack([(a.mean(points) - b.mean(points)) / self.step for a, b in pairs], axis=2)


def with_first_stage(
    specification: Specification,
    moments_at: Callable[[pd.Series], Moments],
    stage: FirstStage,
    labels: Sequence[str],
    sample: Sample,
) -> Specification:
    """Count the first stage's error. `moments_at` builds the moments at other estimates."""
    values = stage.values(labels)
    root, scores = stage.directions(labels, sample)
    moments = specification.moments
    parameters = specification.parameters
    if not root.size:
        raise InputError(
            f"The first stage's {listing(labels)} have no variance. Pass them as plain numbers."
        )

    def moved(step: float) -> list[Moments]:
        """Build the moments again, with each of the normals behind the error set to `step`."""
        shifted = [moments_at(values + step * column) for column in root.T]
        if any(not np.array_equal(each.layout.cell, moments.layout.cell) for each in shifted):
            raise InputError(
                "The cells move with the first stage. Make them first, and pass their labels as "
                "`cells`."
            )
        return shifted

    slopes: Batched = Slopes(moved(_SHORT), [moments] * root.shape[1], _SHORT)
    probes = parameters.probes(len(parameters.names) + 3)
    coarse = Slopes(moved(_LONG), moved(-_LONG), 2 * _LONG)
    fine = slopes(probes[:3])
    long = coarse(probes[:3])
    if (
        np.linalg.norm(fine - long, axis=(0, 1)) > _UNEVEN * np.linalg.norm(long, axis=(0, 1))
    ).any():
        slopes = coarse  # a short step would miss the jumps, or fall on one
    if specification.structure.is_linear:
        slopes = AffineLoadings.read_off(slopes, probes)
    if scores is not None:
        noisy = specification.with_noise(slopes, "first stage on the same rows")
        return _on_the_rows(specification, noisy, slopes, scores)
    df = stage.estimates.df_of(labels)
    name = "independent first stage" + ("" if np.isinf(df) else f" ({df:,.6g} df)")
    noisy = specification.with_noise(slopes, name)
    return replace(noisy, first_stage_df=df, notes=[*noisy.notes, *stage.estimates.notes])


def _on_the_rows(
    plain: Specification, noisy: Specification, slopes: Batched, scores: Array
) -> Specification:
    """Add each row's part of the first stage's error to its moments, so that clusters apply."""
    moments = plain.moments
    old = plain.moments.layout
    layout = Layout.plain(old.names.tolist(), old.equality, old.rows)
    weights = 1.0 if old.rows.sampling is None else old.rows.sampling
    influence = old.nobs * scores / weights
    influence -= (influence @ old.rows.shares)[:, None]
    rows = partial(_rows, moments, slopes, influence)
    size = len(plain.parameters.names)
    with_error: Moments = GeneralMoments(layout, rows)
    if plain.structure.is_linear and (1 + size) * layout.size * old.rows.size <= _MOST_NUMBERS:
        with_error = wholly_linear(rows, layout, layout, plain.parameters)[0]
    structure = replace(
        noisy.structure,
        fixed=noisy.structure.fixed & old.whole.all(),
        exogenous=np.zeros(size, dtype=bool),
    )
    return replace(
        noisy, moments=with_error, structure=structure, noise=plain.noise, conditioning=None
    )


def _rows(moments: Moments, slopes: Batched, influence: Array, points: Array) -> Array:
    """Give (points, moments, rows). A cell's moment is centred in it, and keeps its mean."""
    layout = moments.layout
    mean = moments.mean(points)[:, :, None]
    values = moments.values(points)[:, layout.statement] - mean / layout.shares[:, None]
    return (
        (values * layout.member[layout.cell])[..., layout.row_of]
        + mean
        + slopes(points) @ influence
    )
