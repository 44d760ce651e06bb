"""Hong and Li's bootstrap for any estimator, against closed forms on the same draws."""

import numpy as np
import pandas as pd
import pytest
from designs import modal
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import momineq as mi

N = 200
Y = np.random.default_rng(0).normal(0.02, 1, N)


def run(estimator, data=Y, **options):
    return mi.numerical_bootstrap(
        estimator, data, **{"n_draws": 200, "rng": 1, "progress": False, **options}
    )


def mean(y, weights):
    return weights @ y


def weights_used(**options):
    seen = []
    run(lambda y, weights: seen.append(weights) or weights @ y, **options)
    return np.array(seen[1:])


@pytest.fixture(scope="module")
def resamples():
    counts = N * weights_used(step=N**-0.5)
    assert_allclose(counts, counts.round(), atol=1e-9)
    assert counts.min() == 0
    return np.array([np.repeat(Y, each) for each in counts.round().astype(int)])


def test_the_smallest_step_is_the_ordinary_bootstrap(resamples):
    results = run(lambda y, w: w @ y**2 - (w @ y) ** 2, step=N**-0.5)
    assert_allclose(
        results.draws["theta"], np.sqrt(N) * (resamples.var(axis=1) - Y.var()), atol=1e-10
    )
    basic = 2 * Y.var() - np.quantile(resamples.var(axis=1), [0.975, 0.025], method="inverted_cdf")
    assert_allclose(results.conf_int(), [basic])


def moved_means(resamples, step):
    return Y.mean() + step * np.sqrt(N) * (resamples.mean(axis=1) - Y.mean())


def test_negative_part_of_a_mean(resamples):
    results = run(lambda y, w: max(-w @ y, 0))
    step = N**-0.25
    expected = (np.maximum(-moved_means(resamples, step), 0) - max(-Y.mean(), 0)) / step
    assert_allclose(results.draws["theta"], expected, atol=1e-10)
    assert results.step == step


def test_lasso_mean(resamples):
    def shrink(value, by):
        return np.maximum(value - by, 0) - np.maximum(-value - by, 0)

    results = run(lambda y, w, size: shrink(w @ y, 0.3 / np.sqrt(size)), step=0.2)
    estimate = shrink(Y.mean(), 0.3 / np.sqrt(N))
    assert results.params["theta"] == pytest.approx(estimate)
    assert_allclose(
        results.draws["theta"],
        (shrink(moved_means(resamples, 0.2), 0.3 * 0.2) - estimate) / 0.2,
        atol=1e-10,
    )


def test_rate_scales_draws_and_intervals(resamples):
    results = run(mean, rate=1 / 3, step=0.3)
    draws = (moved_means(resamples, 0.3) - Y.mean()) / 0.3 ** (2 / 3)
    low, high = np.quantile(draws, [0.1, 0.9], method="inverted_cdf") / N ** (1 / 3)
    assert_allclose(results.conf_int(0.1, side="lower"), [[Y.mean() - high, np.inf]])
    assert_allclose(results.conf_int(0.1, side="upper"), [[-np.inf, Y.mean() - low]])
    assert_allclose(results.conf_int(0.2), [[Y.mean() - high, Y.mean() - low]])


@pytest.mark.parametrize("recenter", [True, False])
def test_tests(resamples, recenter):
    results = run(mean)
    step = N**-0.25
    value = -0.08
    draws = (moved_means(resamples, step) - (Y.mean() if recenter else value)) / step
    statistic = np.sqrt(N) * (Y.mean() - value)
    greater = np.mean(draws >= statistic)
    less = np.mean(draws <= statistic)
    for alternative, expected in {
        "greater": greater,
        "less": less,
        "two-sided": 2 * min(greater, less),
    }.items():
        test = results.test(value, alternative, recenter=recenter)
        assert test.pvalue == pytest.approx(expected)
        assert test.reject == (test.pvalue <= 0.05) == (test.statistic > test.critical_value)


@pytest.mark.parametrize(
    ("side", "alternative"), [("both", "two-sided"), ("lower", "greater"), ("upper", "less")]
)
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_tests_agree_with_intervals(side, alternative, scale):
    results = run(mean, Y * scale)
    for end, outward in zip(results.conf_int(side=side).iloc[0], (-1e-6, 1e-6), strict=True):
        if np.isfinite(end):
            assert not results.test(end, alternative).reject
            assert results.test(end + outward * scale, alternative).reject


@pytest.mark.parametrize("kind", ["multinomial", "wild"])
@pytest.mark.parametrize("clustered", [False, True])
def test_weights_give_the_variance_of_a_mean(kind, clustered):
    groups = np.random.default_rng(1).integers(0, 60, N) if clustered else np.arange(N)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if clustered else {}
    weights = weights_used(weights=kind, **options)
    assert_allclose(weights.sum(axis=1), 1)
    assert weights.min() < 0
    assert (pd.DataFrame(weights.T).groupby(groups).std().fillna(0) < 1e-15).all(axis=None)
    draws = run(mean, weights=kind, n_draws=5000, **options).draws["theta"]
    assert draws.var() == pytest.approx(
        (np.bincount(groups, Y - Y.mean()) ** 2).sum() / N, rel=4 * np.sqrt(2 / 5000)
    )


def test_vectorised_and_parallel_runs_give_the_same_numbers():
    frame = pd.DataFrame({"a": Y, "b": Y**2})
    plain = run(lambda f, w: f.T @ w, frame)
    assert_frame_equal(
        run(lambda f, w: f.T @ w, frame, n_jobs=2).draws, plain.draws, check_exact=True
    )
    assert_frame_equal(run(lambda f, w: w @ f, frame, vectorized=True).draws, plain.draws)
    assert_allclose(run(lambda data, w: [w @ data[0], w @ data[1]], (Y, Y**2)).draws, plain.draws)
    assert plain.params.index.tolist() == plain.test(0).index.tolist() == ["a", "b"]
    assert plain.test({"b": 0}).reject
    assert "Estimate" in str(plain.summary())


def test_estimated_rate_of_a_mean():
    assert run(mean, rate="estimate").rate == pytest.approx(0.5, abs=1e-9)


def test_estimated_rate_of_the_modal_estimator():
    samples = np.sort(np.random.default_rng(0).normal(0, 2, (6, 10_000)))
    rates = [run(modal, x, rate="estimate", vectorized=True, n_draws=500).rate for x in samples]
    assert np.mean(rates) == pytest.approx(1 / 3, abs=0.05)


def test_double_bootstrap_leaves_the_ordinary_step_where_that_fails():
    x = np.sort(np.random.default_rng(0).normal(0, 2, 1000))
    results = run(
        modal, x, rate=1 / 3, step="auto", vectorized=True, n_outer=100, n_inner=100, alpha=0.1
    )
    assert results.step in [pytest.approx(1000 ** (-1 / root)) for root in (3, 4, 5)]
    assert "double bootstrap" in str(results.summary())


def test_a_failed_draw_is_an_error_that_names_it():
    first = int(np.argmax(weights_used() @ Y < -0.3)) + 1

    def fussy(y, w):
        if np.min(w @ y) < -0.3:
            raise RuntimeError("did not converge")
        return w @ y

    for vectorized in (False, True):
        with pytest.raises(
            mi.InputError, match=f"draw {first}: RuntimeError: did not converge.*negative"
        ):
            run(fussy, vectorized=vectorized)
        with pytest.raises(mi.InputError, match=f"NaN for 'theta' on draw {first}\\b"):
            run(lambda y, w: np.sqrt(w @ y + 0.3), vectorized=vectorized)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (mean, {"step": -1}, "step must be a number above 0"),
        (mean, {"rate": "estimated"}, "Did you mean 'estimate'"),
        (mean, {"weight": "wild"}, "Did you mean 'weights'"),
        (mean, {"groups": Y}, "cov_type='cluster'"),
        (mean, {"data": (Y, Y[1:])}, r"lengths are \[199, 200\]"),
        (lambda y, w: np.eye(2), {}, r"shape \(2, 2\)"),
        (lambda y, w: y[w > 0], {}, "but .* on the sample"),
        (lambda y, w: y.sort() or 0, {}, "changes its `data`"),
        (lambda y, w: 1.0, {"rate": "estimate"}, "cannot be estimated"),
    ],
)
def test_mistakes(estimator, options, message):
    before = Y.copy()
    with pytest.raises(mi.InputError, match=message):
        run(estimator, **options)
    assert (before == Y).all()


def test_an_estimator_that_ignores_its_weights_is_pointed_out():
    with pytest.warns(mi.MomineqWarning, match="uses its weights"):
        run(lambda y, w: y.mean())


def test_wild_draws_of_a_mean_are_normal():
    draws = run(mean, weights="wild", n_draws=2000).draws["theta"]
    assert stats.kstest(draws / Y.std(), "norm").pvalue > 0.001
