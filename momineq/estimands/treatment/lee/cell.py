"""One cell's bounds on the effect for those whose outcome would be seen in either arm.

Lee, "Training, Wages, and Sample Selection: Estimating Sharp Bounds on Treatment Effects". The arm
that responds more is trimmed until its rate is the other's. Let S mark response, with the rates
s1 >= s0, and let q be the s0 / s1 quantile of the first arm's respondents. The lower bound is

    (E[S min(Y - q, 0) | first arm] - E[S (Y - q) | second arm]) / s0,

which splits ties exactly. The upper bound is the same for -Y. Any q gives a valid bound, and the
quantile maximises it, so the scores hold q fixed and need no density.
"""

from __future__ import annotations

import numpy as np
import scipy

from ....numerics.base import Array

_ROUNDING = 1e-12  # a smaller gap between the response rates counts as zero
_LEAST_CUT = 0.5  # the least trimming behind the scores when rates are close, in the gap's errors


class Arm:
    """The rows of one arm in one cell, with their `shares` of the whole sample."""

    def __init__(self, index: Array, outcome: Array, shares: Array, counts: Array | None) -> None:
        self.index = index
        self.mass = shares.sum()
        self.seen = ~np.isnan(outcome)
        self.weights = shares / self.mass
        self.outcome = np.where(self.seen, outcome, 0.0)
        self.rate = float(self.weights @ self.seen)
        self.squares = self.weights**2 if counts is None else self.weights**2 / counts
        self.rate_variance = float(self.squares @ np.square(self.seen - self.rate))

    def quantile(self, sign: int, share: float) -> float:
        """Give the respondents' quantile of ``sign * outcome``, with no interpolation."""
        values = sign * self.outcome[self.seen]
        weights = self.weights[self.seen]
        weighted = {"weights": weights} if np.ptp(weights) else {}
        return float(
            np.quantile(values, np.clip(share - 1e-12, 0, 1), method="inverted_cdf", **weighted)
        )


def trimmed(high: Arm, low: Arm, sign: int, cut: float) -> tuple[float, Array, Array]:
    """Bound the mean of ``sign * outcome`` in `high` less that in `low` from below, at the cut q.

    This is the formula at the top of the module, with `high` as the first arm. Also returns the two
    arms' influence functions.
    """
    high_terms = high.seen * np.minimum(sign * high.outcome - cut, 0)
    low_terms = low.seen * (sign * low.outcome - cut)
    value = (high_terms @ high.weights - low_terms @ low.weights) / low.rate
    low_terms += value * low.seen
    return (
        value,
        (high_terms - high_terms @ high.weights) / (low.rate * high.mass),
        (low_terms @ low.weights - low_terms) / (low.rate * low.mass),
    )


class Cell:
    """The control and the treated arm of one cell, which are numbered 0 and 1."""

    def __init__(self, control: Arm, treated: Arm, trim: str) -> None:
        self.arms = control, treated
        self.gap = treated.rate - control.rate
        if abs(self.gap) < _ROUNDING:  # or the rows' order would choose the direction
            self.gap = 0.0
        self.allowed = {"auto": [1, 0], "treated": [1], "control": [0]}[trim]  # arms to trim
        self.mass = control.mass + treated.mass
        self.least = control if self.gap >= 0 else treated  # the arm that responds less
        self.error = np.sqrt(control.rate_variance + treated.rate_variance)  # of the gap
        self.high = int(self.gap >= 0) if trim == "auto" else self.allowed[0]  # the arm to trim
        self.trims = (self.gap if self.high else -self.gap) >= 0  # the rates agree with `trim`

    def cutting(
        self, high: int, sign: int, least_trimmed: float = 0.0, cut: float | None = None
    ) -> tuple[float, list[Array]]:
        """Bound ``sign * effect`` from below, by trimming the arm numbered `high`.

        Unless `cut` is given, it is the quantile that trims the gap in the rates, or
        `least_trimmed` of the arm if that is more. Also returns the influence functions of the
        control and the treated arm.
        """
        first = self.arms[high]
        second = self.arms[1 - high]
        outcome_sign = sign if high else -sign
        if cut is None:
            cut = first.quantile(
                outcome_sign, 1 - max(first.rate - second.rate, least_trimmed) / first.rate
            )
        value, *influence = trimmed(first, second, outcome_sign, cut)
        return value, influence[:: -1 if high else 1]

    def bound(self, sign: int, close: float) -> tuple[float, list[Array]]:
        """Bound ``sign * effect`` from below, with each arm's influence function.

        If the rates are too close to tell which is higher, `close` is the standard error of their
        gap, and otherwise it is zero. It does not change the bound. The influence functions then
        come from trimming whichever allowed arm gives the larger variance.
        """
        if self.trims:
            value, influence = self.cutting(self.high, sign)
        else:
            means = [arm.outcome @ arm.weights / arm.rate for arm in self.arms]
            value = sign * (means[1] - means[0])
            influence = [
                side * sign * arm.seen * (arm.outcome - mean) / (arm.rate * arm.mass)
                for side, arm, mean in zip((-1, 1), self.arms, means, strict=True)
            ]
        if close:
            tried = [self.cutting(high, sign, _LEAST_CUT * close)[1] for high in self.allowed]
            influence = max(
                tried,
                key=lambda each: sum(
                    np.square(of_arm) @ arm.weights * arm.mass
                    for of_arm, arm in zip(each, self.arms, strict=True)
                ),
            )
        return value, influence

    def optimism(self, sign: int, design_effect: float) -> float:
        """Give what choosing the cut on the cell's own rows adds to its bound, times its rate.

        It is the loss from cross-fitting the cut in two folds, averaged over all the splits under a
        normal approximation. With G(q) the share of the trimmed arm that responds at or below q,
        sd(q) the standard error of ``s0 - G(q)``, and ``t = |s0 - G(q)| / sd(q)``, that is the
        integral over q of ``sd(q) * (phi(t) + t Phi(-t))``.
        """
        first = self.arms[self.high]
        second = self.arms[1 - self.high]
        values = (sign if self.high else -sign) * first.outcome[first.seen]
        order = np.argsort(values)
        below = np.cumsum(first.weights[first.seen][order])[:-1]
        squares = np.cumsum(first.squares[first.seen][order])[:-1]
        variance = squares * (1 - below) ** 2 + (first.squares.sum() - squares) * below**2
        error = np.sqrt(design_effect * (variance + second.rate_variance))
        t = np.abs(second.rate - below) / error
        loss = error * (np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi) + t * scipy.special.ndtr(-t))
        return float(np.diff(values[order]) @ loss)
