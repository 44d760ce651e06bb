"""The bootstrap methods against the literal implementations, on the same draws."""

import literal_bootstrap as literal
import numpy as np
import pandas as pd
import pytest
from designs import formula, paper_entry_game, weights_of
from numpy.testing import assert_allclose

import momineq as mi
from momineq.inference.base import Question
from momineq.inference.least import least_statistic
from momineq.methods.bai_santos_shaikh import two_step
from momineq.resampling.draws import CompiledDraws, RowDraws

NOBS = 150
BOUNDS = {"a": (-2, 3), "b": (-1, 3)}
EQUALITY = np.array([False, False, False, True])
DATA = pd.DataFrame(np.random.default_rng(5).normal(1, 1, (NOBS, 5)), columns=list("vwxyz"))


def rows(theta, data=DATA):
    """Both parameters move the variances."""
    a, b = theta
    v, w, x, y, z = data.to_numpy().T
    return np.column_stack([a * v + b * w - 2.1, 0.9 * z - b**2 * x, z - 3 - a, x * b - y])


@pytest.fixture(params=["separable", "general"])
def model(request):
    if request.param == "general":
        return mi.MomentInequalityModel(
            rows, DATA, bounds=BOUNDS, relation=["<=", "<=", "<=", "=="]
        )
    return formula(
        "E[a * v + b * w] <= 2.1; E[0.9 * z - b**2 * x] <= 0; E[z] <= 3 + a; E[x * b] == E[y]",
        DATA,
        bounds=BOUNDS,
    )


def all_draws(results, hypothesis):
    method = results._method
    null = results._text.hypothesis(hypothesis).constraints
    question = Question(results.alpha, method.options.recenter, null)
    statistic, draws = method.profiled_draws(least_statistic(method.statistic, null), question)
    draws.settle(-np.inf)
    return statistic, draws.values


def over_b(function, a):
    return literal.minimum(lambda b: function(rows([a, b])), 0.3, 2)


def check(results, a, statistic, draws):
    found, found_draws = all_draws(results, {"a": a})
    assert statistic > 0.5
    assert found == pytest.approx(statistic, abs=1e-4)
    assert_allclose(np.maximum(found_draws, 0), np.maximum(draws, 0), atol=5e-3)
    test = results.test({"a": a})  # this solves only the draws that matter
    assert test.critical_value == pytest.approx(literal.quantile(draws, 0.9), abs=5e-3)
    assert test.pvalue == np.mean(draws >= statistic)


@pytest.mark.parametrize("kind", ["mmm", "max", "qlr"])
def test_minimum_resampling(model, kind):
    fits = {
        name: model.fit(
            "mr",
            alpha=0.1,
            n_draws=30,
            rng=1,
            statistic=kind,
            approximation=name,
            hold_noise=False,
            guard=False,
        )
        for name in ("discard", "penalize", "min")
    }
    statistic, b = over_b(
        lambda at: literal.statistic(literal.t_values(at), EQUALITY, kind, at), 1.6
    )
    kappa = np.sqrt(np.log(NOBS))
    weights = weights_of(fits["min"])
    discard = np.array([literal.discard(rows([1.6, b]), z, EQUALITY, kappa, kind) for z in weights])
    penalize = np.array(
        [
            over_b(lambda at, z=z: literal.penalize(at, z, EQUALITY, kappa, kind), 1.6)[0]
            for z in weights
        ]
    )
    for name, draws in {
        "discard": discard,
        "penalize": penalize,
        "min": np.minimum(discard, penalize),
    }.items():
        check(fits[name], 1.6, statistic, draws)


def test_default_minimum_resampling(model):
    """The noise and standard errors stay at the minimiser, and the quantiles are compared."""
    results = model.fit("mr", alpha=0.1, n_draws=30, rng=1, guard=False)
    statistic, b = over_b(lambda at: literal.statistic(literal.t_values(at), EQUALITY, "mmm"), 1.6)
    kappa = np.sqrt(np.log(NOBS))
    weights = weights_of(results)
    held = rows([1.6, b])
    errors = held.std(axis=0) / np.sqrt(NOBS)
    discard = [literal.discard(held, z, EQUALITY, kappa, "mmm") for z in weights]
    penalize = [
        over_b(
            lambda at, z=z: literal.statistic(
                z + at.mean(axis=0) / errors / kappa, EQUALITY, "mmm"
            ),
            1.6,
        )[0]
        for z in literal.deviation(held, weights)
    ]
    check(results, 1.6, statistic, np.minimum(np.sort(discard), np.sort(penalize)))


@pytest.mark.parametrize("kind", ["mmm", "max"])
def test_numerical_bootstrap(model, kind):
    results = model.fit(
        "numboot",
        alpha=0.1,
        n_draws=60,
        rng=2,
        statistic=kind,
        step=0.2,
        hold_noise=False,
        guard=False,
    )

    def profiled(weights, scale):
        """T of the measure with these weights, on moments studentised in the sample."""
        return over_b(
            lambda at: literal.statistic(scale * weights @ at / at.std(axis=0), EQUALITY, kind), 1.6
        )[0]

    even = np.full(NOBS, 1 / NOBS)
    draws = [
        profiled(even + 0.2 * (count - 1) / np.sqrt(NOBS), 5) - profiled(even, 5)
        for count in weights_of(results)
    ]
    check(results, 1.6, profiled(even, np.sqrt(NOBS)), np.array(draws))  # (15)


def test_recentred_numerical_bootstrap():
    data = DATA.assign(w=DATA.w + 0.6)
    results = formula("E[w] <= a; E[a * v] <= 1; E[x] == a", data, bounds={"a": (0, 3)}).fit(
        "numboot", alpha=0.1, n_draws=60, rng=3, recenter=True, hold_noise=False
    )
    step = NOBS**-0.25

    def centred(weights, scale):
        def at(a):
            values = np.column_stack([data.w - a, a * data.v - 1, data.x - a])
            return literal.statistic(
                scale * weights @ values / values.std(axis=0), EQUALITY[1:], "mmm"
            )

        return at(1.1) - literal.minimum(at, 0.1, 3)[0]

    even = np.full(NOBS, 1 / NOBS)
    draws = [
        centred(even + step * (count - 1) / np.sqrt(NOBS), 1 / step) - centred(even, 1 / step)
        for count in weights_of(results)
    ]
    check(results, 1.1, centred(even, np.sqrt(NOBS)), np.array(draws))  # (16)
    assert results.conf_set("a")
    assert results.spec_test().reject


def test_subsampling(model):
    results = model.fit(
        "subsampling", alpha=0.1, n_draws=60, rng=4, subsample_size=60, progress=False, guard=False
    )

    def profiled(taken):
        return over_b(
            lambda at: literal.statistic(literal.t_values(at[taken]), EQUALITY, "mmm"), 1.6
        )[0]

    weights = weights_of(results)
    assert set(np.unique(weights)) == {0, 1}
    assert (weights.sum(axis=1) == 60).all()
    check(
        results, 1.6, profiled(np.arange(NOBS)), np.array([profiled(each > 0) for each in weights])
    )


POINTS = np.array([[1.0, 1.0], [1.4, 0.9], [0.0, 1.3], [1.7, 1.0]])


@pytest.mark.parametrize("kind", ["mmm", "max", "qlr"])
def test_moment_selection(model, kind):
    results = model.fit("gms", n_draws=100, rng=5, statistic=kind, kappa=1.5, guard=False)
    for point, found in zip(POINTS, results.test_points(POINTS).itertuples(), strict=True):
        at = rows(point)
        draws = np.array([literal.discard(at, z, EQUALITY, 1.5, kind) for z in weights_of(results)])
        statistic = literal.statistic(literal.t_values(at), EQUALITY, kind, at)
        assert_allclose(
            found[1:4],
            [statistic, literal.quantile(draws, 0.95), np.mean(draws >= statistic)],
            atol=1e-7,
        )


@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize(
    ("method", "kind"), [("rsw", "max"), ("rsw", "mmm"), ("rsw", "qlr"), ("cck", "max")]
)
def test_two_steps(model, method, kind, studentize):
    options = {"statistic": kind} if method == "rsw" else {}
    results = model.fit(
        method, n_draws=200, rng=6, studentize=studentize, beta_ratio=0.25, **options, guard=False
    )
    assert isinstance(results._method.draws, CompiledDraws if model._build else RowDraws)
    counts = weights_of(results)
    assert (counts.sum(axis=1) == NOBS).all()

    def run(point, alpha):
        at = np.column_stack([rows(point), -rows(point)[:, 3]])  # an equality is two inequalities
        return getattr(literal, method)(
            at, counts, alpha, 0.25, studentize, **({"kind": kind} if options else {})
        )

    for point, found in zip(POINTS, results.test_points(POINTS).itertuples(), strict=True):
        statistic, critical, draws = run(point, 0.05)
        assert_allclose([found.statistic, found.critical_value], [statistic, critical], atol=1e-7)
        steps = results._method.steps(point[None])
        assert_allclose(
            steps.second(literal.quantile(steps.first[0], 1 - 0.0125)[None])[0], draws, atol=1e-7
        )
        if 0 < found.pvalue < 0.5 and kind != "qlr":  # it is the smallest level that rejects
            assert np.greater(*run(point, found.pvalue + 1e-6)[:2])
            assert not np.greater(*run(point, found.pvalue - 1e-6)[:2])


def test_resamples_in_which_an_event_is_unseen():
    values = np.column_stack([np.arange(100) < 2, DATA.v[:100] - 0.9]) - [0.01, 0]
    model = mi.MomentInequalityModel(
        lambda t, x: x - t, values, bounds={"a": (-1, 1)}, relation="<=", linear=True
    )
    results = model.fit("rsw", n_draws=300, rng=0, guard=False)
    counts = weights_of(results)
    assert (counts[:, :2].sum(axis=1) == 0).mean() > 0.05
    assert results.test("a = 0").critical_value == pytest.approx(
        literal.rsw(values, counts, 0.05)[1]
    )


@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize("method", ["rsw", "cck"])
def test_very_many_moments_read_in_parts(method, studentize, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 3000)) - rng.choice(
        [0, 0.5, 0.6, 1.2], 3000, p=[0.01, 0.3, 0.3, 0.39]
    )
    values[:, 0] += 0.42 - values[:, 0].mean()
    whole = mi.inequality_test(values, "<=", method, n_draws=200, rng=1, studentize=studentize)
    monkeypatch.setattr(two_step, "CHUNK", 0)
    monkeypatch.setattr(mi.resampling.draws, "_COMPILED", 0)
    parts = mi.inequality_test(values, "<=", method, n_draws=200, rng=1, studentize=studentize)
    assert 0 < whole.pvalue < 1
    assert_allclose([parts.critical_value, parts.pvalue], [whole.critical_value, whole.pvalue])


def test_stepdown():
    values = np.random.default_rng(8).normal(size=(100, 30))
    values += np.concatenate([np.ones(20), np.linspace(0.2, 0.33, 6), np.zeros(4)]) - values.mean(
        axis=0
    )
    found = mi.stepdown(values, "<=", n_draws=500, rng=1)
    model = mi.MomentInequalityModel(
        lambda t, x: x - t, values, bounds={"a": (0, 0)}, relation="<="
    )
    counts = weights_of(model.fit("rsw", n_draws=500, rng=1))
    steps = np.zeros(30, dtype=int)
    for step in range(1, 30):
        critical = literal.rsw(values[:, steps == 0], counts, 0.05)[1]
        steps[(steps == 0) & (literal.t_values(values) > critical)] = step
    assert steps.max() > 1
    assert found["step"].tolist() == steps.tolist()
    assert found["reject"].tolist() == (steps > 0).tolist()


@pytest.mark.parametrize("t1", [0.1, 0.45])
def test_entry_game_against_slsqp(entry, t1):
    results = paper_entry_game(entry).fit("mr", n_draws=40, rng=0, as_published=True)
    statistic, discard, penalize = literal.entry_game_test(entry, t1, weights_of(results))
    found, draws = all_draws(results, {"t1": t1})
    assert found == pytest.approx(statistic, abs=1e-5)
    assert_allclose(draws, np.minimum(discard, penalize), atol=1e-4)


def test_numboots_fast_search_subtracts_the_samples_own_term():
    """For one inequality, (15) is ``max(t / k + v, 0)^2 - (t / k)^2`` with ``k = n^(1/4)``."""
    y = np.random.default_rng(0).normal(size=400)
    model = mi.MomentInequalityModel.from_formula("mu <= E[y]", {"y": y}, bounds={"mu": (-9, 9)})
    results = model.fit("numboot", guard=False, n_draws=200, rng=0)
    noise = literal.deviation(-y[:, None], weights_of(results))[:, 0]

    def critical_value(t):
        shrunk = t / 400**0.25
        return literal.quantile(np.maximum(shrunk + noise, 0) ** 2 - shrunk**2, 0.95)

    error = y.std() / 20
    assert results.test({"mu": y.mean() + 4 * error}).critical_value == pytest.approx(
        critical_value(4)
    )
    at_the_end = (results.conf_int().upper["mu"] - y.mean()) / error
    assert at_the_end == pytest.approx(np.sqrt(critical_value(at_the_end)), abs=4e-3)
