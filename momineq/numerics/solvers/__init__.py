"""Solvers of linear and quadratic programs and least squares, and general minimisers."""
