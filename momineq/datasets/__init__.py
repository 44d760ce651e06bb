"""Real data, and simulators of the papers' designs."""

from . import airline_entry, anes_income, nhanes_cholesterol
from ._simulators import simulate_entry_game, simulate_market_shares, simulate_missing_outcome

__all__ = [
    "airline_entry",
    "anes_income",
    "nhanes_cholesterol",
    "simulate_entry_game",
    "simulate_market_shares",
    "simulate_missing_outcome",
]
