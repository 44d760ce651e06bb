"""Partitions of the rows: crossing them, and joining their thin parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..moments.layout import label_rows
from ..numerics.base import Array

# A part with fewer observations than this is thin: the normal approximation is poor in it.
THIN = 15


@dataclass(frozen=True, eq=False)
class Partition:
    """A division of the rows into parts, with each part's position along the instruments."""

    codes: Array  # (rows,): the part of each row
    names: list[str]  # a description of each part
    frequency: Array | None  # (rows,): how often each row was seen, or None for once
    places: Array  # (parts, instruments): the positions, by which neighbours are found
    joinable: Array  # (instruments,): whether neighbours along it may share a part
    coarse: bool = False  # some part joins several values
    joined: bool = False  # thin parts have joined their neighbours
    pooled: bool = False  # thin parts with no neighbour have been put together
    cut: tuple[str, ...] = ()  # the instruments that are cut at quantiles

    @classmethod
    def along(
        cls,
        codes: Array,
        names: list[str],
        frequency: Array | None,
        joinable: bool,
        flipped: bool = False,
    ) -> Partition:
        """Partition along one instrument. With `flipped`, places count from its top."""
        places = np.arange(len(names))[:: -1 if flipped else 1, None]
        return cls(codes, names, frequency, places, np.array([joinable]))

    @property
    def sizes(self) -> Array:
        """The number of observations in each part."""
        return np.bincount(self.codes, self.frequency)

    @property
    def mostly_thick(self) -> bool:
        """Whether the thin parts hold at most a tenth of the observations."""
        sizes = self.sizes
        return bool(sizes[sizes < THIN].sum() <= 0.1 * sizes.sum())

    def thickened(self) -> Partition:
        """Join each thin part to its nearest neighbour, and pool those that have none."""
        return self._with_neighbours()._with_each_other()

    def _with_neighbours(self) -> Partition:
        """Join each thin part to its nearest neighbour, starting with the thinnest.

        Neighbours differ only along joinable instruments. It stops when two parts are left.
        """
        sizes = self.sizes.astype(float)
        places = self.places.astype(float)
        merged_into = np.arange(len(sizes))
        settled = sizes >= THIN
        rank = np.argsort(np.lexsort(places.T[::-1]))  # breaks ties, whatever the terms' order
        while self.joinable.any() and not settled.all() and np.count_nonzero(sizes) > 2:
            thin = int(np.lexsort([rank, np.where(settled, np.inf, sizes)])[0])
            gaps = np.abs(places - places[thin])
            settled[thin] = True
            near = np.flatnonzero((sizes > 0) & ~gaps[:, ~self.joinable].any(axis=1))
            if len(near := near[near != thin]):
                # The nearest wins, and then the smaller. The joined part lies at their weighted
                # mean.
                other = near[np.lexsort([rank[near], sizes[near], gaps[near].sum(axis=1)])[0]]
                share = sizes[thin] / (sizes[thin] + sizes[other])
                places[other] += share * (places[thin] - places[other])
                sizes[other] = sizes[other] + sizes[thin]
                sizes[thin] = 0
                merged_into[merged_into == thin] = other
                settled[other] = sizes[other] >= THIN
        remaining, code_of = np.unique(merged_into, return_inverse=True)
        if len(remaining) == len(merged_into):
            return self
        names = [self._joined_name(np.flatnonzero(merged_into == each)) for each in remaining]
        return replace(
            self,
            codes=code_of[self.codes],
            names=names,
            places=places[remaining],
            coarse=True,
            joined=True,
        )

    def _joined_name(self, parts: Array) -> str:
        """Describe the part that is made by joining these."""
        first = self.names[parts[0]]
        last = self.names[parts[-1]]
        if len(parts) == 1:
            return first
        if len(self.joinable) == 1:
            return f"{first} to {last}"
        return f"{first} and {len(parts) - 1} beside it"

    def _with_each_other(self) -> Partition:
        """Pool all the thin parts into one last part, if there are at least two."""
        thin = self.sizes < THIN
        if thin.sum() < 2:
            return self
        codes = np.where(thin, (~thin).sum(), np.cumsum(~thin) - 1)[self.codes]
        names = [name for name, gone in zip(self.names, thin, strict=True) if not gone]
        names.append(f"{self.names[thin.argmax()]} and {thin.sum() - 1} other small cells")
        places = np.vstack([self.places[~thin], self.places[thin].mean(axis=0)])
        return replace(self, codes=codes, names=names, places=places, coarse=True, pooled=True)


def cross(parts: list[Partition], most: int) -> Partition | None:
    """Form the joint cells, in sorted order, or return None if there are too many."""
    labels, first_rows = label_rows([part.codes for part in parts], len(parts[0].codes))
    if len(first_rows) > most:
        return None
    order = np.lexsort([part.codes[first_rows] for part in reversed(parts)])
    ranked = sorted(parts, key=_fingerprint)
    return Partition(
        np.argsort(order)[labels],
        [", ".join(part.names[part.codes[row]] for part in parts) for row in first_rows[order]],
        parts[0].frequency,
        np.hstack([part.places[part.codes[first_rows[order]]] for part in ranked]),
        np.concatenate([part.joinable for part in ranked]),
        any(part.coarse for part in parts),
        cut=tuple(name for part in parts for name in part.cut),
    )


def _fingerprint(part: Partition) -> tuple[list[float], list[str]]:
    """Order the instruments by their parts' sizes, and only then by their names."""
    return part.sizes[np.argsort(part.places[:, 0])].tolist(), part.names
