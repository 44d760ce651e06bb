"""RCC against the paper's algorithm, written with OSQP and linprog."""

import contextlib
import io

import common
import literal_cox_shi as literal
import numpy as np
import osqp
from designs import FREE, formula
from scipy import sparse, stats
from scipy.optimize import linprog

import momineq as mi

TOL = 1e-8  # the paper's


def solve_qp(weight, mean, constraints):
    """Minimise (mean - mu)' weight (mean - mu) subject to constraints @ (mu, delta) <= 0."""
    rows, size = constraints.shape
    hessian = np.zeros((size, size))
    hessian[:rows, :rows] = weight
    solver = osqp.OSQP()
    # At its default tolerances OSQP gives the wrong number of active inequalities.
    solver.setup(
        sparse.csc_matrix(np.triu(hessian)),
        -hessian[:, :rows] @ mean,
        sparse.csc_matrix(constraints),
        np.full(rows, -np.inf),
        np.zeros(rows),
        eps_abs=1e-9,
        eps_rel=1e-9,
        polishing=True,
        max_iter=100_000,
        verbose=False,
    )
    mu = solver.solve(raise_error=True).x[:rows]
    return (mean - mu) @ weight @ (mean - mu), mu


def algorithm_4(mean, cov, C):
    """Whether the subvector test rejects at 5%: one quadratic and k + 1 linear programs."""
    size = len(mean)
    statistic, mu = solve_qp(np.linalg.inv(cov), mean, np.hstack([np.eye(size), -C]))
    simplex = {"A_eq": np.vstack([C.T, np.ones(size)]), "b_eq": np.append(np.zeros(C.shape[1]), 1)}
    if statistic < TOL or linprog(-mu, **simplex).fun > TOL:
        return False
    unused = [
        -linprog(-row, A_ub=-mu[None], b_ub=[TOL / 10], **simplex).fun < 1e-4
        for row in np.eye(size)
    ]
    rank = size - np.linalg.matrix_rank(np.vstack([np.eye(size)[unused], C.T, mu]), tol=1e-7)
    if rank == 1 and stats.chi2.isf(0.1, 1) <= statistic <= stats.chi2.isf(0.05, 1):
        return literal.chi2_test(mean, cov, C=C)[2] <= 0.05
    return statistic > stats.chi2.isf(0.05, rank)


def bisection(data):
    """Appendix G.2: step out by 1 from a point estimate, then bisect to 0.0005."""
    z = data[["ze", "w1", "w2", "w3"]].to_numpy()
    lo, hi, x = data[["lo", "hi", "x"]].to_numpy().T
    groups = z @ 2 ** np.arange(4)
    cells = (groups[:, None] == np.arange(16)) * 1.0
    exogenous = np.column_stack([np.ones(len(z)), z[:, 1:]])
    slopes = cells.T @ exogenous / len(z)

    def rejects(value):
        rows = np.hstack([(lo - x * value)[:, None] * cells, (x * value - hi)[:, None] * cells])
        return algorithm_4(
            rows.mean(axis=0), literal.discrete_variance(rows, groups), np.vstack([slopes, -slopes])
        )

    start = np.linalg.lstsq(cells.T @ np.column_stack([x, exogenous]), cells.T @ (lo + hi) / 2)[0][
        0
    ]
    ends = []
    for step in (-1, 1):
        inside = start
        while not rejects(inside + step):
            inside += step
        while abs(step) > 0.0005:
            step /= 2
            inside += 0 if rejects(inside + step) else step
        ends.append(inside)
    return ends


SHARES = "interval(lo, hi) ~ x + w1 + w2 + w3 | ze + w1 + w2 + w3"


def interval():
    ours = theirs = 0
    for seed in range(5):
        data = mi.datasets.simulate_market_shares(1000, controls=4, rng=seed)
        model = formula(SHARES, data)
        pieces = model.fit().conf_set("x")
        ends = bisection(data)
        time, slow = common.race(
            lambda model=model: model.fit().conf_set("x"),
            lambda data=data: bisection(data),
            (10, 1),
            3,
        )
        ours = ours + time / 5
        theirs = theirs + slow / 5
        # Bisection stops at some end of some piece; the scan finds them all.
        assert all(np.abs(np.ravel(pieces) - end).min() < 1e-3 for end in ends), (pieces, ends)
    common.report(
        "Interval for x, 32 inequalities, mean of 5 samples, against algorithm 4", ours, theirs, 100
    )


def points():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2, 1000, 10)) + [[[0]], [[1]]]
    angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)

    def moments(t, x):
        return x[0] - 0.2 + x[1] * (t[0] * np.cos(angles) + t[1] * np.sin(angles))

    model = mi.MomentInequalityModel(
        moments, data, bounds={"a": FREE, "b": FREE}, relation="<=", linear=True
    )
    grid = rng.uniform(-0.5, 0.5, (10_000, 2))
    # Only the solves are timed for OSQP; its means and covariances are made beforehand.
    inputs = [
        (np.linalg.inv(literal.ordinary_variance(rows)), rows.mean(axis=0))
        for rows in (moments(t, data) for t in grid)
    ]
    with contextlib.redirect_stdout(io.StringIO()):  # OSQP says when it has nothing to polish
        theirs, expected = common.seconds(
            lambda: [solve_qp(*each, np.eye(10))[0] for each in inputs], 1
        )
    ours, found = common.seconds(lambda: model.fit().test_points(grid))
    np.testing.assert_allclose(found["statistic"], expected, atol=1e-6)
    common.report("test_points, 10,000 points and 10 inequalities, against OSQP", ours, theirs, 20)


def rows():
    times = []
    for nobs in (1_000_000, 10_000):
        model = formula(SHARES, mi.datasets.simulate_market_shares(nobs, controls=4, rng=0))
        results = model.fit()
        results.test("x = -1")  # the first pass over the data
        levels = iter(0.05 + 1e-9 * np.arange(10))  # a new level each time, so nothing is cached
        times.append(
            common.seconds(lambda r=results, levels=levels: r.conf_set("x", next(levels)), 10)[0]
        )
    common.report(
        "Interval at n = 1,000,000 against n = 10,000, after the first pass",
        *times,
        2,
        faster=False,
    )


if __name__ == "__main__":
    common.machine()
    interval()
    points()
    rows()
