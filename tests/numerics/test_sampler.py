"""The sampler and the truncated normal draws, on targets with known answers.

Tolerances are four standard errors of an independent sample a third of the size.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from momineq.numerics.base import NumericalFailure
from momineq.numerics.sampling import smc
from momineq.numerics.sampling.ghk import GHKSimulator, _truncated

COUNT = 6000
ERROR = 4 / np.sqrt(COUNT / 3)


def run(log_target, size, spread=10.0, count=COUNT, seed=0):
    rng = np.random.default_rng(seed)

    def densities(x, _):
        return np.column_stack([-((x / spread) ** 2).sum(axis=1) / 2, log_target(x), log_target(x)])

    return smc.sample(densities, spread * rng.standard_normal((count, size)), rng)


@pytest.mark.parametrize("size", [1, 3, 14])
def test_correlated_normal(size):
    cov = 0.01 * 0.9 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    cloud = run(stats.multivariate_normal(np.full(size, 3.0), cov).logpdf, size)
    white = (cloud.x - 3) @ np.linalg.inv(np.linalg.cholesky(cov)).T
    assert_allclose(cloud.weights @ white, 0, atol=ERROR)
    assert_allclose((white.T * cloud.weights) @ white, np.eye(size), atol=np.sqrt(2) * ERROR)
    assert cloud.stages > 1


def test_few_particles_keep_the_tails_of_a_curved_ridge():
    def ridge(x):  # the first coordinate is standard normal
        return -(x[:, 0] ** 2 + ((x[:, 1] - x[:, 0] ** 2) / 0.3) ** 2) / 2

    clouds = [run(ridge, 2, 5.0, COUNT // 20, seed) for seed in range(20)]
    variance = np.mean([each.weights @ each.x[:, 0] ** 2 for each in clouds])
    assert variance == pytest.approx(1, abs=np.sqrt(2) * ERROR)


def test_two_separated_modes():
    modes = stats.multivariate_normal([-6, -6], 0.04), stats.multivariate_normal([6, 6], 0.25)
    cloud = run(
        lambda x: np.logaddexp(np.log(0.3) + modes[0].logpdf(x), np.log(0.7) + modes[1].logpdf(x)),
        2,
    )
    first = cloud.x[:, 0] < 0
    assert cloud.weights @ first == pytest.approx(0.3, abs=ERROR * np.sqrt(0.21))
    assert_allclose(cloud.x[first].std(axis=0), 0.2, rtol=ERROR / np.sqrt(0.6))
    assert_allclose(cloud.x[~first].std(axis=0), 0.5, rtol=ERROR / np.sqrt(1.4))


def test_bounded_and_skewed():
    cloud = run(lambda x: stats.expon.logpdf(x[:, 0]) + stats.uniform.logpdf(x[:, 1], -2, 4), 2)
    shares = np.array([0.1, 0.5, 0.95])
    for column, law in zip(cloud.x.T, (stats.expon, stats.uniform(-2, 4)), strict=True):
        assert_allclose(
            law.cdf(smc.weighted_quantile(column, cloud.weights, shares)), shares, atol=ERROR / 2
        )


def test_a_target_that_is_never_met_is_a_failure():
    with pytest.raises(NumericalFailure):
        run(lambda x: np.full(len(x), -np.inf), 2)


def test_weighted_quantile():
    found = smc.weighted_quantile(
        np.array([3.0, 1, 2]), np.array([0.5, 0.2, 0.3]), np.array([0.2, 0.21, 0.5, 0.51])
    )
    assert found.tolist() == [1, 2, 2, 3]


@pytest.mark.parametrize("correlation", [0.5, -0.6, -0.98, -1.0, 1.0])
def test_truncated_normal_against_rejection_sampling(correlation):
    rng = np.random.default_rng(0)
    floor = np.array([-0.2, -0.9, 0.3])
    root = np.array(
        [[1, 0, 0], [correlation, np.sqrt(1 - correlation**2), 0], [0.3, 0, np.sqrt(0.91)]]
    )
    plain = rng.standard_normal((400_000, 3)) @ root.T
    plain = plain[(plain >= floor).all(axis=1)]
    plan = GHKSimulator(root @ root.T, np.zeros(3, dtype=bool), np.array([3.0, 2, 1]))
    drawn, length, log_weight = plan.draw(
        np.tile(floor, (60_000, 1)),
        plan.root((root @ root.T)[None]),
        plan.latent(60_000, rng),
        np.ones((1, 3)),
    )
    weights = np.exp(log_weight) / np.exp(log_weight).sum()
    assert 1 / (weights @ weights) > 40_000
    assert_allclose(
        weights @ drawn, plain.mean(axis=0), atol=4 * np.sqrt(1 / 40_000 + 1 / len(plain))
    )
    assert_allclose(length, np.vecdot(drawn @ np.linalg.pinv(root @ root.T), drawn), atol=1e-6)


@pytest.mark.parametrize(
    ("low", "high"),
    [(-1, 2), (-9, 9), (0.5, 0.5001), (-26, -25), (12, 40), (-50, -8), (20, np.inf)],
)
def test_a_truncated_normal_is_scipys(low, high):
    uniform = np.array([1e-9, 0.3, 0.9])
    ones = np.ones(3)
    z, log_mass = _truncated(low * ones, None if high == np.inf else high * ones, uniform)
    expected = stats.truncnorm(low, high)
    assert_allclose(expected.sf(z), uniform, atol=1e-9)
    assert_allclose(log_mass, stats.norm.logpdf(z) - expected.logpdf(z), atol=1e-9)


def test_few_particles_are_resampled_to_many():
    def densities(x, _):
        squares = (x**2).sum(axis=1)
        return np.column_stack([-squares / 50, -squares / 2, squares])

    rng = np.random.default_rng(0)
    cloud = smc.sample(densities, 5 * rng.standard_normal((1000, 10)), rng, 6000)
    assert len(np.unique(cloud.x, axis=0)) > 5900
    assert stats.kstest(cloud.evaluations[:, 2], stats.chi2(10).cdf).pvalue > 0.001
