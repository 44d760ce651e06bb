"""Two-step tests for many inequalities.

Bai, Santos and Shaikh, "A Practical Method for Testing Many Moment Inequalities". `two_step` has
Romano, Shaikh and Wolf's test (section 2) and Chernozhukov, Chetverikov and Kato's (remark 2.1),
and `self_normalized` the latter without draws. `chunked` saves memory where the inequalities are
very many, and `far_region` looks for accepted values far from the rest.
"""
