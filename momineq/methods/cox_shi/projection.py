"""The projection of the test over linear parameters whose slopes are noisy.

The critical value grows with the number of binding inequalities, so the farthest accepted point
lies where many bind. We search among the sets of binding rows, and check each result by the test
itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ...inference.answers import TestBatch
from ...inference.elimination import eliminable
from ...inference.estimate import SetEstimate
from ...inference.hotelling import upper_tail
from ...inference.linear.ends import Ends, LinearSearch
from ...inference.linear_form import LinearForm
from ...inference.projection import PROJECTED
from ...inference.recentring import Recentring
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from .chi_squared import root_quantiles
from .faces import MARGIN, Face, Faces

_NEAR = 3.0  # standard errors: a covariance held this near picks the same rows


class FaceSearch(LinearSearch):
    """Projects the test over the parameters that cannot be eliminated."""

    def __init__(
        self,
        form: LinearForm,
        estimate: SetEstimate,
        test_of: Callable[[Array, Recentring | None], Callable[[Array, float], TestBatch]],
    ) -> None:
        super().__init__(form, estimate)
        self._test_of = test_of

    def group(self, target: ParameterFunction) -> tuple[list[ParameterFunction], int]:
        """Solve each function alone, since they share no work."""
        return [target], 0

    def _prepared(
        self, direction: Array, recentring: Recentring | None = None
    ) -> tuple[Array, Callable[[Array, float], TestBatch]]:
        """Give the eliminated directions (size, count), and the test of points in x."""
        form = self.form
        problem = self.form.problem
        uses = np.abs(direction @ form.scaling.inverse) * form.scaling.scale > 1e-9
        eliminated = eliminable(problem, problem.space, problem.space.pinned | uses)
        test = self._test_of(eliminated, recentring)
        directions = form.scaling.inverse[:, eliminated]
        return directions / np.linalg.norm(directions, axis=0), lambda x, alpha: test(
            problem.space.clip(form.points(x[None])), alpha
        )

    def search(self, ends: Ends, alpha: float) -> None:
        """Find each end, and the test's root there."""
        for j, direction in enumerate(ends.directions):
            if end := self._end(ends.x[j], direction, ends.farthest[j], alpha):
                ends.best[j], ends.sizes[j] = end

    def _end(
        self, x: Array, direction: Array, limit: float, alpha: float
    ) -> tuple[Array, float] | None:
        """Find the farthest accepted point along a direction, and the statistic's root there.

        Each round holds the covariance at the last point, finds the best set of binding rows, and
        checks its farthest point with the test. Gives None if that fails.
        """
        eliminated, test = self._prepared(direction)
        form = self.form
        roots = root_quantiles(len(form.offsets), alpha, form.problem.vce.df) - MARGIN
        faces = Faces(form, eliminated, x)
        price = 2.0
        best = None
        duals = None
        if (start := faces.binding(direction, min(1.5, limit - x @ direction))) is None:
            return None
        rows, x = start
        if x @ direction > limit - 1e-7 and (decision := test(x, alpha)).pvalue[0] > alpha:
            return x, float(np.sqrt(decision.statistic[0]))

        def judge(rows: Array, beat: float) -> tuple[float, Face] | None:
            face = faces.farthest(rows, direction, roots[faces.rank(rows)], price, beat)
            return face and (float(face.x @ direction), face)

        for _ in range(12):
            faces = Faces(form, eliminated, x, duals)
            if not rows.any() or (searched := faces.search(rows, judge)) is None:
                return None
            rows, face = searched
            allowed = roots[faces.rank(searched[0])]
            held_at = x
            for _ in range(6):  # update the covariance, until the test itself accepts the point
                x = face.x
                price = face.price
                duals = face.multipliers
                decision = test(face.x, alpha)
                size, critical = np.sqrt([decision.statistic[0], decision.critical_value[0]])
                if size <= critical and abs(size - face.size) < 5 * MARGIN:
                    break
                allowed = (
                    min(allowed, critical - MARGIN)
                    if decision.df[0] == 1 == faces.rank(rows)
                    else allowed
                )
                if (
                    updated := Faces(form, eliminated, x, duals).farthest(
                        rows, direction, allowed - MARGIN, price
                    )
                ) is None:
                    break
                face = updated
            gain = np.inf if best is None else (x - best[0]) @ direction
            if size <= critical and gain > 0:
                best = x, float(size)
            if best is None or (gain >= 0.02 and np.linalg.norm(x - held_at) > _NEAR):
                continue
            # A face may end before the accepted set does, so try the least statistic beyond it.
            if (room := limit - best[0] @ direction) < 1e-6:
                return best
            for step in (1.0, 0.3, 0.05):
                start = Faces(form, eliminated, best[0]).binding(direction, min(step, room))
                if start is None:
                    return None
                if (decision := test(start[1], alpha)).pvalue[0] > alpha:
                    rows, x = start
                    best = (start[1], float(np.sqrt(decision.statistic[0])))
                    break
            else:
                return best
        return None

    def test(
        self, null: Sequence[Constraint], alpha: float, recentring: Recentring | None
    ) -> TestBatch | None:
        """Test one value of a parameter, at the point with the largest p-value."""
        if (asked := self.one_value(null)) is None or asked[0].axis is None:
            return None
        x, direction = self.start_at(*asked)
        form = self.form
        eliminated, test = self._prepared(direction, recentring)
        df = form.problem.vce.df
        tried = []

        def judge(rows: Array, _: float) -> tuple[float, Face] | None:
            if (face := faces.best(rows, direction, None)) is None:
                return None
            tail = max(float(upper_tail(faces.rank(rows), np.array(face.size**2), df)), 1e-300)
            return float(scipy.special.ndtri(min(tail, 0.999))), face

        # Minimise the statistic on the null, and update the covariance each time.
        for _ in range(3):
            if (start := Faces(form, eliminated, x).binding(direction, 0.0)) is None:
                return None
            rows, x = start
        tried.append(test(x, alpha))
        duals = None
        # Unless the p-value is extreme, look for binding rows that raise it.
        if 1e-8 < tried[0].pvalue[0] < 1 and rows.any():
            for _ in range(3):
                faces = Faces(form, eliminated, x, duals)
                if (searched := faces.search(rows, judge)) is None:
                    break
                rows, last = searched
                for _ in range(2):
                    last = (
                        Faces(form, eliminated, last.x, last.multipliers).best(
                            rows, direction, None
                        )
                        or last
                    )
                x = last.x
                duals = last.multipliers
                tried.append(test(x, alpha))
        best = max(tried, key=lambda each: each.pvalue[0])
        if not form.rejects_far_values(np.sqrt(best.critical_value[0])):
            return None
        # Just outside the interval, its search may have reached a better point.
        if not recentring and alpha / 20 < best.pvalue[0] <= alpha:
            if (solved := self.ends(asked[0], alpha)) is None:
                return None
            for end in solved[0].best:
                step = (x - end) @ direction
                near = Faces(form, eliminated, end)
                binding = near.binding_here()
                if face := near.best(binding, direction, None, step):
                    updated = Faces(form, eliminated, face.x, face.multipliers)
                    face = updated.best(binding, direction, None) or face
                    tried.append(test(face.x, alpha))
        return max(tried, key=lambda each: each.pvalue[0]).noting(PROJECTED)
