"""Worst-case bounds on a mean, when a fifth of the outcomes are not seen."""

import momineq as mi

data = mi.datasets.simulate_missing_outcome(2000, observed=0.8, rng=0)
assumptions = {
    "No assumption": "E[y * d] <= mu <= E[y * d + 1 - d]",
    # E[y | d = 0] <= E[y | d = 1], multiplied out.
    "Unseen are no higher": "E[y * d] <= mu; mu * E[d] <= E[y * d]",
}
fits = [
    mi.MomentInequalityModel.from_formula(formula, data, bounds={"mu": (0, 1)}).fit()
    for formula in assumptions.values()
]
print(mi.summary_col(fits, list(assumptions)))
