"""Chen, Christensen and Tamer's procedure 2, with plain importance sampling in place of SMC.

Each function gives the critical value and the interval. Nothing here uses the package.
"""

import literal_cox_shi
import numpy as np
from scipy import optimize, special


def procedure_2(profile, lowest, highest, weights, inside, reach, alpha):
    """(13) and (12), where each draw's equivalence set for mu is [lowest, highest]."""
    grid = np.linspace(lowest.min(), highest.max(), 400)
    curve = np.sqrt([profile(each) for each in grid])
    draws = np.maximum(*(np.interp(ends, grid, curve) for ends in (lowest, highest))) ** 2
    critical = np.quantile(draws, 1 - alpha, weights=weights, method="inverted_cdf")
    ends = [optimize.brentq(lambda mu: profile(mu) - critical, inside, far) for far in reach]
    return critical, ends


def bounded_mean(lo, hi, alpha=0.05, count=400_000):
    """E[lo] + s1 = mu = E[hi] - s2, with a flat prior on mu and the slacks (section 5.2.1)."""
    means = np.array([lo.mean(), hi.mean()])
    cov = np.cov(lo, hi, bias=True) / len(lo)

    def profile(mu):
        signs = np.array([1, -1])
        return literal_cox_shi.chi2_test(signs * (means - mu), cov * np.outer(signs, signs))[0]

    # The quasi-likelihood is normal in the two bounds, and mu is free between them.
    lowest, highest = np.random.default_rng(0).multivariate_normal(means, cov, count).T
    weights = np.maximum(highest - lowest, 0)
    reach = means + [-9, 9] * np.sqrt(np.diag(cov))
    return procedure_2(profile, lowest, highest, weights, means.mean(), reach, alpha)


def missing_data(counts, alpha=0.05, count=400_000):
    """Section 3.1.1, with a flat prior. The counts are of seen ones, seen zeros and the unseen."""
    counts = np.asarray(counts)
    shares = counts / counts.sum()

    def profile(mu):
        """Outside the estimated set, one of P(seen one) <= mu <= 1 - P(seen zero) binds."""
        for share, limit in ((shares[0], mu), (shares[1], 1 - mu)):
            if share > limit:
                return (
                    2
                    * counts.sum()
                    * special.rel_entr([share, 1 - share], [limit, 1 - limit]).sum()
                )
        return 0.0

    # The map from (mu, eta1, eta2) to (the two seen shares, eta1) has the Jacobian one.
    ones, zeros, _ = np.random.default_rng(0).dirichlet(counts + 1, count).T
    inside = shares[0] + shares[2] / 2
    return procedure_2(profile, ones, 1 - zeros, np.ones(count), inside, (1e-6, 1 - 1e-6), alpha)
