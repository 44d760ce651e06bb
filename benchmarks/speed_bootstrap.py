"""The bootstrap methods against their papers' algorithms, written with NumPy and SciPy."""

import resource
import subprocess
import sys
import warnings

import common
import literal_bootstrap as literal
import numpy as np
from designs import paper_entry_game, product_model, product_moments, weights_of

import momineq as mi


def minimum_resampling():
    data = common.entry_game()
    model = paper_entry_game(data)
    ours = 0
    theirs = 0
    multipliers = weights_of(model.fit("mr", rng=0))
    for t1 in (0.1, 0.2, 0.45, 0.5):

        def job(t1=t1):
            return model.fit("mr", rng=0, progress=False, as_published=True).test({"t1": t1})

        def baseline(block, t1=t1):
            return common.seconds(lambda: literal.entry_game_test(data, t1, block), 1)

        # The two take turns, 50 draws at a time, so that a busy spell slows both alike.
        test = job()
        times = []
        slow = 0
        draws = []
        for block in np.split(multipliers, 20):
            times += [common.seconds(job, 1)[0] for _ in range(3)]
            spent, (statistic, *found) = baseline(block)
            # Every block solves for the statistic, but only the first is charged for it.
            slow += spent - (baseline(block[:0])[0] if draws else 0)
            draws.append(np.minimum(*found))
        expected = [statistic, literal.quantile(np.concatenate(draws), 0.95)]
        np.testing.assert_allclose([test.statistic, test.critical_value], expected, atol=1e-3)
        ours = ours + np.mean(times) / 4
        theirs = theirs + slow / 4
    common.report(
        "One mr test, entry game, 1,000 draws, mean of 4 values, against SLSQP draw by draw",
        ours,
        theirs,
        500,
    )


def projection():
    markets = common.shared("product_markets.csv")
    if markets is None:
        return
    model = product_model(markets, [1, 2])
    parts = [product_moments(markets, firm) for firm in (1, 2)]
    ours, found = common.seconds(lambda: model.fit("cck", rng=0, progress=False).conf_int())
    counts = weights_of(model.fit("cck", rng=0)).astype(int)
    taken = np.array([np.repeat(np.arange(len(markets)), each) for each in counts])

    def rejects(theta):
        rows = np.hstack([a + t * b for t, (a, b) in zip(theta, parts, strict=True)])
        error = rows.std(axis=0) / np.sqrt(len(rows))
        t = rows.mean(axis=0) / error
        draws = (rows[taken].mean(axis=1) - rows.mean(axis=0)) / error
        kept = t > -2 * literal.quantile(draws.max(axis=1), 0.999)
        return t.max() > literal.quantile(draws[:, kept].max(axis=1, initial=0), 0.952)

    points = np.random.default_rng(0).integers(-40, 101, (150, 2))
    theirs, decisions = common.seconds(lambda: [rejects(point) for point in points], 1)
    with warnings.catch_warnings(action="ignore", category=mi.MomineqWarning):  # of misfit
        assert decisions == model.fit("cck", rng=0).test_points(points)["reject"].tolist()
    inside = points[~np.array(decisions)]
    assert ((found["lower"].to_numpy() <= inside) & (inside <= found["upper"].to_numpy())).all()
    common.report(
        "Both projected cck intervals, 54 moments, against the 141 by 141 grid (150 points timed, "
        "and scaled)",
        ours,
        theirs * 141**2 / 150,
        2000,
    )


def many_moments():
    values = np.random.default_rng(0).normal(size=(500, 100_000))
    ours, _ = common.seconds(
        lambda: mi.inequality_test(values, "<=", "rsw", rng=0, progress=False), 1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes on Linux
    counts = np.random.default_rng(0).multinomial(500, np.full(500, 1 / 500), 1000).astype(float)
    block = np.ascontiguousarray(values[:, :2000])
    out = np.empty((1000, 2000))
    # The resamples' means and mean squares: two products for each of 50 blocks of moments.
    theirs, _ = common.seconds(lambda: [np.matmul(counts, block, out=out) for _ in range(100)], 1)
    common.report(
        "rsw on 500 rows by 100,000 moments, against its matrix products",
        ours,
        theirs,
        3,
        faster=False,
    )
    print(f"    peak memory of the process, data included: {peak:.2f} GB (target 2)")


if __name__ == "__main__":
    if sys.argv[1:] == ["many"]:
        many_moments()
    else:
        common.machine()
        minimum_resampling()
        projection()
        subprocess.run(
            [sys.executable, __file__, "many"], check=True
        )  # its own process, for the memory
