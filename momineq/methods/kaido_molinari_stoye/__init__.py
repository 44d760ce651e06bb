"""Calibrated projection.

Kaido, Molinari and Stoye, "Confidence Intervals for Projections of Partially Identified
Parameters". `calibration` has the critical value, and `method` the test and its inversion.
"""
