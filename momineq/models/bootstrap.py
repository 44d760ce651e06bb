"""The numerical bootstrap of any estimator."""

from collections.abc import Callable
from typing import Any, Literal, NoReturn

import numpy as np

from ..covariance.small_sample import few_clusters
from ..data import covariance_spec
from ..data.sample import Sample
from ..exceptions import InputError, suggest
from ..methods.hong_li.perturbation import EXACT, Estimator, Perturbation
from ..moments.layout import RowWeights
from ..results.bootstrap import NumericalBootstrapResults, Run
from ..support import checks
from ..support.habits import for_keyword
from ..support.notes import Note, announce, texts
from ..support.workers import Workers, call

# The most numbers that the results may keep: draws times parameters.
_MOST_NUMBERS = 50_000_000
# The keywords that `**options` takes, each with its default.
_DEFAULTS = {
    "weights": "multinomial",
    "cov_type": "robust",
    "cov_kwds": None,
    "vectorized": False,
    "alpha": 0.05,
    "n_jobs": 1,
    "progress": "auto",
    "n_outer": 200,
    "n_inner": 200,
}


def numerical_bootstrap(
    estimator: Callable[..., Any],
    data: Any,
    *,
    rate: float | Literal["estimate"] = 0.5,
    step: float | Literal["auto"] | None = None,
    n_draws: int = 1000,
    rng: Any = None,
    **options: Any,
) -> NumericalBootstrapResults:
    """Bootstrap an estimator for which the ordinary bootstrap may fail.

    This is the method of Hong and Li, "The Numerical Bootstrap". Each draw gives the rows the
    weights ``(1 + step * sqrt(n) * (count - 1)) / n``, which sum to one and may be negative.

    Parameters
    ----------
    estimator : callable
        ``estimator(data, weights)`` returns a number, an array, a dict or a Series. If it declares
        a keyword `size`, that gets ``n`` for the sample and ``1 / step**2`` for a draw.
    data : object
        A table, an array, or a dict or tuple of arrays. The estimator gets a copy.
    rate : float or "estimate", default 0.5
        The estimator converges at ``n**rate``. ``"estimate"`` infers it from two steps.
    step : float or "auto", optional
        By default ``n**-0.25``; ``n**-0.5`` is the ordinary bootstrap. ``"auto"`` chooses it by
        the double bootstrap.
    n_draws : int, default 1000
        The number of draws.
    rng : int or Generator, optional
        The source of the seed, which is kept as ``results.seed``.
    **options
        See below.

    Other Parameters
    ----------------
    weights : {"multinomial", "wild"}, default "multinomial"
        Bootstrap counts, or centred normal multipliers in place of ``count - 1``.
    cov_type : {"robust", "cluster"}, default "robust"
        Whether rows are drawn one by one, or in whole clusters.
    cov_kwds : dict, optional
        For clusters, ``{"groups": array or column name}``.
    vectorized : bool, default False
        The estimator takes weights of shape draws by rows, and returns a row for each draw.
    alpha : float, default 0.05
        The level of answers that are not given another, and the one that ``step="auto"`` aims at.
    n_outer, n_inner : int, default 200
        The double bootstrap's numbers of resamples, and of draws within each.
    n_jobs : int, default 1
        How many processes share the work; -1 means all cores. It never changes a number.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar, as in :meth:`MomentInequalityModel.fit`.

    Returns
    -------
    NumericalBootstrapResults

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> data = np.random.default_rng(0).normal(size=(500, 2))
    >>> results = mi.numerical_bootstrap(lambda x, w: (w @ x).max(), data, rng=0)
    >>> bool(results.conf_int(side="lower").loc["theta", "lower"] < 0)
    True
    """
    # Check the arguments before the estimator is first called.
    for name in options.keys() - _DEFAULTS.keys():
        _refuse_option(name)
    settings: dict[str, Any] = _DEFAULTS | options
    alpha = checks.level(settings["alpha"])
    workers = Workers.read(settings["n_jobs"], settings["progress"])
    n_draws = checks.whole_number("n_draws", n_draws, 20, 10_000_000)
    double_bootstrap_sizes = (
        checks.whole_number("n_outer", settings["n_outer"], 20),
        checks.whole_number("n_inner", settings["n_inner"], 20),
    )
    if isinstance(rate, str):
        checks.choice("rate", rate, ("estimate",))
    else:
        rate = checks.between("rate", rate, 0)
    if isinstance(step, str):
        checks.choice("step", step, ("auto",))
    elif step is not None:
        step = checks.between("step", step, 0)
    wild = checks.choice("weights", settings["weights"], ("multinomial", "wild")) == "wild"
    cov_type = checks.choice("cov_type", settings["cov_type"], ("robust", "cluster"))
    _, cov_kwds = covariance_spec.read_keywords(cov_type, settings["cov_kwds"], corrects=False)
    seed = checks.fix_seed(rng)
    vectorized = checks.choice("vectorized", settings["vectorized"], (False, True))

    # Compute the estimate on the sample, and choose what is resampled: rows or clusters.
    checked = call(Estimator, estimator, data, vectorized)
    if n_draws * len(checked.names) > _MOST_NUMBERS:
        raise InputError(
            f"{n_draws:,} draws of {len(checked.names):,} parameters are too many to keep; the "
            f"limit is {_MOST_NUMBERS:,} numbers. Lower n_draws."
        )
    rows = Sample(data, checked.nobs, np.arange(checked.nobs), RowWeights(checked.nobs))
    cluster = None
    if cov_type == "cluster":
        labels = rows.labels(cov_kwds.get("groups"), "groups")
        cluster = covariance_spec.cluster_codes(labels, checked.nobs)
    perturbation = Perturbation(checked, cluster, wild, seed)

    # Settle the rate of convergence, and then the step.
    notes = []
    if rate == "estimate":
        rates = perturbation.estimate_rate(n_draws, workers)
        notes.append(Note("The rate is estimated from the spread of the draws at two steps."))
    else:
        rates = np.full(len(checked.names), rate)
    if step == "auto":
        step, coverage = perturbation.choose_step(rates, alpha, double_bootstrap_sizes, workers)
        text = f"The step is chosen by the double bootstrap, in which it covers {coverage:.1%}."
        notes.append(Note(text))
        if coverage < 1 - alpha - EXACT:
            text = (
                f"No step reaches {1 - alpha:.1%} coverage in the double bootstrap; the best, "
                f"which is used, reaches {coverage:.1%}."
            )
            notes.append(Note(text, warn=True))
    step = perturbation.step_for(1 / 4) if step is None else float(step)

    # Draw the perturbed estimates: (draws, parameters).
    perturbed = perturbation.run(step, n_draws, workers)
    if constant := [
        name for name, column in zip(checked.names, perturbed.T, strict=True) if not np.ptp(column)
    ]:
        text = (
            f"Every draw gives the same value, so the interval is one point: "
            f"{', '.join(constant)}. Check that the estimator uses its weights."
        )
        notes.append(Note(text, warn=True))
    if cluster is not None:
        notes += few_clusters(perturbation.units)
    announce(notes)
    return NumericalBootstrapResults(
        Run(
            checked.names,
            checked.estimate.tolist(),
            perturbed.tolist(),
            rates.tolist(),
            step,
            checked.nobs,
            None if cluster is None else perturbation.units,
            settings["weights"],
            alpha,
            seed,
            texts(notes),
        )
    )


def _refuse_option(name: str) -> NoReturn:
    """Raise the error for an unknown keyword, with a hint at the one that was meant."""
    if name in ("groups", "cluster", "clusters"):
        hint = " Write cov_type='cluster', cov_kwds={'groups': ...}."
    else:
        hint = for_keyword(name) or suggest(name, [*_DEFAULTS, "rate", "step", "n_draws", "rng"])
    raise InputError(f"numerical_bootstrap has no option {name!r}.{hint}")
