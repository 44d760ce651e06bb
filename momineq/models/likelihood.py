"""Likelihood models that may not be identified."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np

from ..estimands.base import Fit, with_derived
from ..exceptions import InputError, listing
from ..formula.derived import read_derived
from ..formula.restrictions import ParameterText
from ..inference.base import Settings
from ..methods.chen_christensen_tamer.for_likelihoods import LikelihoodCriterion
from ..methods.chen_christensen_tamer.options import MonteCarloOptions
from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from ..moments.function import UserFunction, as_numbers, column_of
from ..moments.likelihood import Likelihood
from ..moments.parameters import Parameters
from ..numerics.base import Array
from ..report.record import Heading
from ..results.fitted import LikelihoodResults
from ..support import checks
from ..support.notes import Note, announce, texts
from ..support.workers import Workers
from .options import LikelihoodOptions


class LikelihoodModel:
    """A parametric model of independent observations, whose parameters need not be identified.

    Parameters
    ----------
    loglike : callable
        ``loglike(theta, data)`` returns one log-likelihood for each row, and ``-inf`` for a row
        that is impossible. `theta` is a float array in the order of `bounds`.
    data : object
        Passed to `loglike`. The model keeps its own copy.
    bounds : dict
        Maps each parameter's name to ``(lower, upper)``. Either may be infinite.
    constraints : list of str, optional
        Restrictions on the parameters, such as ``["b <= t"]``.
    freq_weights : array_like or str, optional
        How often each row was seen, or the name of that column. List outcomes that were never seen
        with the weight zero: they count in deciding which parameter values are equivalent.
    weights : array_like or str, optional
        Another name for `freq_weights`. It is not for sampling weights, and warns of fractions.
    vectorized : bool, default False
        `loglike` takes points by parameters, and returns points by rows. This is much faster.
    score : callable, optional
        ``score(theta, data)`` returns the derivatives of `loglike`, rows by parameters. It is
        checked against differences once. With dozens of parameters, give it and a `start`.
    derived : dict, optional
        Maps names to functions ``f(theta)``. The results treat each name as a parameter's.

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> def loglike(theta, success):
    ...     chance = theta[0] * theta[1]
    ...     return np.log(np.where(success, chance, 1 - chance))
    >>> model = mi.LikelihoodModel(loglike, np.array([1, 0]), freq_weights=[30, 70],
    ...                            bounds={"tries": (0, 1), "wins": (0, 1)})
    >>> model.fit(procedure=3).conf_int().round(3)
           lower  upper
    tries  0.216    1.0
    wins   0.216    1.0
    """

    def __init__(
        self,
        loglike: Callable[[Array, Any], Any],
        data: Any,
        *,
        bounds: Mapping[str, tuple[float, float]],
        constraints: Sequence[str] = (),
        weights: Any = None,
        vectorized: bool = False,
        score: Callable[[Array, Any], Any] | None = None,
        freq_weights: Any = None,
        derived: Mapping[str, Callable[[Array], Any]] | None = None,
    ) -> None:
        parameters = Parameters.from_bounds(bounds)
        self._derived = read_derived(derived, parameters.names)
        if parameters.box.pinned.all():
            raise InputError("bounds must leave at least one parameter free.")
        self._text = ParameterText(parameters.names)
        space, probes = parameters.restrict(self._text.constraints(constraints))

        # Wrap the log-likelihood. `probes` are the parameter values at which it is tried out.
        function = UserFunction(
            loglike,
            data,
            parameters,
            checks.choice("vectorized", vectorized, (False, True)),
            role="log-likelihood",
            probes=probes,
        )
        assert function.shape is not None
        rows, columns = function.shape
        if columns != 1:
            raise InputError(
                f"The log-likelihood function must return one value for each row, not {columns}."
            )
        counts, self._notes = _frequencies(data, rows, weights, freq_weights)
        announce(self._notes)
        # One value is kept, to notice if the function changes before an answer is computed.
        self._remembered = (function.remembered(),)
        score_function = None
        if score is not None:
            score_function = UserFunction(
                score, data, parameters, vectorized, role="score", probes=probes
            )
            if score_function.shape != (rows, len(parameters.names)):
                raise InputError(
                    f"score must return rows by parameters, here {(rows, len(parameters.names))}, "
                    f"not {score_function.shape}."
                )
        self._likelihood = Likelihood(
            function, counts, parameters, space, probes, not vectorized, score_function
        )
        deviances = self._likelihood.deviance(probes[:3])
        if score_function:
            # Avoid the first probe: it is the box's middle, where a wrong term may well vanish.
            best = 1 + deviances[1:].argmin() if len(deviances) > 1 else 0
            self._likelihood.check_score(probes[best])

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return list(self._likelihood.parameters.names)

    @property
    def nobs(self) -> float:
        """The number of observations: the sum of the weights."""
        total = float(self._likelihood.weights.sum())
        return int(total) if total.is_integer() else total

    def fit(
        self,
        method: Literal["qlr_mc"] = "qlr_mc",
        *,
        alpha: float = 0.05,
        n_draws: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | Literal["auto"] = "auto",
        start: Any = None,
        max_calls: int | None = None,
        as_published: bool = False,
        **options: Unpack[LikelihoodOptions],
    ) -> LikelihoodResults:
        """Set up confidence sets for the identified set. Nothing is computed until it is asked for.

        Parameters
        ----------
        method : {"qlr_mc"}
            The only method for likelihoods.
        alpha : float, default 0.05
            The significance level of answers that are not given another.
        n_draws : int, default 10,000
            The number of particles.
        rng : int or Generator, optional
            The source of the seed, which is fixed here and kept as ``results.seed``.
        n_jobs : int, default 1
            How many processes share the work; -1 means all cores. It never changes a number.
        progress : bool or "auto"
            Whether to show a progress bar. ``"auto"`` shows one after two seconds of work, in a
            terminal or a notebook.
        start : dict or list of dict, optional
            Values of the parameters from which every search also starts. For ``"qlr_mc"`` it may
            instead be ``"normal"`` or ``"prior"``, the sampler's start.
        max_calls : int, optional
            The most calls of your function for each answer. On reaching it, the answer so far is
            given with a warning.
        as_published : bool, default False
            Run the method exactly as its paper states it. By default some steps are changed so that
            tests hold their level, and the summary names each change that acts. Options that are
            given still win.
        **options
            The method's own options, which follow.

        Returns
        -------
        LikelihoodResults

        Other Parameters
        ----------------
        procedure : {"auto", 1, 2, 3}, default "auto"
            For qlr_mc. The paper's procedure. "auto" takes the second wherever it is valid.
        prior : dict, default None
            For qlr_mc. Maps parameters' names to frozen scipy distributions. None is flat.
        recenter : bool, default False
            For qlr_mc. It changes nothing, since a likelihood ratio is always against the best fit.
        """
        method_options: dict[str, Any] = {**options, "as_published": as_published}
        checks.choice("method", method, ("qlr_mc",))
        if method_options.pop("cov_type", "robust") != "robust" or method_options.pop(
            "cov_kwds", None
        ):
            raise InputError(
                "A likelihood model takes its rows as independent, so it has no cov_type. "
                "For clusters, let each row be one cluster's joint log-likelihood."
            )
        if isinstance(start, str):  # it names the sampler's start, and gives no parameter values
            method_options["start"] = start
            start = None
        settings = Settings.read(alpha, n_draws, rng, self.param_names, start, max_calls)
        workers = Workers.read(n_jobs, progress)
        monte_carlo = MonteCarlo(
            LikelihoodCriterion(self._likelihood, settings.starts),
            MonteCarloOptions.read(method, method_options),
            settings,
        )
        heading = Heading(
            "Likelihood Model Results", None, None, self.nobs, notes=texts(self._notes)
        )
        fit = Fit(method, monte_carlo, self._text, heading, remembered=self._remembered)
        fit = with_derived(fit, self._derived, lambda: self._likelihood.probes[-1])
        return LikelihoodResults(self, fit, workers)

    def __repr__(self) -> str:
        names = listing(self.param_names, 8)
        return f"<{type(self).__name__}: parameters {names}; {self.nobs:,} observations>"


def _frequencies(data: Any, rows: int, weights: Any, freq_weights: Any) -> tuple[Array, list[Note]]:
    """Read how often each row was seen. Warn if `weights` looks like sampling weights."""
    if weights is not None and freq_weights is not None:
        raise InputError(
            "In a likelihood model, weights is another name for freq_weights. Give one."
        )
    name = "freq_weights" if weights is None else "weights"
    column = freq_weights if weights is None else weights
    counts = np.ones(rows) if column is None else as_numbers(column_of(data, column, name), name)
    if counts.shape != (rows,):
        raise InputError(
            f"{name} must have one value for each of the {rows:,} rows, not shape {counts.shape}."
        )
    if not (np.isfinite(counts) & (counts >= 0)).all() or counts.sum() < 1.5:
        raise InputError(
            f"{name} are frequencies: none may be negative or missing, and they must sum to the "
            "number of observations, not to one."
        )
    if weights is None or np.abs(counts - counts.round()).max() <= 1e-9:
        return counts, []
    text = (
        "weights has fractions, as sampling weights do, but a likelihood model takes it as counts "
        f"of repeated rows: {counts.sum():,.0f} observations in all. If that is meant, call it "
        "freq_weights. For sampling weights, use a MomentInequalityModel."
    )
    return counts, [Note(text, warn=True)]
