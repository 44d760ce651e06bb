"""The estimand "best_linear": what OLS or 2SLS would give on the exact outcome."""

from ..data.frames import Table
from ..formula.regression.reading import Regression
from ..formula.source import Source
from ..report.record import CREDIT, Facts
from .base import RegressionEstimand
from .bounds.estimand import BoundsEstimand
from .bounds.scores import BoundsEstimator
from .joint_wald import JointTest
from .predictor import Predictor

# A warning, with a place for the names of the coefficients.
_CUT = (
    "The bounds on %s cut the estimated set. Under the best linear predictor, which 'auto' took, "
    "that does not tighten the other coefficients. For that, use estimand='conditional_mean'."
)


class BestLinear(RegressionEstimand, BoundsEstimand):
    """The coefficients that OLS or 2SLS would give on the exact outcome.

    `chosen` says that ``estimand="auto"`` chose this estimand, and not the user.
    """

    name = "best_linear"

    def __init__(
        self,
        regression: Regression,
        source: Source,
        table: Table,
        predictor: Predictor,
        chosen: bool = False,
    ) -> None:
        super().__init__(regression, source, table)
        self.source_of_bounds = self.predictor = predictor
        self.if_cut = _CUT if chosen and len(self.text.names) > 1 else ""

    def joint_test(self, estimator: BoundsEstimator, guard: bool) -> JointTest:
        """Give the joint Wald test, which uses the whole set and not each restriction's bounds."""
        return JointTest(self.predictor, estimator, guard)

    @property
    def facts(self) -> Facts:
        """Also credit the bounds, and list the absorbed factors with their numbers of levels."""
        facts = (*super().facts, (CREDIT, "Beresteanu and Molinari"))
        if not (effects := self.regression.effects):
            return facts
        return (*facts, ("Absorbed", effects.describe()))

    @property
    def equalities_alone(self) -> bool:
        """Whether the outcome is exact."""
        return self.predictor.is_exact
