"""Linear programs: singly by HiGHS, in batches by the dual simplex method, or by DAQP."""

import daqp
import highspy
import numpy as np

from ..base import Array, NumericalFailure, apply, nonzero

_SMALLEST = 1e-11  # of a row's entries, as a share of its largest


class LinearProgram:
    """The set ``low <= matrix @ x <= high, lower <= x <= upper``, for many objectives in turn."""

    def __init__(
        self,
        matrix: Array,
        low: Array,
        high: Array,
        lower: Array | None = None,
        upper: Array | None = None,
    ) -> None:
        rows, self._size = matrix.shape
        self._highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")  # it cannot tell empty from unbounded
        highs.setOptionValue("small_matrix_value", _SMALLEST)
        highs.setOptionValue("infinite_bound", 1e100)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        endless = np.full(self._size, np.inf)
        highs.addVars(
            self._size, -endless if lower is None else lower, endless if upper is None else upper
        )
        # HiGHS drops tiny entries and refuses huge ones, so each row is scaled to a largest of one.
        self._sizes = nonzero(np.abs(matrix).max(axis=1, initial=0))
        self._matrix = matrix = matrix / self._sizes[:, None]
        self._limits = low / self._sizes, high / self._sizes
        row, column = np.nonzero(np.abs(matrix) > _SMALLEST)
        starts = np.searchsorted(row, np.arange(rows)).astype(np.int32)
        status = highs.addRows(
            rows, *self._limits, len(row), starts, column.astype(np.int32), matrix[row, column]
        )
        if status == highspy.HighsStatus.kError or not np.isfinite(matrix).all():
            raise NumericalFailure("HiGHS refused the rows of a linear program")

    def move(self, low: Array, high: Array, lower: Array, upper: Array) -> None:
        """Change the limits of the rows and of the variables."""
        self._highs.changeColsBounds(
            self._size, np.arange(self._size, dtype=np.int32), lower, upper
        )
        self._limits = low / self._sizes, high / self._sizes
        for row, limits in enumerate(np.transpose(self._limits).tolist()):
            self._highs.changeRowBounds(row, *limits)

    def minimise(self, cost: Array) -> tuple[float, Array | None]:
        """Return the least value and a minimiser.

        The value is ``inf`` if the set is empty and ``-inf`` if there is no least value; the
        minimiser is then None.
        """
        highs = self._highs
        known = highspy.HighsModelStatus
        length = np.abs(cost).max(initial=0) or 1.0
        highs.changeColsCost(self._size, np.arange(self._size, dtype=np.int32), cost / length)
        for strategy in (1, 4):  # the dual simplex method, then the primal
            highs.clearSolver()  # a warm start would make ties depend on earlier objectives
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            status = highs.getModelStatus()
            if status == known.kOptimal:
                x = np.array(highs.getSolution().col_value)
                if self._holds(x):
                    return float(cost @ x), x
            if status in (known.kInfeasible, known.kUnbounded):
                return (np.inf if status == known.kInfeasible else -np.inf), None
        raise NumericalFailure(f"HiGHS ended a linear program with status {status.name}")

    def _holds(self, x: Array) -> bool:
        values = self._matrix @ x
        low, high = self._limits
        room = 1e-7 * (1 + np.abs(self._matrix) @ np.abs(x)) + 10 * _SMALLEST * np.abs(x).sum()
        return bool(((low - room <= values) & (values <= high + room)).all())


_TOLERANCE = 1e-9  # a row that is violated by no more than this holds
_LEAST_PIVOT = 1e-7  # a smaller pivot would be unstable
_PIVOTS = 15  # for each variable, after which a program that cycles goes to HiGHS


def least_maxima(
    offsets: Array, slopes: Array, low: Array, high: Array, constraints: Array, room: Array
) -> Array:
    """Solve a linear program for each row of `offsets`, pivoting on all of them at once.

    Each is ``minimise c`` over ``(step, c)``, subject to ``offset + slopes @ step <= c``,
    ``constraints @ step <= room`` and ``low <= step <= high``. A step of zero must be feasible.
    """
    count, rows = offsets.shape
    size = slopes.shape[1]
    axes = np.eye(size)
    length = nonzero(np.linalg.norm(constraints, axis=1))
    matrix = np.vstack([slopes, -axes, axes, constraints / length[:, None]])
    matrix = np.column_stack([matrix, -1.0 * (np.arange(len(matrix)) < rows)])
    fixed = np.concatenate([-low, high, room / length])
    right = np.hstack([-offsets, np.broadcast_to(fixed, (count, len(fixed)))])

    # The highest row, with each step at the bound that lowers it, is a dual feasible basis.
    top = offsets.argmax(axis=1)
    sign = np.where(slopes[top] > 0, -1.0, 1.0)
    inverse = np.zeros((count, size + 1, size + 1))  # of the basis, transposed
    inverse[:, np.arange(size), np.arange(size)] = sign
    inverse[:, size, size] = -1.0
    inverse[:, :size, size] = slopes[top] * sign
    x = np.where(sign < 0, low, high)
    x = np.column_stack([x, offsets.max(axis=1) + np.vecdot(slopes[top], x)])

    least = np.full(count, np.nan)
    todo = np.arange(count)
    whole = right
    for _ in range(_PIVOTS * (size + 1)):
        excess = x @ matrix.T
        excess -= right
        entering = excess.argmax(axis=1)
        worst = excess[np.arange(len(todo)), entering]
        weights = apply(inverse, matrix[entering])
        solved = worst <= _TOLERANCE
        steady = weights > _LEAST_PIVOT
        least[todo[solved]] = x[solved, -1]
        if not (open_ := ~solved & steady.any(axis=1)).all():
            todo, x, right, inverse, worst, weights, steady = (
                each[open_] for each in (todo, x, right, inverse, worst, weights, steady)
            )
        if not len(todo):
            break
        ratios = np.where(steady, -inverse[:, :, -1] / np.maximum(weights, _LEAST_PIVOT), np.inf)
        every = np.arange(len(todo))
        leaving = ratios.argmin(axis=1)
        edge = inverse[every, leaving] / weights[every, leaving, None]
        inverse -= np.einsum("bi,bj->bij", weights, edge)
        inverse[every, leaving] = edge
        x -= worst[:, None] * edge
    for j in np.flatnonzero(np.isnan(least)):
        program = LinearProgram(matrix, np.full(len(matrix), -np.inf), whole[j])
        least[j] = program.minimise(np.eye(size + 1)[-1])[0]
    if not np.isfinite(least).all():
        raise NumericalFailure("a draw's linear program has no solution")
    return least


def small_program(
    cost: Array, rows: Array, low: Array, high: Array, curvature: Array
) -> tuple[Array, Array] | None:
    """Minimise ``cost @ x + x @ curvature @ x / 2`` with ``low <= rows @ x <= high``, by DAQP.

    A tiny curvature makes it a linear program, without the cost of setting up HiGHS. Returns the
    minimiser and the rows' multipliers, or None if none was found. The caller must check what it
    builds on them.
    """
    x, _, status, info = daqp.solve(
        curvature,
        cost,
        np.ascontiguousarray(rows),
        np.minimum(high, 1e30),
        np.maximum(low, -1e30),
        np.zeros(len(rows), np.intc),
        eps_prox=0.0 if np.diag(curvature).all() else -1e-6,
        eta_prox=1e-12,
        primal_tol=1e-10,
    )
    return (x, info["lam"]) if status > 0 else None
