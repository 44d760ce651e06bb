"""Means, covariances and bootstrap draws of the moments, at a batch of parameter values.

Every moment is stored as ``<= 0`` or ``== 0``. Arrays of row values have the rows last.
"""
