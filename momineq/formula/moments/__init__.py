"""The language of moment formulas, such as ``E[lo] <= mu <= E[hi]``."""
