"""Figure 1 of Bugni, Canay and Shi.

"Inference for Functions of Partially Identified Parameters in Moment Inequality Models". The
paper's text gives numbers only at 0.23 and 0.36, the ends of the identified set.
"""

import common
from designs import paper_entry_game

import momineq as mi

VALUES = [0.10, 0.15, 0.23, 0.36, 0.45, 0.50]
# At 0.23 the text says "close to the nominal level" for mr, and below 0.025 for subsampling.
PUBLISHED = {("mr", 0.23): 0.10, ("mr", 0.36): 0.013, ("subsampling", 0.36): 0.009}
LITERAL = [0.998, 0.63, 0.015, 0.015, 0.38, 0.90]  # mr by a separate, literal implementation


def rejects(seed, nobs, method, values):
    model = paper_entry_game(mi.datasets.simulate_entry_game(nobs, rng=seed))
    results = model.fit(method, alpha=0.1, n_draws=300, rng=seed, progress=False, as_published=True)
    return [results.test({"t1": value}).reject for value in values]


def figure_1(args):
    count = common.size(args, 1, 600, 2000)
    for method in ("mr", "subsampling"):
        found = common.replicate(rejects, count, args, 1000, method, VALUES).T
        common.heading(f"{method}: rejection rates at 10%, {count:,} samples of 1,000 markets")
        for value, each in zip(VALUES, found, strict=True):
            common.compare(f"t1 = {value}", each, PUBLISHED.get((method, value)), 2000, share=True)
        if method == "mr":
            common.heading(
                "The same, with a literal implementation's rates in place of the paper's"
            )
            for value, each, rate in zip(VALUES, found, LITERAL, strict=True):
                common.compare(f"t1 = {value}", each, rate, 1000, rounding=0.005, share=True)


def larger_samples(args):
    """Inequalities that are slack by under a standard error make the test conservative."""
    count = common.size(args, 1, 400, 2000)
    common.heading(f"mr at the ends of the identified set as n grows, {count:,} samples")
    population = paper_entry_game(common.entry_game_population()).fit()
    ends = population.identified_set.loc["t1"].tolist()
    for nobs in (10_000, 200_000)[: 1 if args.quick else None]:
        found = common.replicate(rejects, count, args, nobs, "mr", ends)
        for value, each in zip(ends, found.T, strict=True):
            common.compare(f"n={nobs:,}, t1 = {value:.4f}", each, None, 0)


if __name__ == "__main__":
    common.run_parts(__doc__, figure_1, larger_samples)
