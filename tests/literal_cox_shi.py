"""Cox and Shi's tests as the paper states them, sharing no code with the package.

Nuisance parameters are eliminated in full, by listing the vertices (27). The projection is found
by trying every set of binding inequalities, so no solver's tolerance is involved.
"""

from itertools import combinations

import numpy as np
from scipy import linalg, stats

TOL = 1e-8


def vertices(C):
    """The vertices of {h >= 0, C'h = 0, sum(h) = 1}."""
    found = []
    for size in range(1, np.linalg.matrix_rank(C) + 2):
        for rows in map(list, combinations(range(len(C)), size)):
            null = linalg.null_space(C[rows].T, rcond=1e-10)
            if null.shape[1] == 1 and abs(np.sign(np.round(null, 10)).sum()) == size:
                found.append(np.zeros(len(C)))
                found[-1][rows] = null[:, 0] / null.sum()
    return np.reshape(found, (-1, len(C)))


def nearest(G, slack):
    """The shortest z with G z <= slack, or None. Enumerates the Karush-Kuhn-Tucker systems."""
    if (slack >= -TOL).all():
        return np.zeros(G.shape[1])
    for size in range(1, np.linalg.matrix_rank(G, tol=1e-7) + 1):
        sets = np.array(list(combinations(range(len(G)), size)))
        gram = G[sets] @ G[sets].mT
        regular = np.linalg.eigvalsh(gram)[:, 0] > 1e-11
        sets = sets[regular]
        multipliers = np.linalg.solve(gram[regular], -slack[sets][..., None])
        z = -(G[sets].mT @ multipliers)[..., 0]
        good = (multipliers[..., 0] >= -TOL).all(axis=1) & (z @ G.T <= slack + TOL).all(axis=1)
        if good.any():
            return z[good.argmax()]
    return None


def chi2_test(mean, cov, A=None, b=None, C=None, refine=True):
    """Statistic, rank and p-value for A mu - C delta <= b."""
    A = np.eye(len(mean)) if A is None else A
    b = np.zeros(len(A)) if b is None else b
    if C is not None:
        H = vertices(C)
        A = H @ A
        b = H @ b
    values, vectors = np.linalg.eigh(cov)
    keep = values > 1e-11 * values.max()
    G = A @ (vectors[:, keep] * np.sqrt(values[keep]))
    slack = b - A @ mean
    norms = np.linalg.norm(G, axis=1)
    noisy = norms > 1e-7 * np.sqrt(values.max())
    if (slack[~noisy] < -TOL).any():
        return np.inf, 0, 0.0
    G = G[noisy] / norms[noisy, None]
    slack = slack[noisy] / norms[noisy]
    z = nearest(G, slack)
    if z is None:
        return np.inf, 0, 0.0
    statistic = z @ z  # (17)
    slack = slack - G @ z
    active = slack < 10 * TOL
    rank = np.linalg.matrix_rank(G[active], tol=1e-7) if active.any() else 0
    if statistic < TOL:
        return 0.0, rank, 1.0
    pvalue = stats.chi2.sf(statistic, rank)
    if refine and rank == 1:
        gap = 1 - G @ G[active.argmax()]
        tau = np.min(slack[gap > TOL] / gap[gap > TOL], initial=np.inf)  # (36)
        pvalue /= 2 * stats.norm.cdf(tau)  # (38)
    return statistic, rank, pvalue


def ordinary_variance(rows):
    """(18), divided by n."""
    return np.atleast_2d(np.cov(rows.T, bias=True)) / len(rows)


def discrete_variance(rows, groups):
    """(28), divided by n."""
    return sum((groups == g).mean() * np.cov(rows[groups == g].T) for g in np.unique(groups)) / len(
        rows
    )


def matched_variance(residuals, indicators, z):
    """(28) for rows that share their z, and (51) averaged over ties for the rest, over n."""
    n = len(z)
    weight = np.linalg.pinv(np.atleast_2d(np.cov(z.T)))
    total = 0
    for i in range(n):
        distance = np.einsum("ij,jk,ik->i", z - z[i], weight, z - z[i])
        same = (z == z[i]).all(axis=1)
        if same.sum() > 1:
            change = np.kron(residuals[i] - residuals[same].mean(axis=0), indicators[i])
            total = total + np.outer(change, change) * same.sum() / (same.sum() - 1)
            continue
        distance[i] = np.inf
        tied = np.flatnonzero(distance <= distance.min() * (1 + 1e-9))
        for j in tied:
            change = np.kron(residuals[i] - residuals[j], indicators[i])
            total = total + np.outer(change, change) / 2 / len(tied)
    return total / n**2


def interval_regression_test(lo, hi, x, exogenous, groups, value, refine=True):
    """Section 3.2 for the coefficient of x, reading the rows afresh."""
    cells = (groups[:, None] == np.unique(groups)).astype(float)
    rows = np.hstack([(lo - x * value)[:, None] * cells, (x * value - hi)[:, None] * cells])
    slopes = cells.T @ exogenous / len(lo)
    return chi2_test(
        rows.mean(axis=0),
        discrete_variance(rows, groups),
        C=np.vstack([slopes, -slopes]),
        refine=refine,
    )
