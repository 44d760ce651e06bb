"""The numerical bootstrap of estimates under linear constraints: (4.9) and theorem 4.3.

The constrained estimate is the point of the constraint set C that is nearest to the unconstrained
one, in the metric of the Hessian H. With G a normal draw of ``sqrt(n)`` times the unconstrained
estimate's error, (4.9) minimises ``(h - G)' H (h - G)`` over h in ``(C - estimate) / step``. That
is the same as moving the estimate by ``step * G``, and taking the nearest point of C again.
"""

from __future__ import annotations

import numpy as np

from ...numerics.base import Array, chunks, nonzero
from ...numerics.solvers.qp import Polyhedra, project


class ConstraintSet:
    """The set ``slopes @ theta + constants <= 0``, with some rows equalities.

    Distance is measured by ``|z|``, where a move is ``root @ z``. So `root` is a root of the
    inverse of the Hessian.
    """

    def __init__(self, slopes: Array, constants: Array, equality: Array, root: Array) -> None:
        # Only the moves that change some constraint matter, and those may be far fewer.
        rotation, factor = np.linalg.qr((slopes @ root).T)
        lengths = nonzero(np.linalg.norm(factor, axis=0))
        self._rows = factor.T / lengths[:, None]
        self._moves = root @ rotation
        self._slopes = slopes / lengths[:, None]
        self._constants = constants / lengths
        self._equality = equality

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Give the nearest member to each point, and the constraints that bind there.

        The shapes are (points, parameters) and (points, constraints). If the set cannot be reached,
        the members are NaN.
        """
        rows = self._rows
        members = []
        binding = []
        regular = np.linalg.matrix_rank(rows, tol=1e-4) == len(rows)
        for part in chunks(len(points), 4 * len(rows) ** 2):
            offset = points[part] @ self._slopes.T + self._constants
            roots = np.tile(rows, (len(offset), 1, 1))
            flags = np.full(len(offset), regular)
            projection = project(
                Polyhedra.balanced(offset, roots, roots[:, :, :0], self._equality, flags)
            )
            moved = points[part] + projection.z @ self._moves.T
            members.append(np.where(np.isinf(projection.squared_distance)[:, None], np.nan, moved))
            binding.append(projection.support)
        return np.vstack(members), np.vstack(binding)
