"""Least favourable, conditional and hybrid tests.

Andrews, Roth and Pakes, "Inference for Linear Conditional Moment Inequalities". `hybrid` has the
tests, and `method` puts a fit's questions to them.
"""
