"""The outcome of one test."""

from dataclasses import dataclass

SPECIFICATION = "some parameter value satisfies the model"


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        The test statistic. It is infinite if the hypothesis contradicts a bound, a constraint or
        an exact restriction.
    critical_value : float
        The test rejects exactly when the statistic exceeds this.
    pvalue : float
        The smallest level at which the test rejects.
    reject : bool
        Whether ``pvalue <= alpha``.
    df : int or None
        The degrees of freedom, for the methods that have them.
    alpha : float
        The level.
    hypothesis : str
        What was tested.
    method : str
        How it was tested.
    notes : tuple of str
        What a reader should know, such as that the test was obtained by projection.
    """

    statistic: float
    critical_value: float
    pvalue: float
    reject: bool
    df: int | None
    alpha: float
    hypothesis: str
    method: str
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df {self.df}"
        return "\n".join(
            [
                f"{self.method} test of: {self.hypothesis}",
                f"Statistic {self.statistic:.4f}, critical value {self.critical_value:.4f}{df}, "
                f"p-value {self.pvalue:.4f}",
                f"{'Rejected' if self.reject else 'Not rejected'} at the {100 * self.alpha:g}% "
                f"level.",
                *(f"{note}." for note in self.notes),
            ]
        )
