"""A bound that averages, over cells, the best of several candidates in each.

Every way to choose the candidates gives a valid bound, and the sharp one is the best of those sums.
If the sums are few, each is an inequality. Otherwise only the best in the sample is. Choosing it on
the same rows biases it inwards, so tests move it back by that bias, its optimism:

1. Draw Z with the covariance of the candidates' estimates b. Then b + Z and b - Z are independent,
   like the estimates from two halves of the sample.
2. Choose the candidates by b + Z, and read them off b - Z. Such a sum has no inward bias.
3. The optimism is the best sum less the mean of those, over Z.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...numerics.base import Array
from .smooth import Smooth, total

# Draws of Z; each is used with both signs, which leaves about 2% of a standard error.
_DRAWS = 2_000


@dataclass(frozen=True, eq=False)
class Best:
    """The best of some candidates, each with a label, in a cell with this `share` of the rows."""

    share: Smooth
    candidates: list[tuple[str, Smooth]]
    follows: bool = False  # under a monotone instrument, the cell before it is a candidate too


@dataclass(frozen=True, eq=False)
class Side:
    """One bound on a mean: below, or with a negative `sign` above. Each stratum has its cells."""

    sign: int
    strata: Sequence[Sequence[Best]]
    is_monotone: bool

    @property
    def _cells(self) -> list[Best]:
        return [cell for stratum in self.strata for cell in stratum]

    @property
    def sums(self) -> int:
        """The number of ways to choose the candidates."""
        return math.prod(len(cell.candidates) + cell.follows for cell in self._cells)

    @property
    def multiplies(self) -> bool:
        """Whether the sums outnumber the candidates."""
        return self.sums > sum(len(cell.candidates) for cell in self._cells)

    def every_sum(self) -> Iterator[tuple[str, Smooth]]:
        """Give each way to choose the candidates, with a label."""
        cells = self._cells
        for choices in product(*(range(len(cell.candidates) + cell.follows) for cell in cells)):
            chosen: list[tuple[str, Smooth]] = []
            for cell, j in zip(cells, choices, strict=True):
                chosen.append(cell.candidates[j] if j < len(cell.candidates) else chosen[-1])
            yield self._label([label for label, _ in chosen]), self._average([b for _, b in chosen])

    def best_sum(self) -> Smooth:
        """Give the sum that is best in the sample."""
        chosen: list[Smooth] = []
        for cell in self._cells:
            options = [bound for _, bound in cell.candidates]
            if cell.follows:
                options += chosen[-1:]
            chosen.append(max(options, key=lambda each: self.sign * each.value))
        return self._average(chosen)

    def _average(self, chosen: list[Smooth]) -> Smooth:
        shares = [cell.share for cell in self._cells]
        return total(share * bound for share, bound in zip(shares, chosen, strict=True)) / total(
            shares
        )

    def _label(self, labels: list[str]) -> str:
        """Name the chosen candidates, stratum by stratum."""
        if not self.is_monotone:
            return "; ".join(filter(None, labels))
        remaining = iter(labels)
        numbers = (sorted((next(remaining) for _ in stratum), key=int) for stratum in self.strata)
        return "; ".join("cells " + " ".join(of_stratum) for of_stratum in numbers)

    def candidates(self) -> list[list[Smooth]]:
        """List the candidates of each stratum."""
        return [
            [bound for cell in stratum for _, bound in cell.candidates] for stratum in self.strata
        ]

    def optimism(self, covariances: Iterator[Array]) -> float:
        """Take steps 1 to 3, given the covariance of each stratum's candidates."""
        rng = np.random.default_rng(0)  # the draws only evaluate an integral
        cross_fitted = 0.0
        for cells, candidates, covariance in zip(
            self.strata, self.candidates(), covariances, strict=True
        ):
            noise = _symmetric_root(covariance) @ rng.standard_normal((len(candidates), _DRAWS))
            noise = np.hstack([noise, -noise])
            values = self.sign * np.array([[each.value] for each in candidates])
            cross_fitted += _cross_fitted(cells, values + noise, values - noise)
        whole = sum(cell.share.value for cell in self._cells)
        return max(self.sign * self.best_sum().value - cross_fitted / whole, 0.0)


def _cross_fitted(cells: Sequence[Best], first: Array, second: Array) -> float:
    """Choose by `first` and read off `second`, both (candidates, draws). Sum over the cells."""
    draws = np.arange(first.shape[1])
    chosen = np.zeros(len(draws), dtype=int)
    start = 0
    result = 0.0
    for cell in cells:
        best_here = start + first[start : start + len(cell.candidates)].argmax(axis=0)
        keeps_previous = cell.follows & (first[chosen, draws] > first[best_here, draws])
        chosen = np.where(keeps_previous, chosen, best_here)
        result += cell.share.value * second[chosen, draws].mean()
        start += len(cell.candidates)
    return result


def _symmetric_root(covariance: Array) -> Array:
    """Give the symmetric square root, which does not depend on the choice of eigenvectors."""
    sizes, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T
