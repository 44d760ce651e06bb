"""The conditional chi-squared tests, CC and RCC.

Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and Subvector Inference in Moment
Inequality Models". `chi_squared` has the test, step by step; `method` puts a fit's questions to
it; and `search` and `ranks` have what a search needs to invert it. Linear models have two fast
paths: `path` where the covariance is fixed, and `projection`, with `faces`, where it is not.
"""
