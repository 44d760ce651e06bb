"""Real data, and simulators of the papers' designs."""

from . import anes_income
from ._simulators import simulate_entry_game, simulate_market_shares, simulate_missing_outcome

__all__ = [
    "anes_income",
    "simulate_entry_game",
    "simulate_market_shares",
    "simulate_missing_outcome",
]
