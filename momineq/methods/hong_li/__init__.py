"""The numerical bootstrap.

Hong and Li, "The Numerical Bootstrap". `perturbation` has the bootstrap of any estimator
(sections 2 and 5, and 6 to 8 of the supplement), and `inequalities` the test of moment inequalities
(section 9 of the supplement).
"""
