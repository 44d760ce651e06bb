"""A linear quantile of a bracketed outcome, and the exact test that counts its rows."""
