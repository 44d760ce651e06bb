"""Results: each answer is computed when it is first asked for, and kept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..estimands.base import Fit
from ..exceptions import InputError, listing
from ..formula.restrictions import Hypothesis, refuse_unestimated
from ..inference import misfit
from ..inference.answers import TestBatch
from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from ..numerics.base import Array
from ..report.hypothesis_test import Behind, HypothesisTest, changed
from ..report.record import Interval, Record, SavedSet, Snapshot
from ..report.recorded import WHOLE, Parts
from ..support import checks
from ..support.notes import announce, one_question, texts
from ..support.workers import Workers, call
from . import plotting, summary_rows
from .answers import Answers
from .corrected import CorrectedSets
from .set_results import SetResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Results(SetResults):
    """The answers that every model and method gives. Created by ``fit``.

    Attributes
    ----------
    model : object
        The model that was fitted.
    method : str
        The method's name.
    alpha : float
        The level of answers that are not given another.
    seed : int
        Given to ``fit`` as `rng`, it repeats the draws.
    """

    def __init__(self, model: Any, fit: Fit, workers: Workers) -> None:
        settings = fit.method.settings
        fit.method.check_level(settings.alpha)
        self.model = model
        self.method = fit.name
        self.alpha = settings.alpha
        self.seed = settings.seed
        self._fit = fit
        self._method = fit.method
        self._text = fit.text
        self._answers = Answers(fit, workers)
        self._corrected_sets = CorrectedSets(fit, self._answers)
        # What `save` writes: the tests so far, by hypothesis and level, and the levels at which a
        # whole table was asked for, as an ordered set.
        self._tests_so_far: dict[tuple[str, float], HypothesisTest] = {}
        self._levels: dict[float, None] = {}

    @property
    def param_names(self) -> list[str]:
        """The parameters' names, and after them those of any derived functions."""
        return [*self._text.names, *self._text.derived]

    @property
    def _coefficients(self) -> list[str]:
        return list(self._text.names)

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self._fit.heading.nobs

    @property
    def n_draws(self) -> int | None:
        """The number of draws, or None for a method that draws nothing."""
        return self._method.n_draws

    @property
    def settings(self) -> dict[str, Any]:
        """The method, level, covariance, draws and seed, and every option in force."""
        return {
            "method": self.method,
            "alpha": self.alpha,
            "covariance": self._fit.heading.covariance,
            "n_draws": self.n_draws,
            "seed": self.seed,
            **self._fit.settings,
            **self._method.options.values(),
            **self._method.tuning(),
        }

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: method {self.method!r}; parameters "
            f"{listing(self.param_names, 8) or 'none'}. Call summary() for the table.>"
        )

    def _level(self, alpha: float | None) -> float:
        alpha = self.alpha if alpha is None else checks.level(alpha)
        self._method.check_level(alpha)
        return alpha

    def _knows(self, name: Any) -> bool:
        try:
            self._text.target(name)
        except InputError:
            return False
        return True

    def _refuse(self, name: Any) -> None:
        refuse_unestimated([name], self._text.unestimated)
        if isinstance(name, str) and not name.isidentifier():
            self._text.target(name)  # raises the parser's own error for a faulty expression

    def _combination(self, name: str) -> tuple[dict[str, float], float] | None:
        if not self._knows(name) or (line := self._text.target(name)).slope is None:
            return None
        slopes = zip(self._text.names, line.slope.tolist(), strict=True)
        return {each: slope for each, slope in slopes if slope}, line.constant

    def _band_level(self, names: list[str], alpha: float) -> float:
        """Give `alpha` if the intervals project one joint test, and else Bonferroni's level."""
        self._answers.prepare()
        targets = [each.plain for each in self._answers.forms(names)]
        is_joint = call(self._method.projects_one_test, targets)
        return alpha if is_joint else self._level(alpha / max(len(set(names)), 1))

    def _pieces(self, names: list[str], alpha: float) -> list[list[tuple[float, float]]]:
        return [list(each.pieces) for each in self._answers.sets(names, alpha)]

    @property
    def identified_set(self) -> pd.DataFrame:
        """Each parameter's range over the sample identified set, as ``lower`` and ``upper``.

        Where the sample moments hold nowhere, it is the range over the values that violate them
        least. Tables then show `corrected_set` in its place.
        """
        return pd.DataFrame(
            self._identified(self.param_names), self.param_names, ["lower", "upper"], float
        )

    def _identified(self, names: Sequence[str]) -> list[Interval]:
        """Give the range of each name or expression over the sample identified set."""
        return [
            (float(each.lower), float(each.upper))
            for each in self._answers.identified_intervals(names)
        ]

    @property
    def corrected_set(self) -> pd.DataFrame:
        """The identified set, corrected for its inward bias, as ``lower`` and ``upper``.

        It is the hull of a 50% confidence set, so each end lies outside the true one at least half
        of the time (Chernozhukov, Lee and Rosen, "Intersection Bounds: Estimation and Inference").
        That set is the default method's, whatever the method and the seed of this fit, and it is
        recentred if it is empty. In a model of equalities alone, this is `identified_set`.
        """
        return pd.DataFrame(
            self._corrected(self.param_names), self.param_names, ["lower", "upper"], float
        )

    def _corrected(self, names: Sequence[str]) -> list[Interval]:
        """Give the corrected set of each name or expression."""
        if self._fit.equalities_alone:
            return self._identified(names)
        return [each.ends for each in self._corrected_sets(names)]

    def _tests(self, hypotheses: Sequence[Any], alpha: float) -> list[HypothesisTest]:
        """Test some hypotheses in one batch. None stands for the specification test."""
        parsed = [
            self._text.hypothesis(each) if each is not None else Hypothesis.nothing()
            for each in hypotheses
        ]
        tests = []
        for hypothesis, decision in zip(parsed, self._answers.tests(parsed, alpha), strict=True):
            test = as_test(decision, alpha, hypothesis.text, self._method.info.label)
            # A test's `theta` and `draws` are computed only if the user reads them.
            theta = partial(self._theta, hypothesis, decision, alpha)
            draws = partial(self._answers.behind, misfit.draws_behind, hypothesis, decision, alpha)
            test = changed(test, Behind(theta, draws))
            self._tests_so_far[hypothesis.key, alpha] = test
            tests.append(test)
        return tests

    def _theta(self, hypothesis: Hypothesis, decision: TestBatch, alpha: float) -> pd.Series | None:
        """Find the parameter vector that decides a test. Adding 0.0 turns -0.0 into 0.0."""
        point = self._answers.behind(misfit.deciding_point, hypothesis, decision, alpha)
        return None if point is None else pd.Series(point + 0.0, self._text.names, name="theta")

    def _test(self, hypothesis: Any, alpha: float) -> HypothesisTest:
        return self._tests([hypothesis], alpha)[0]

    def test_points(self, points: Any, alpha: float | None = None) -> pd.DataFrame:
        """Test many values of all or some parameters, which gives a joint confidence set on a grid.

        Parameters
        ----------
        points : DataFrame
            One column for each parameter, or for only some parameters or expressions. Each row is
            tested as a hypothesis. A point outside the bounds or constraints is rejected.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        DataFrame
            For each point: ``statistic``, ``critical_value``, ``pvalue``, ``reject`` and ``df``.
        """
        alpha = self._level(alpha)
        if names := self._text.some_of(points):
            tests = self._answers.values(names, self._text.points(points, names=names), alpha)
        else:
            tests = self._test_points(self._text.points(points), alpha)
        return pd.DataFrame(
            {
                "statistic": tests.statistic,
                "critical_value": tests.critical_value,
                "pvalue": tests.pvalue,
                "reject": tests.pvalue <= alpha,
                "df": tests.df,
            },
            index=points.index if isinstance(points, pd.DataFrame) else None,
        )

    def _test_points(self, points: Array, alpha: float) -> TestBatch:
        """Test whole parameter vectors: (points, parameters)."""
        return self._answers.points(points, alpha)

    def _sampler(self) -> MonteCarlo:
        """Give the Monte Carlo method once it has drawn its particles, or refuse any other."""
        if not isinstance(self._method, MonteCarlo):
            raise InputError(f"Method {self.method!r} has no posterior. Fit with method='qlr_mc'.")
        self._answers.prepare()
        return self._method

    @property
    def posterior(self) -> pd.DataFrame:
        """The particles of ``"qlr_mc"``: each parameter, the criterion ``qlr`` and the ``weight``.

        Their percentiles are not confidence intervals: they cover too rarely. How the sampler
        fared is in the frame's ``attrs``.
        """
        method = self._sampler()
        particles = call(getattr, method, "posterior")
        qlr = np.maximum(particles.criterion - method.least, 0)
        values = np.column_stack([particles.points, qlr, particles.weights])
        frame = pd.DataFrame(values, columns=[*self._text.names, "qlr", "weight"])
        frame.attrs = method.diagnostics()
        return frame

    @one_question()
    def _zero_tests(
        self, alpha: float, names: Sequence[str] | None = None
    ) -> list[HypothesisTest | None]:
        """Test that each parameter is 0, where its bounds and constraints allow that."""
        self._answers.prepare()
        names = self.param_names if names is None else names
        forms = zip(names, self._answers.forms(names), strict=True)
        allows = self._method.estimate.allows
        tested = [name for name, form in forms if call(allows, [form.equals(0.0)])]
        tests = dict(zip(tested, self._tests([{name: 0} for name in tested], alpha), strict=True))
        return [tests.get(name) for name in names]

    @one_question()
    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        """Compute what a summary shows of some parameters, and no more."""
        alpha = self._level(alpha)
        method = self._method
        heading = self._fit.heading
        names = self.param_names if names is None else list(names)

        # One row for each parameter: its sets, and the test that it is 0.
        sets = self._answers.sets(names, alpha)
        identified = self._identified(names)
        tests = self._zero_tests(alpha, names) if parts.tests else [None] * len(names)
        rows = [
            summary_rows.row(self._fit, *each)
            for each in zip(names, identified, sets, tests, strict=True)
        ]

        # The first column, and the notes on the whole fit.
        fit_notes = self._answers.prepare()
        shows = summary_rows.first_column(self._fit, rows)
        if shows == "Corrected set" and parts.corrected:
            corrected = self._corrected_sets(names)
            rows, notes = summary_rows.with_corrected_sets(self._fit, rows, corrected)
            fit_notes = [*notes, *fit_notes]
        fit_notes = [*fit_notes, *summary_rows.step_function_notes(self._fit, names)]

        spec_pvalue = np.nan
        if parts.specification and method.info.has_spec_test:
            spec_pvalue = self.spec_test(alpha).pvalue
            rejection = misfit.of_rejection(method, spec_pvalue, alpha)
            announce(rejection)
            fit_notes = [*fit_notes, *rejection]
            if spec_pvalue == 1 and not call(self._fit.is_refutable):
                spec_pvalue = np.nan  # no sample could reject this model, so no p-value is shown

        row_notes = [note for each in sets for note in each.notes]
        record = Record(
            heading=replace(
                heading, notes=heading.notes + texts(fit_notes), **method.estimate.counts()
            ),
            method=method.info.label,
            covers=method.info.covers,
            alpha=alpha,
            rows=rows,
            spec_pvalue=spec_pvalue,
            seed=self.seed,
            n_draws=self.n_draws,
            why_empty=misfit.why_empty(method) if not all(each.pieces for each in sets) else "",
            details=self._fit.facts + call(method.estimate.facts),
            shows=shows,
            minor=texts(note for note in fit_notes + row_notes if note.minor),
            is_concise=True,
        )
        if names == self.param_names:
            self._levels[alpha] = None
        return record

    @one_question()
    def _contents(self) -> tuple[str, Any]:
        """Gather the summaries, confidence sets, tests and warnings so far, for `save`."""
        with one_question() as raised:
            records = [self._record(alpha) for alpha in dict.fromkeys([self.alpha, *self._levels])]
        known = self._answers.known
        names = self.param_names
        # Where each call of the user's function is slow, only what was asked for is kept.
        is_slow = self._method.settings.is_black_box or self._fit.diagnostics is None
        saves_corrected_set = (
            not is_slow
            or self._fit.equalities_alone
            or all(name in self._corrected_sets.known for name in names)
        )
        corrected = self._corrected(names) if saves_corrected_set else None
        sets = [
            SavedSet(name, alpha, answer.pieces, texts(answer.notes))
            for (kind, name, alpha), answer in known.items()
            if kind == "set"
        ]
        notes = [note for answer in known.values() for note in getattr(answer, "notes", ())]
        return "fit", Snapshot(
            self.settings,
            records,
            sets,
            list(self._tests_so_far.values()),
            getattr(self, "llf", None),
            texts(note for note in notes + raised if note.warn),
            self._fit.estimand,
            corrected,
        )

    def plot_pvalue(self, param: str, alpha: float | None = None, ax: Axes | None = None) -> Figure:
        """Plot the p-value of each value of a parameter.

        Parameters
        ----------
        param : str
            A name or an expression.
        alpha : float, optional
            The level to mark. By default that of the fit.
        ax : Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        Figure
        """
        return plotting.pvalue(self._answers, param, self._level(alpha), ax)

    def plot_confidence_set(
        self, x: str, y: str, alpha: float | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot the joint confidence set of two parameters, with the identified set inside it.

        It runs a few hundred tests, each of which searches over any other parameters.

        Parameters
        ----------
        x, y : str
            The parameters' names.
        alpha : float, optional
            The significance level. By default that of the fit.
        ax : Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        Figure
        """
        return plotting.confidence_set(self._answers, [x, y], self._level(alpha), ax)

    def plot_posterior(self, params: Sequence[str] | None = None, ax: Any = None) -> Figure:
        """Plot the particles of ``"qlr_mc"``, and the Q-Q plot of their criterion.

        The chi-squared that it is compared with has the criterion's mean, rounded, as its degrees
        of freedom.

        Parameters
        ----------
        params : list of str, optional
            The parameters to show. By default all.
        ax : sequence of Axes, optional
            One for each parameter, and one more. By default a new figure.

        Returns
        -------
        Figure
        """
        return plotting.posterior(self._text.names, lambda: self.posterior, params, ax)


def as_test(batch: TestBatch, alpha: float, hypothesis: str, method: str) -> HypothesisTest:
    """Turn the first test of a batch into the object that users see."""
    statistic = float(batch.statistic[0])
    critical = float(batch.critical_value[0])
    pvalue = float(batch.pvalue[0])
    df = None if np.isnan(batch.df[0]) else int(batch.df[0])
    notes = texts(batch.notes)
    return HypothesisTest(
        statistic,
        critical,
        pvalue,
        pvalue <= alpha,
        df,
        alpha,
        hypothesis,
        batch.label or method,
        notes,
    )


class LikelihoodResults(Results):
    """The results of :meth:`LikelihoodModel.fit`."""

    _method: MonteCarlo

    @property
    def llf(self) -> float:
        """The greatest value of the log-likelihood."""
        self._answers.prepare()
        return -self._method.least / 2
