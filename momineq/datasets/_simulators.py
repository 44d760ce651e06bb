"""Samples from the designs that the papers study."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..exceptions import InputError
from ..support.checks import fix_seed, whole_number


def _start(nobs: int, rng: Any) -> tuple[int, np.random.Generator]:
    """Check the sample size, and make the random generator."""
    return whole_number("nobs", nobs, 1), np.random.default_rng(fix_seed(rng))


def simulate_market_shares(nobs: int, *, controls: int = 2, rng: Any = None) -> pd.DataFrame:
    """Simulate logit demand with shares measured from 100 consumers, so that some are zero.

    The design of section 5.2 of Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector
    and Subvector Inference in Moment Inequality Models". The coefficient of `x` is -1, and its
    identified set is about [-1.203, -0.757].

    Parameters
    ----------
    nobs : int
        The number of markets.
    controls : int, default 2
        The number of exogenous regressors, counting the constant. With 2, 3 and 4, the model
        ``interval(lo, hi) ~ x + w1 + ... | ze + w1 + ...`` has 8, 16 and 32 inequalities.
    rng : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        The bounds ``lo`` and ``hi`` on mean utility, the endogenous regressor ``x``, its
        instrument ``ze``, and the controls ``w1``, ``w2`` and so on.
    """
    nobs, generator = _start(nobs, rng)
    # The first row is the instrument, and the others are the controls.
    binary = generator.integers(0, 2, (whole_number("controls", controls, 2), nobs))
    error = np.clip(generator.standard_normal(nobs), -4, 4)
    x = (binary[0] + error / 2 > 0).astype(int)
    consumers = 100
    least_share = 0.00125
    share = generator.binomial(consumers, scipy.special.expit(-x - binary[1] + error)) / consumers
    return pd.DataFrame(
        {
            "lo": np.log(share + least_share) - np.log(1 - share + 2 / consumers),
            "hi": np.log(share + 2 / consumers) - np.log(1 - share + least_share),
            "x": x,
            "ze": binary[0],
            **{f"w{j}": binary[j] for j in range(1, controls)},
        }
    )


def simulate_entry_game(nobs: int, *, rng: Any = None) -> pd.DataFrame:
    """Simulate two firms' entry into four equally likely types of market.

    The design of section 5 of Bugni, Canay and Shi, "Inference for Functions of Partially
    Identified Parameters in Moment Inequality Models", with ``t1, t2 = 0.3, 0.5`` and
    ``b1, b2, b3 = 0.05, 0, 0``. Where either firm could be the monopolist, it is firm 1 with
    probability 0.6. The identified set of ``t1`` is [0.2316, 0.3572].

    Parameters
    ----------
    nobs : int
        The number of markets.
    rng : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        The entry decisions ``a1`` and ``a2``, and the market's type ``q``, from 0 to 3.
    """
    nobs, generator = _start(nobs, rng)
    q = generator.integers(0, 4, nobs)
    # (firms, markets): whether a firm enters even if its rival does. If neither does, just one
    # enters.
    always_enters = generator.random((2, nobs)) > np.array([[0.3], [0.5]]) - 0.05 * (q == 1)
    firm_1_is_chosen = generator.random(nobs) < 0.6
    neither = ~always_enters.any(axis=0)
    return pd.DataFrame(
        {
            "a1": (always_enters[0] | neither & firm_1_is_chosen).astype(int),
            "a2": (always_enters[1] | neither & ~firm_1_is_chosen).astype(int),
            "q": q,
        }
    )


def simulate_missing_outcome(nobs: int, *, observed: float = 0.8, rng: Any = None) -> pd.DataFrame:
    """Simulate a binary outcome with mean 0.5 that is sometimes not seen.

    The design of section 3.1.1 of Chen, Christensen and Tamer, "Monte Carlo Confidence Sets for
    Identified Sets". The mean's identified set is ``[observed / 2, 1 - observed / 2]``.

    Parameters
    ----------
    nobs : int
        The number of rows.
    observed : float, default 0.8
        The probability that the outcome is seen.
    rng : int or Generator, optional
        The source of randomness.

    Returns
    -------
    DataFrame
        ``d`` is 1 where the outcome is seen. ``y`` is the outcome there, and 0 elsewhere.
    """
    nobs, generator = _start(nobs, rng)
    if not isinstance(observed, Real) or not 0 <= float(observed) <= 1:
        raise InputError(f"observed is a probability, from 0 to 1, not {observed!r}.")
    seen = generator.random(nobs) < observed
    return pd.DataFrame(
        {"y": (seen & (generator.random(nobs) < 0.5)).astype(int), "d": seen.astype(int)}
    )
