"""Two firms enter markets of four types: section 5 of Bugni, Canay and Shi.

Where there are two equilibria, the model bounds the chance that firm 1 is the monopolist.
"""

import momineq as mi

model = mi.MomentInequalityModel.from_formula(
    """
    b = b1 * (q == 1) + b2 * (q == 2) + b3 * (q == 3)
    E[a1 * a2 | q] == (1 - t1 + b) * (1 - t2 + b)
    (t2 - b) * (1 - t1 + b) <= E[a1 * (1 - a2) | q] <= t2 - b
    """,
    mi.datasets.simulate_entry_game(1000, rng=0),
    bounds=dict.fromkeys(["t1", "t2", "b1", "b2", "b3"], (0, 1)),
    constraints=[f"b{q} <= t{j}" for q in (1, 2, 3) for j in (1, 2)],
)
results = model.fit(method="mr", rng=0)
print(results.summary())
print(results.conf_int(params=["t1 / t2"]))
print(results.test("t1 >= t2"))
