"""The two tests that the paper compares MR with: projection, and subsampling."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...inference.base import MethodInfo, Question, Settings
from ...inference.least import Minimum
from ...inference.options import SharedOptions, option
from ...inference.problem import Problem
from ...inference.profile_search import ProfiledMethod
from ...inference.profiled_draws import ProfiledDraws
from ...inference.requirements import require_room
from ...inference.resampled import ProjectedMethod, default_kappa
from ...numerics.base import Array
from ...resampling.draws import Resampling
from ...support import checks
from .minimum_resampling import SelectionOptions, without_slack


class MomentSelection(ProjectedMethod):
    """Andrews and Soares' full-vector test (4.8), projected: test BP, (4.9)."""

    info = MethodInfo("GMS", "Andrews and Soares", SelectionOptions)
    options: SelectionOptions

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics, and their draws without the inequalities that are clearly slack."""
        drawn = self.draws.at(points)
        kappa = self.options.kappa or default_kappa(self.problem)
        statistic = self.statistic(drawn.t[..., 0].copy(), points)
        return statistic, without_slack(self.statistic, drawn, points, kappa)


_MOST_TAKEN = 500_000_000  # the most rows or clusters in all the subsamples together


@dataclass(frozen=True)
class SubsamplingOptions(SharedOptions):
    """`subsample_size` counts rows, or clusters. By default it is ``n^(2/3)``."""

    subsample_size: int | None = None
    statistic: str = option("mmm", ("mmm", "max"))


class Subsampling(ProfiledMethod):
    """Romano and Shaikh's test SS, (4.14): the same statistic, computed on subsamples."""

    info = MethodInfo("Subsampling", "Romano and Shaikh", SubsamplingOptions)
    studentizes = True

    def __init__(self, problem: Problem, options: SubsamplingOptions, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        size = (
            round(problem.units ** (2 / 3))
            if options.subsample_size is None
            else options.subsample_size
        )
        least = 2 * problem.vce.dependence.window
        self._size = checks.whole_number("subsample_size", size, least, problem.units - 1)
        if problem.vce.dependence.resamples:
            require_room(self.n_draws or 0, self._size)
            if (self.n_draws or 0) * self._size > _MOST_TAKEN:
                raise InputError(
                    f"Subsampling is limited to {_MOST_TAKEN:,} observations in all its draws, but "
                    f"{self.n_draws:,} subsamples of {self._size:,} are asked for. Lower "
                    "subsample_size, or use method='mr'."
                )

    @property
    def kappa(self) -> float:
        """A subsample's t value is centred at ``t * sqrt(b / n)``."""
        return float(np.sqrt(self.problem.units / self._size))

    def tuning(self) -> dict[str, Any]:
        """Give the size of a subsample."""
        return {"subsample_size": self._size}

    def resampling(self, n_draws: int) -> Resampling:
        """Draw without replacement."""
        return Resampling.subsample(
            self.problem.vce.dependence, n_draws, self.settings.seed, self._size
        )

    def profiled_draws(self, minimum: Minimum, question: Question) -> tuple[float, ProfiledDraws]:
        """Minimise each subsample's statistic over the null.

        `ProfiledDraws` finishes only the subsamples that can affect the answer.
        """
        return minimum.value, self.penalised(minimum).minimised(minimum)

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics and draws when the null is one point."""
        return self.statistic.at(points), self.penalised().at(points)
