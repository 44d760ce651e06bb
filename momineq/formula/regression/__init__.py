"""The language of regression formulas, such as ``interval(lo, hi) ~ x | z``."""
