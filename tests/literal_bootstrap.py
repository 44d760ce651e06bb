"""The bootstrap tests as their papers state them, one draw at a time, from the rows.

`rows` is always observations by moments, with inequalities "<= 0". Nothing here uses the package.
"""

import literal_cox_shi
import numpy as np
from scipy import optimize


def quantile(draws, share):
    return np.quantile(draws, share - 1e-12, method="inverted_cdf")


def t_values(rows):
    return np.sqrt(len(rows)) * rows.mean(axis=0) / rows.std(axis=0)


def statistic(t, equality, kind, rows=None):
    if kind == "qlr":
        A = np.vstack([np.eye(len(t)), -np.eye(len(t))[equality]])
        return literal_cox_shi.chi2_test(t, np.corrcoef(rows.T), A, refine=False)[0]
    violations = np.where(equality, np.abs(t), np.maximum(t, 0))
    return violations.max() if kind == "max" else violations @ violations


def deviation(rows, weights):
    """Bugni, Canay and Shi's (2.8) for multipliers, and the bootstrap's for counts."""
    return weights @ (rows - rows.mean(axis=0)) / np.sqrt(len(rows)) / rows.std(axis=0)


def discard(rows, weights, equality, kappa, kind="mmm"):
    """(2.9) at one point, with (2.11)."""
    slack = (t_values(rows) < -kappa) & ~equality
    return statistic(deviation(rows, weights) - 1e3 * slack, equality, kind, rows)


def penalize(rows, weights, equality, kappa, kind="mmm"):
    """(2.13) at one point, with (2.14)."""
    return statistic(deviation(rows, weights) + t_values(rows) / kappa, equality, kind, rows)


def minimum(function, low, high, size=21):
    """The least value of a function of one number, and where: a grid, then Brent's method."""
    grid = np.linspace(low, high, size)
    best = int(np.argmin([function(x) for x in grid]))
    found = optimize.minimize_scalar(
        function,
        bounds=grid[[max(best - 1, 0), min(best + 1, size - 1)]],
        method="bounded",
        options={"xatol": 1e-9},
    )
    return min((found.fun, found.x), (function(grid[best]), grid[best]))


def two_step_draws(rows, counts, studentize):
    """Each resample, and its means minus the sample's and standard errors."""
    samples = [np.repeat(rows, each.astype(int), axis=0) for each in counts]
    spread = np.array(
        [sample.std(axis=0) if studentize else rows.std(axis=0) for sample in samples]
    )
    spread = np.where(spread > 1e-9 * rows.std(axis=0), spread, rows.std(axis=0))
    return (
        samples,
        np.array([sample.mean(axis=0) for sample in samples]) - rows.mean(axis=0),
        spread / np.sqrt(len(rows)),
    )


def rsw(rows, counts, alpha, ratio=0.1, studentize=True, kind="max"):
    """Bai, Santos and Shaikh's (6) to (8): the statistic, the critical value and the draws."""
    samples, change, error = two_step_draws(rows, counts, studentize)
    first = quantile((-change / error).max(axis=1), 1 - ratio * alpha)
    shift = np.minimum(rows.mean(axis=0) + first * rows.std(axis=0) / np.sqrt(len(rows)), 0)  # (7)
    no = np.zeros(rows.shape[1], dtype=bool)
    draws = np.array(
        [
            statistic(t, no, kind, sample if studentize else rows)
            for t, sample in zip((change + shift) / error, samples, strict=True)
        ]
    )
    return (
        statistic(t_values(rows), no, kind, rows),
        quantile(draws, 1 - alpha + ratio * alpha),
        draws,
    )


def cck(rows, counts, alpha, ratio=0.02, studentize=False):
    """Their (10) and (11)."""
    _, change, error = two_step_draws(rows, counts, studentize)
    kept = t_values(rows) > -2 * quantile((change / error).max(axis=1), 1 - ratio * alpha)
    draws = (change / error)[:, kept].max(axis=1, initial=0)
    return max(t_values(rows).max(), 0), quantile(draws, 1 - alpha + 2 * ratio * alpha), draws


def entry_game_rows(data):
    """The moments (5.1) as a function of (t1, t2, b1, b2, b3), and which are equalities."""
    cells = 4.0 * (data["q"].to_numpy()[:, None] == np.arange(4))
    both, first = (
        cells * outcome.to_numpy()[:, None]
        for outcome in (data.a1 * data.a2, data.a1 * (1 - data.a2))
    )

    def rows(theta):
        one, two = theta[:2, None] - np.append(0, theta[2:])
        return np.hstack([both - (1 - one) * (1 - two), two * (1 - one) - first, first - two])

    return rows, np.arange(12) < 4


def entry_game_test(data, t1, multipliers):
    """Algorithm 2.1 with SLSQP for each draw: the statistic, and both kinds of draws."""
    rows, equality = entry_game_rows(data)
    kappa = np.sqrt(np.log(len(data)))
    below_t2 = optimize.LinearConstraint(np.column_stack([-np.ones(3), np.eye(3)]), ub=0)

    def least(function, start):
        return optimize.minimize(
            lambda rest: function(rows(np.append(t1, rest))),
            start,
            method="SLSQP",
            bounds=[(0, 1)] + [(0, t1)] * 3,
            constraints=below_t2,
            tol=1e-9,
        )

    fit = least(lambda at: statistic(t_values(at), equality, "mmm"), [0.5, 0.01, 0.01, 0.01])
    best = rows(np.append(t1, fit.x))
    penalised = [
        least(lambda at, z=z: penalize(at, z, equality, kappa), fit.x).fun for z in multipliers
    ]
    return (
        fit.fun,
        np.array([discard(best, z, equality, kappa) for z in multipliers]),
        np.array(penalised),
    )
