"""Bootstrap draws of the moments, and the random weights behind them."""
