"""Warnings of tails that the correction for skewness cannot mend."""

import numpy as np

from ..exceptions import counted, listing
from ..numerics.base import Array
from ..support.notes import Note
from .skewness import Powers

_HEAVY = 0.15  # J in standard errors, beyond which a heavy tail leaves tests rejecting too often
_SKEWED = 1.0  # the least skewness of a heavy tail; an exponential has 2
_RARELY = 2.3  # a heavy tail's skewness exceeds this many standard errors of a normal sample's
_TIED = 0.9  # a row that reaches this share of the farthest one's distance is tied with it
_FEW_VALUES = 12  # an outcome with no more is a share or a rare count, which the correction mends
_BY_CHANCE = 5.0  # a group that expects fewer rows with another value may lack them by chance
_IN_GROUP = 0.2  # a row is in a compared group if it has this share of its side's largest weight
_FEW_SPELLS = 6  # warn if a time series' mean rests on fewer equal spells than this
# The warning that `rests_on_few_spells` decides.
FEW_SPELLS = Note(
    "A rare event comes in too few spells to show how long they last, so tests may reject too "
    "often.",
    warn=True,
)
# The warning that `is_unseen_by_chance` decides, with a place for the group.
UNSEEN_IN_GROUP = (
    "A rare outcome is never seen in %s, so the standard error is too small, and tests may reject "
    "far too often"
)
_FEW_CAPPED = 8  # with fewer rows in a very wide bracket, those may be warned of
_DOMINANT = 0.3  # the share of the variance above which those rows' widths decide a bound


def long_side(powers: Powers, equality: Array | bool) -> Array:
    """Give the sign of J where it is large, and points beyond the bound. Elsewhere give zero."""
    is_large = np.abs(powers.far) > _HEAVY * np.sqrt(powers.second)
    return np.sign(powers.far) * is_large * (equality | (powers.far < 0))


def _skewness(values: Array, counts: Array) -> float:
    """Give the skewness of some rows, each seen `counts` times."""
    centred = values - np.average(values, weights=counts)
    second, third = (np.average(centred**power, weights=counts) for power in (2, 3))
    return float(third / second**1.5) if second else 0.0


def has_heavy_tail(
    outwards: Array, counts: Array, clusters: list[Array], cell: Array | None = None, among: int = 1
) -> bool:
    """Say whether one row, or one cluster, is alone at the far end of a long tail.

    `outwards` are the rows' deviations, with the tail to the right. `cell` marks the rows that
    share the farthest one's cell. Ties at the far end are shares or caps, whose tail the sample has
    seen. The skewness must also be too large for chance, `among` so many statements.
    """
    levels, level_of = np.unique(outwards, return_inverse=True)
    seen = np.bincount(level_of, counts)
    in_cell = np.ones(len(counts), dtype=bool) if cell is None else cell
    if len(np.unique(level_of[in_cell])) <= min(_FEW_VALUES, counts[in_cell].sum() / 2):
        return False
    # The commonest value may only mark the rows outside an event, which would feign skewness.
    others = np.arange(len(levels)) != (seen.argmax() if seen.max() > 1 else -1)
    by_chance = (_RARELY + np.sqrt(2 * np.log(among))) * np.sqrt(6 / seen[others].sum())
    if _skewness(levels[others], seen[others]) <= max(_SKEWED, by_chance):
        return False
    sums = [np.sort(np.bincount(labels, outwards * counts)) for labels in clusters]
    if seen[-1] == 1:  # the farthest value is that of one row
        sums.append(levels)
    return any(each[-2] < _TIED * each[-1] for each in sums)


def is_heavy_tailed(residuals: Array, counts: Array, outcome: Array | None = None) -> bool:
    """Say whether an outcome has a heavy tail on either side.

    An estimate's scores may have one only because its weights do, which the correction mends.
    The `outcome` shows ties at a cap, which the fit has hidden in the residuals.
    """
    skewness = _skewness(residuals, counts)
    if abs(skewness) <= _SKEWED:
        return False
    outwards = np.sign(skewness) * residuals
    if outcome is not None and counts[outcome == outcome[outwards.argmax()]].sum() > 1:
        return False
    return has_heavy_tail(outwards, counts, [])


def heavy_tail_warning(where: Array | list[str] | None = None) -> Note:
    """Warn of a heavy tail: in the named moments, or else in one answer."""
    text = (
        "A heavy tail, with one observation far beyond the rest, may make intervals too short and "
        "tests reject too often. Take logs or cap the variable, or bound a quantile"
    )
    return Note(text if where is None else f"{text}. It is in {listing(where, 4)}.", warn=True)


def rests_on_few_spells(powers: Powers, outwards: Array, counts: Array) -> bool:
    """Say whether a time series' mean rests on so few spells that their length is a guess.

    With m equal spells, J is ``1 / sqrt(m)`` standard errors.
    """
    is_large = powers.far**2 * _FEW_SPELLS > powers.second
    return bool(is_large and _skewness(outwards, counts) > _SKEWED)


def is_unseen_by_chance(outcome: Array, group: Array, counts: Array) -> bool:
    """Say whether an outcome is constant in a group only because its other values are rare.

    The group's mean then has no variance, and no score shows what it missed. A missing outcome
    counts for nothing.
    """
    seen = ~np.isnan(outcome)
    inside = outcome[group & seen]
    if not len(inside) or (inside != inside[0]).any():
        return False
    share = np.average(outcome[seen] != inside[0], weights=counts[seen])
    return bool(share < 0.5 and 0 < share * counts[group & seen].sum() < _BY_CHANCE)


def unseen_in_a_group(weights: Array, outcomes: Array, counts: Array) -> list[Note]:
    """Warn if a rare outcome is unseen in the rows that drive a weighted sum's noise.

    `outcomes` (edges, rows) must all be constant in those rows.
    """
    squares = weights**2 * counts
    for side in (weights, -weights):
        group = side > _IN_GROUP * side.max()
        if squares[group].sum() > squares.sum() / 2 and all(
            is_unseen_by_chance(each, group, counts) for each in outcomes
        ):
            return [Note(UNSEEN_IN_GROUP % "one of the groups compared", warn=True)]
    return []


def few_under_the_cap(widths: Array, residuals: Array, counts: Array) -> list[Note]:
    """Warn where a few very wide brackets decide a bound.

    `residuals` (2, rows) are those of the two edges, and `counts` says how often each row was seen.
    """
    wide = widths > widths.max() / 2
    rows = counts[wide].sum()
    variance = (residuals**2 @ counts).max()
    if (
        not 0 < rows < min(_FEW_CAPPED, counts.sum() / 10)
        or widths[wide] ** 2 @ counts[wide] <= _DOMINANT * variance
        or widths.max() <= (1 + 1e-9) * np.ptp(residuals, axis=1).min()  # as for a share
    ):
        return []
    text = (
        f"A bound rests on {counted(int(rows), 'row')} with a very wide bracket, as under a far "
        "cap, so its interval may be too short. Use a nearer cap, or the median (quantile=0.5)."
    )
    return [Note(text, warn=True)]
