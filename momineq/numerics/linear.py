"""Linear programs, through HiGHS."""

from __future__ import annotations

import highspy
import numpy as np

from .base import Array, NumericalFailure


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
        highs.setOptionValue("small_matrix_value", 1e-11)
        highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        endless = np.full(self._size, np.inf)
        highs.addVars(
            self._size, -endless if lower is None else lower, endless if upper is None else upper
        )
        row, column = np.nonzero(matrix)
        starts = np.searchsorted(row, np.arange(rows)).astype(np.int32)
        highs.addRows(
            rows, low, high, len(row), starts, column.astype(np.int32), matrix[row, column]
        )

    def move(self, low: Array, high: Array, lower: Array, upper: Array) -> None:
        """Change the limits of the rows and of the variables."""
        self._highs.changeColsBounds(
            self._size, np.arange(self._size, dtype=np.int32), lower, upper
        )
        for row, limits in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            self._highs.changeRowBounds(row, *limits)

    def minimise(self, cost: Array) -> tuple[float, Array | None]:
        """Return the least value and a minimiser.

        The value is ``inf`` if the set is empty and ``-inf`` if there is no least value; the
        minimiser is then None.
        """
        highs, known = self._highs, highspy.HighsModelStatus
        length = np.abs(cost).max(initial=0) or 1.0
        highs.changeColsCost(self._size, np.arange(self._size, dtype=np.int32), cost / length)
        for strategy in (1, 4):  # the dual simplex method, then the primal
            highs.clearSolver()  # a warm start would make ties depend on earlier objectives
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            status = highs.getModelStatus()
            if status == known.kOptimal:
                x = np.array(highs.getSolution().col_value)
                return float(cost @ x), x
            if status in (known.kInfeasible, known.kUnbounded):
                return (np.inf if status == known.kInfeasible else -np.inf), None
        raise NumericalFailure(f"HiGHS ended a linear program with status {status.name}")
