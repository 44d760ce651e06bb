"""At which parameter value the correction for skewness, of `covariance.skewness`, is sized.

The moments' noise may depend on the parameters. The correction is then sized once, where all the
moments come closest to binding, so that a linear model stays linear. If that value would take a
search in which every point reads the rows, it is sized at each value that is tested.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from ..covariance.skewness import (
    ConstantSkew,
    Correction,
    Skew,
    centred_in_cells,
    noise_loadings,
    within_relations,
)
from ..inference.base import MethodInfo
from ..inference.problem import Problem
from ..moments.base import VarianceEstimator
from ..moments.dependence import Dependence, Independent
from ..moments.general import GeneralMoments
from ..numerics.base import Array, LastCallCache, chunks, nonzero
from ..numerics.space import Scaling
from ..support.notes import Note
from .scores import Scores
from .screening import Screened

_SAME = 1e-9  # a change below this share of a statement's spread counts as no change
_ROUNDING = 1e-12  # an error below this share of a statement's values is rounding
_MOST_TURNS = 100  # the most iterations of the weights in iterated GMM


def skewness_guard(
    system: Screened, scores: Scores, dependence: Dependence, kind: MethodInfo
) -> Skew | None:
    """Size the correction, with its note and its warnings. Give None if it changes nothing."""
    point = _reference(system)
    if point is None:
        return PointwiseSkew(system, scores, dependence, kind)
    correction = scores.correction(point[None])
    if not correction.acts and not np.any(scores.moves):
        return None
    loadings = _loadings(system, dependence, kind, point[None], correction.spread)
    notes = correction.notes(kind.departure) + scores.warnings(point) if correction.acts else []
    return ConstantSkew(correction.shift[0] - scores.moves, loadings[0], notes)


def _loadings(
    system: Screened, dependence: Dependence, kind: MethodInfo, points: Array, spread: Array
) -> Array:
    """Give the added noise at some points: (points, moments, normals)."""
    rows_and_dependence = system.residuals_at(points), system.moments.layout, dependence
    loadings = noise_loadings(spread, *rows_and_dependence)
    # Only a method that inverts the covariance counts its rank.
    return within_relations(loadings, *rows_and_dependence) if kind.conditional else loadings


def _reference(system: Screened) -> Array | None:
    """Give the parameter vector at which to size the correction, or None to size it at each.

    If the noise does not depend on the parameters, any vector serves. Otherwise it is the one that
    fits the moments best as equalities.
    """
    structure = system.specification.structure
    is_conditional = system.specification.conditioning is not None
    is_fixed = structure.exogenous if is_conditional else structure.fixed
    if (is_fixed | system.space.pinned).all():
        return system.probes[0]
    if structure.is_linear:
        return _binding_linear(system)
    ends = system.probes[[0, -1]]
    if not isinstance(system.moments, GeneralMoments):
        return ends[0] if _has_same_noise(system, ends) else _binding_by_search(system)
    if not _all_move(system, ends):
        return None  # a function that is flat between two points says nothing of the others
    if _has_same_noise(system, ends):
        return ends[0]
    return _binding_linear(system) if _is_affine(system, ends) else None


def _all_move(system: Screened, ends: Array) -> bool:
    """Say whether every statement changes between two points, and has some noise at the first."""
    statements = np.unique(system.moments.layout.statement)
    first, last = system.moments.values(ends)[:, statements]
    return bool(((first != last).any(axis=1) & (np.ptp(first, axis=1) > 0)).all())


def _has_same_noise(system: Screened, ends: Array) -> bool:
    """Say whether the rows' deviations from their cells' means are the same at two points."""
    size = np.abs(system.moments.values(ends)).max(axis=(0, 2))
    first, last = centred_in_cells(system.residuals_at(ends), system.moments.layout)
    room = _SAME * np.abs(first).max(axis=1) + _ROUNDING * size
    return bool((np.abs(last - first).max(axis=1) <= room).all())


def _is_affine(system: Screened, ends: Array) -> bool:
    """Say whether the rows lie on a straight line between two points, at a third of the way."""
    if not system.space.is_polyhedron:  # the function need not be defined there
        return False
    first, last = system.moments.values(ends)
    between = system.moments.values((ends[:1] * 2 + ends[1:]) / 3)[0]
    room = _ROUNDING * np.maximum(np.abs(first), np.abs(last)).max(axis=1)
    return bool((np.abs(between - (2 * first + last) / 3).max(axis=1) <= room).all())


def _binding_linear(system: Screened) -> Array:
    """Fit linear moments as equalities, by iterated GMM. The parameters' bounds do not count.

    Each statement's variance is added to its squared means. That hardly moves a unique fit, and
    otherwise picks the fit with the least noise.
    """
    layout = system.moments.layout
    points = _spanning_points(system)
    # The rows at one point, and their change along each step: (1 + steps, statements, rows).
    lines = np.concatenate(
        [system.moments.values(points[:1]), system.moments.changes(points[0], points[1:])]
    )
    means = layout.means(lines).T  # (moments, 1 + steps)
    if (conditioning := system.specification.conditioning) is not None:
        lines = conditioning.residuals(lines)
    noise = centred_in_cells(lines, layout).transpose(1, 2, 0)
    noise *= (layout.mass / np.sqrt(layout.counts) / layout.nobs)[:, None]
    roots = np.asarray(np.linalg.qr(noise, mode="r"))  # (statements, 1 + steps, 1 + steps)
    least = _SAME * np.linalg.norm(roots, axis=(1, 2))

    u = np.eye(len(points))[0]  # one, and then the length of each step
    for _ in range(_MOST_TURNS):
        # Weight by the standard errors at the last fit, and refit by least squares.
        errors = nonzero(np.maximum(np.linalg.norm(roots @ u, axis=1), least))
        of_means = means / (errors[layout.statement] * np.sqrt(layout.shares))[:, None]
        rows = np.vstack([of_means, *(roots / errors[:, None, None])])
        lengths = nonzero(np.linalg.norm(rows[:, 1:], axis=0))
        before = u
        u = np.append(1, np.linalg.lstsq(rows[:, 1:] / lengths, -rows[:, 0])[0] / lengths)
        if np.linalg.norm(rows @ (u - before)) < 1e-6:
            break
    return points[0] + u[1:] @ (points[1:] - points[0])


def _spanning_points(system: Screened) -> Array:
    """Give a point, and one step from it in each direction that the equality constraints allow."""
    spread = np.ptp(system.probes, axis=0)
    sizes = np.where(spread > 0, spread / 100, 1.0)
    steps = Scaling(system.space, np.diag(1 / sizes)).basis.T
    start = system.probes[0]
    stays_inside = (system.space.clip(start + steps) == start + steps).all(axis=1, keepdims=True)
    return np.vstack([start, start + np.where(stays_inside, steps, -steps)])


def _binding_by_search(system: Screened) -> Array:
    """Fit nonlinear moments as equalities."""
    layout = system.moments.layout
    equalities = system.moments.in_cells(replace(layout, equality=np.ones(layout.size, dtype=bool)))
    vce = VarianceEstimator(Independent(layout))
    structure = system.specification.structure
    return Problem(
        equalities, structure, system.space, system.probes, vce, hints=system.hints
    ).centre


class PointwiseSkew(Skew):
    """A correction that is sized anew at each parameter value, from the rows at that value."""

    def __init__(
        self,
        system: Screened,
        scores: Scores,
        dependence: Dependence,
        kind: MethodInfo,
        kept: Array | slice = slice(None),
    ) -> None:
        self._system = system
        self._scores = scores
        self._dependence = dependence
        self._kind = kind
        self._kept = kept
        self._sized = LastCallCache(self._size)  # a batch's mean and variance are asked in turn

    def _parts(self, points: Array) -> list[slice]:
        """Split a batch of points into chunks of bounded memory."""
        return list(chunks(len(points), getattr(self._system.moments, "width", 1)))

    def _size(self, points: Array) -> Array:
        """Stack the correction's shift, spread and errors: (3, points, moments)."""
        parts = (self._scores.correction(points[part]) for part in self._parts(points))
        return np.hstack([[each.shift, each.spread, each.errors] for each in parts])

    def shift(self, points: Array) -> Array:
        """Give what is added to the means."""
        return self._sized(points)[0][:, self._kept]

    def variance(self, points: Array) -> Array:
        """Give the noise's variances."""
        spread = self._sized(points)[1][:, self._kept]
        if self._kind.conditional and spread.any():  # the projection may have changed them
            return np.square(self.loadings(points)).sum(axis=2)
        return spread**2

    def loadings(self, points: Array) -> Array:
        """Give the noise's loadings."""
        spread = self._sized(points)[1]
        parts = [
            _loadings(self._system, self._dependence, self._kind, points[part], spread[part])
            for part in self._parts(points)
        ]
        return np.concatenate(parts)[:, self._kept]

    def matrix(self, points: Array) -> Array:
        """Give the noise's covariance, which is often zero."""
        return super().matrix(points) if self._sized(points)[1].any() else np.zeros((1, 1, 1))

    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments."""
        kept = np.arange(self._system.moments.layout.size)[self._kept][keep]
        return type(self)(self._system, self._scores, self._dependence, self._kind, kept)

    def notes_at(self, points: Array) -> list[Note]:
        """Disclose the largest change at some points, and warn of a tail at the first."""
        correction = Correction(*self._sized(points))
        if not correction.acts:
            return []
        (note,) = correction.notes(self._kind.departure)
        if note.minor:  # it is slight at these points, but is sized anew at each tested value
            note = Note(f"{self._kind.departure('moments are corrected for skewness')}.")
        return [note, *self._scores.warnings(points[0])]
