"""Real data, and simulators of the papers' designs."""

from . import airline_entry, anes_income
from ._simulators import simulate_entry_game, simulate_market_shares, simulate_missing_outcome

__all__ = [
    "airline_entry",
    "anes_income",
    "simulate_entry_game",
    "simulate_market_shares",
    "simulate_missing_outcome",
]
