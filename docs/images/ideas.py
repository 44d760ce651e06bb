"""The picture on the page of ideas: the identified set and the interval, as the sample grows."""

import matplotlib.pyplot as plt

import momineq as mi

figure, ax = plt.subplots(figsize=(7, 2.9), layout="constrained")
ax.axvspan(0.4, 0.6, color="0.88", label="True identified set")
sizes = [100, 1000, 100_000]
for place, size in enumerate(sizes):
    data = mi.datasets.simulate_missing_outcome(size, rng=size)
    results = mi.MomentInequalityModel.from_formula(
        "E[y * d] <= mu <= E[y * d + 1 - d]", data, bounds={"mu": (0, 1)}
    ).fit()
    labels = [None, None] if place else ["Estimated set", "95% interval"]
    thick = {"color": "C0", "linewidth": 7, "solid_capstyle": "butt"}
    ax.plot(results.identified_set.loc["mu"], [place] * 2, label=labels[0], **thick)
    ax.plot(results.conf_int().loc["mu"], [place] * 2, "k|-", markersize=12, label=labels[1])
ax.set_yticks(range(3), [f"{size:,} people" for size in sizes])
ax.set(ylim=(2.6, -0.6), xlabel="Share who are employed")
ax.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("ideas.png")
