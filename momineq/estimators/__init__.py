"""The numerical bootstrap for any estimator, which needs no moment model.

Hong and Li, "The Numerical Bootstrap", sections 2 and 5, and sections 6 to 8 of the supplement.
"""
