"""A log-likelihood, evaluated in batches."""

from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError
from ..numerics.base import Array, Batched, in_chunks
from ..numerics.space import ParameterSpace
from ..support import progress
from .parameters import Parameters


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each row's log-likelihood, and the rows' frequencies."""

    function: Batched  # gives (points, 1, rows)
    weights: Array
    parameters: Parameters
    space: ParameterSpace
    probes: Array
    expensive: bool  # each point is a call of the user's function
    score: Batched | None = None  # gives (points, parameters, rows)

    def rows(self, points: Array) -> Array:
        """Evaluate: (points, rows). A probability of zero gives minus infinity."""
        progress.tick()
        values = self.function(points)[:, 0]
        if not values.size or values.max() < np.inf:
            return values
        bad = ~(values < np.inf)
        failed = np.flatnonzero(bad.any(axis=1))
        # On the edge of the space, or past it, rounding may make a probability negative.
        inside = failed[self._well_inside(points[failed])]
        if len(inside):
            i = inside[0]
            row = int(bad[i].argmax())
            raise InputError(
                f"The log-likelihood of row {row} is "
                f"{'NaN' if np.isnan(values[i, row]) else 'inf'} at "
                f"{self.parameters.describe(points[i])}. It must be a number, or -inf, for all "
                f"parameter values "
                "within the bounds and constraints: look for missing data, or narrow the bounds."
            )
        return np.where(bad, -np.inf, values)

    def _well_inside(self, points: Array) -> Array:
        """Say which points are further than rounding from every bound and inequality constraint."""
        space = self.space
        room = 1e-7 * np.where(
            np.isfinite(space.upper - space.lower), space.upper - space.lower, 1e-3 + np.abs(points)
        )
        inside = np.all(
            ((points > space.lower + room) & (points < space.upper - room)) | space.pinned, axis=1
        )
        if not space.constraints:
            return inside
        steps = np.broadcast_to(room, points.shape).max(axis=0) + 1e-300
        clear = space.values(points) < -(np.abs(space.gradients(points, steps)) @ steps)
        return inside & np.all(clear | space.equality, axis=1)

    def deviance(self, points: Array) -> Array:
        """Give minus twice the total log-likelihood."""
        seen = self.weights > 0
        return in_chunks(
            lambda part: -2 * self.rows(part)[:, seen] @ self.weights[seen], points, 8 * len(seen)
        )

    def scores(self, points: Array) -> Array:
        """Give the user's scores: (points, rows, parameters). One that is not finite is zero."""
        assert self.score is not None
        progress.tick()
        scores = self.score(points).mT
        return scores if np.isfinite(scores).all() else np.where(np.isfinite(scores), scores, 0.0)

    def gradient(self, points: Array) -> Array:
        """Differentiate the deviance by the scores: (points, parameters)."""
        width = len(self.weights) * points.shape[1]
        return in_chunks(lambda part: -2 * self.weights @ self.scores(part), points, width)

    def check_score(self, point: Array) -> None:
        """Compare the scores with central differences, at a point inside the box."""
        assert self.score is not None
        space = self.space
        users_scores = self.score(point[None])[0]
        base = self.rows(point[None])[0]
        seen = np.isfinite(base) & (self.weights > 0)
        room = np.minimum(point - space.lower, space.upper - point)
        for j in np.flatnonzero(room > 0) if seen.any() else ():
            of_parameter = users_scores[j, seen]
            axis = np.arange(len(point)) == j
            size = np.nan_to_num(np.abs(of_parameter), posinf=0.0).max()
            # The step comes from the score's size, and failing that from the parameter's.
            for step in (1e-4 / (size or 1.0), 1e-6 * (abs(point[j]) or 1.0), 1e-7 / (size or 1.0)):
                step = min(step, room[j] / 2)
                above, below = self.rows(point + np.outer([step, -step], axis))[:, seen]
                with np.errstate(invalid="ignore"):
                    slopes = (above - below) / (2 * step)
                    gap = np.where(np.isfinite(slopes), np.abs(slopes - of_parameter), 0.0)
                if gap.max() <= 1e-3 * size + 1e-13 * np.abs(base[seen]).max() / step:
                    break
            else:
                row = int(np.nan_to_num(gap, nan=np.inf).argmax())
                raise InputError(
                    f"score does not match the log-likelihood for {self.parameters.names[j]!r}: "
                    f"in row {np.flatnonzero(seen)[row]} it gives {of_parameter[row]:.6g}, and "
                    f"differences give {slopes[row]:.6g}, at {self.parameters.describe(point)}."
                )
