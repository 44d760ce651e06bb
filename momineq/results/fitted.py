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
from ..inference.answers import ConfidenceSet, TestBatch
from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from ..numerics.base import Array
from ..numerics.search.starts import box_limits
from ..report.hypothesis_test import Behind, HypothesisTest, changed
from ..report.notes import BIASED, CORRECTED
from ..report.record import Interval, Record, Row, SavedSet, Snapshot
from ..report.reporting import WHOLE, Parts
from ..support import checks
from ..support.notes import Note, announce, one_question, texts
from ..support.workers import Workers, call
from . import plotting
from .answers import Answers
from .corrected import CorrectedSets
from .set_results import SetResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_POINT = 0.01  # standard errors: a narrower set is a point, but for the search's error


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
        self._given: dict[tuple[str, float], HypothesisTest] = {}
        self._levels: dict[float, None] = {}  # at which a whole table was asked for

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
            self._text.target(name)

    def _combination(self, name: str) -> tuple[dict[str, float], float] | None:
        if not self._knows(name) or (line := self._text.target(name)).slope is None:
            return None
        slopes = zip(self._text.names, line.slope.tolist(), strict=True)
        return {each: slope for each, slope in slopes if slope}, line.constant

    def _band_level(self, names: list[str], alpha: float) -> float:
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
        if self._fit.equalities_alone:
            return self._identified(names)
        return [each.ends for each in self._corrected_sets(names)]

    def _tests(self, hypotheses: Sequence[Any], alpha: float) -> list[HypothesisTest]:
        read = [
            self._text.hypothesis(each) if each is not None else Hypothesis.nothing()
            for each in hypotheses
        ]
        tests = []
        for hypothesis, decision in zip(read, self._answers.tests(read, alpha), strict=True):
            test = as_test(decision, alpha, hypothesis.text, self._method.info.label)
            asked = hypothesis, decision, alpha
            draws = partial(self._answers.behind, misfit.draws_behind, *asked)
            tests.append(changed(test, Behind(partial(self._theta, *asked), draws)))
            self._given[hypothesis.key, alpha] = tests[-1]
        return tests

    def _theta(self, hypothesis: Hypothesis, decision: TestBatch, alpha: float) -> pd.Series | None:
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
            found = self._answers.values(names, self._text.points(points, names=names), alpha)
        else:
            found = self._test_points(self._text.points(points), alpha)
        return pd.DataFrame(
            {
                "statistic": found.statistic,
                "critical_value": found.critical_value,
                "pvalue": found.pvalue,
                "reject": found.pvalue <= alpha,
                "df": found.df,
            },
            index=points.index if isinstance(points, pd.DataFrame) else None,
        )

    def _test_points(self, points: Array, alpha: float) -> TestBatch:
        return self._answers.points(points, alpha)

    def _sampler(self) -> MonteCarlo:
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
        sets = self._answers.sets(names, alpha)
        identified = self._identified(names)
        tests = self._zero_tests(alpha, names) if parts.tests else [None] * len(names)
        rows = [self._row(*each) for each in zip(names, identified, sets, tests, strict=True)]
        shared = self._answers.prepare()
        shows = self._shows(rows)
        if shows == "Corrected set" and parts.corrected:
            rows, notes = self._with_corrected_sets(rows)
            shared = [*notes, *shared]
        if stepping := [
            name
            for name, each in self._text.derived.items()
            if name in names and call(getattr, each, "steps")
        ]:
            text = (
                f"{listing(stepping)} is a step function, so it is smoothed over a quarter of a "
                "standard error."
            )
            shared = [*shared, Note(text, minor=True)]
        spec_pvalue = np.nan
        if parts.specification and method.info.has_spec_test:
            spec_pvalue = self.spec_test(alpha).pvalue
            rejection = misfit.of_rejection(method, spec_pvalue, alpha)
            announce(rejection)
            shared = [*shared, *rejection]
            if spec_pvalue == 1 and not call(self._fit.is_refutable):
                spec_pvalue = np.nan
        of_rows = [note for each in sets for note in each.notes]
        record = Record(
            heading=replace(
                heading, notes=heading.notes + texts(shared), **method.estimate.counts()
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
            minor=texts(note for note in shared + of_rows if note.minor),
            is_concise=True,
        )
        if names == self.param_names:
            self._levels[alpha] = None
        return record

    def _with_corrected_sets(self, rows: list[Row]) -> tuple[list[Row], list[Note]]:
        """Add each row's corrected set, and give the notes that say what those are."""
        sets = self._corrected_sets([row.name for row in rows])
        text = BIASED if self._method.estimate.holds else CORRECTED
        corrected = [
            replace(row, corrected=own.ends, notes=(*row.notes, *texts(own.notes)))
            for row, own in zip(rows, sets, strict=True)
        ]
        return corrected, [Note(text % each.source) for each in sets]

    def _row(
        self, name: str, identified: Interval, found: ConfidenceSet, test: HypothesisTest | None
    ) -> Row:
        lower, upper = box_limits(
            self._method.estimate.scaling.space, self._text.target(name)
        ).tolist()
        numbers = (test.statistic, test.critical_value, test.pvalue) if test else (np.nan,) * 3
        notes = tuple(dict.fromkeys(texts(found.notes) + (test.notes if test else ())))
        return Row(name, identified, list(found.pieces), (lower, upper), *numbers, notes)

    def _shows(self, rows: list[Row]) -> str:
        """Choose the first column of a table."""
        if not self._fit.equalities_alone:
            biased = self._fit.biased_inwards or not call(getattr, self._method.estimate, "holds")
            return "Corrected set" if biased else "Identified set"
        estimate = self._method.estimate
        points = []
        for row in rows:
            unit = estimate.scaling.unit(self._text.target(row.name), estimate.centre[None])
            points.append(row.identified[1] - row.identified[0] <= _POINT * unit)
        return "Estimate" if all(points) else "Identified set"

    @one_question()
    def _contents(self) -> tuple[str, Any]:
        with one_question() as raised:
            records = [self._record(alpha) for alpha in dict.fromkeys([self.alpha, *self._levels])]
        known = self._answers.known
        names = self.param_names
        # Where each call of the user's function is slow, only what was asked for is kept.
        slow = self._method.settings.is_black_box or self._fit.diagnostics is None
        wanted = (
            not slow
            or self._fit.equalities_alone
            or all(name in self._corrected_sets.known for name in names)
        )
        corrected = self._corrected(names) if wanted else None
        sets = [
            SavedSet(name, alpha, found.pieces, texts(found.notes))
            for (kind, name, alpha), found in known.items()
            if kind == "set"
        ]
        notes = [note for found in known.values() for note in getattr(found, "notes", ())]
        return "fit", Snapshot(
            self.settings,
            records,
            sets,
            list(self._given.values()),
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
    """Present the first test of a batch."""
    statistic, critical, pvalue = (
        float(each[0]) for each in (batch.statistic, batch.critical_value, batch.pvalue)
    )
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
