"""Minimum resampling, and the two tests that it is compared with.

Bugni, Canay and Shi, "Inference for Functions of Partially Identified Parameters in Moment
Inequality Models". Their inequalities are ``>= 0``, so every sign here is reversed.
`minimum_resampling` has the test, step by step; `method` adds its warnings; and `comparisons` has
the tests of their section 4.2.
"""
