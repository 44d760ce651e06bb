"""Calibrated projection.

Kaido, Molinari and Stoye, "Confidence Intervals for Projections of Partially Identified
Parameters". `method` has the test, and `search` what inverts it.
"""
