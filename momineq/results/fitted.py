"""Results: each answer is computed when it is first asked for, and kept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..exceptions import EmptySetWarning, InputError, listing, warn
from ..formula.restrictions import Hypothesis, ParameterText
from ..inference.base import ConfidenceSet, Method, Settings, Verdicts
from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from ..numerics.base import Array, chunks
from ..report.hypothesis_test import HypothesisTest
from ..report.record import Heading, Record, Row
from ..report.snapshot import SavedSet, Snapshot
from ..support import checks
from ..support.workers import Workers, call
from .set_results import SetResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A question is its kind, its subject and its level: ("set", "x", 0.05).
Question = tuple[str, str, float]

_BLOCK = 2_000  # points in one task. It is fixed, so that n_jobs cannot change any rounding.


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

    def __init__(
        self,
        model: Any,
        name: str,
        method: Method,
        text: ParameterText,
        heading: Heading,
        settings: Settings,
        workers: Workers,
    ) -> None:
        method.check_level(settings.alpha)
        self.model, self.method, self.alpha, self.seed = model, name, settings.alpha, settings.seed
        self._method, self._text, self._heading, self._workers = method, text, heading, workers
        self._answers: dict[Question, Any] = {}
        self._hypotheses: dict[str, Any] = {}
        self._given: dict[tuple[str, float], HypothesisTest] = {}
        self._records: dict[float, Record] = {}
        self._prepared = False

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return self.model.param_names

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self._heading.nobs

    @property
    def n_draws(self) -> int | None:
        """The number of draws, or None for a method that draws nothing."""
        return self._method.n_draws

    @property
    def settings(self) -> dict[str, Any]:
        """The method, level, covariance, draws, seed and options of the fit."""
        return {
            "method": self.method,
            "alpha": self.alpha,
            "covariance": self._heading.covariance,
            "n_draws": self.n_draws,
            "seed": self.seed,
            **self._method.options.changed(),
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

    def _prepare(self) -> None:
        if not self._prepared:
            list(self._workers.run(_prepare, self._method, [None], "Reading the data"))
            self._prepared = True
            for message in call(self._method.warnings):
                warn(message)

    def _ask(self, questions: Sequence[Question], title: str) -> list[Any]:
        """Answer the questions that are new, keeping each as soon as it is finished."""
        new = [each for each in dict.fromkeys(questions) if each not in self._answers]
        tasks = [
            (
                kind,
                self._hypotheses[subject] if kind == "test" else self._text.target(subject),
                alpha,
            )
            for kind, subject, alpha in new
        ]
        if new:
            self._prepare()
            for answer, question in zip(
                self._workers.run(_answer, self._method, tasks, title), new, strict=True
            ):
                self._answers[question] = answer
        return [self._answers[each] for each in questions]

    def _sets(self, names: Sequence[str], alpha: float) -> list[ConfidenceSet]:
        for name in names:
            if not isinstance(name, str):
                raise InputError(
                    f"A parameter is given by its name or an expression, not {name!r}. "
                    f"The parameters are {self.param_names}."
                )
        sets = self._ask([("set", name, alpha) for name in names], "Confidence sets")
        for message in _by_message(names, [each.warnings for each in sets]):
            warn(message)
        if empty := [name for name, each in zip(names, sets, strict=True) if not each.pieces]:
            warn(self._empty_note(empty, alpha), EmptySetWarning)
        return sets

    def _pieces(self, names: list[str], alpha: float) -> list[list[tuple[float, float]]]:
        return [list(each.pieces) for each in self._sets(names, alpha)]

    def _empty_note(self, names: Sequence[str], alpha: float) -> str:
        return (
            f"The {100 * (1 - alpha):g}% confidence set of {', '.join(names)} is empty: the data "
            f"reject every value.{self._method.why_empty()}"
        )

    @property
    def identified_set(self) -> pd.DataFrame:
        """Each parameter's range over the sample identified set, as ``lower`` and ``upper``.

        Where the sample moments hold nowhere, it is the range over the values that violate them
        least, and the summary says so.
        """
        extents = self._ask([("extent", name, 0.0) for name in self.param_names], "Identified set")
        return pd.DataFrame(
            [(each.lower, each.upper) for each in extents],
            index=self.param_names,
            columns=["lower", "upper"],
            dtype=float,
        )

    def _tests(self, hypotheses: Sequence[Any], alpha: float) -> list[HypothesisTest]:
        read = [
            self._text.hypothesis(each) if each is not None else Hypothesis.nothing()
            for each in hypotheses
        ]
        self._hypotheses |= {each.key: (each.constraints, None) for each in read}
        verdicts = self._ask([("test", each.key, alpha) for each in read], "Tests")
        tests = []
        for hypothesis, verdict in zip(read, verdicts, strict=True):
            # A search may narrowly miss an accepted point that the interval's search has found.
            if hypothesis.subject and verdict.searched and alpha / 5 < verdict.pvalue[0] <= alpha:
                (found,) = self._ask([("set", hypothesis.subject, alpha)], "Confidence sets")
                if any(lower <= hypothesis.value <= upper for lower, upper in found.pieces):
                    key = f"{hypothesis.key} from the set at {alpha!r}"
                    self._hypotheses[key] = (
                        hypothesis.constraints,
                        found.witnesses_near(hypothesis.value),
                    )
                    (verdict,) = self._ask([("test", key, alpha)], "Tests")
            tests.append(as_test(verdict, alpha, hypothesis.text, self._method.label))
            self._given[hypothesis.key, alpha] = tests[-1]
            for message in verdict.warnings:
                warn(f"{message}: {hypothesis.text}.")
        return tests

    def _test(self, hypothesis: Any, alpha: float) -> HypothesisTest:
        return self._tests([hypothesis], alpha)[0]

    def test_points(self, points: Any, alpha: float | None = None) -> pd.DataFrame:
        """Test many whole parameter vectors, which gives a joint confidence set on a grid.

        Parameters
        ----------
        points : DataFrame
            One column for each parameter. A point outside the bounds or constraints is rejected.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        DataFrame
            For each point: ``statistic``, ``critical_value``, ``pvalue``, ``reject`` and ``df``.
        """
        alpha, values = self._level(alpha), self._text.points(points)
        self._prepare()
        tasks = [(values[part], alpha) for part in chunks(len(values), 1, _BLOCK)]
        found = Verdicts.join(
            list(self._workers.run(_test_block, self._method, tasks, "Testing points"))
        )
        for message in found.warnings:
            warn(f"{message}.")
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

    def _sampler(self) -> MonteCarlo:
        if not isinstance(self._method, MonteCarlo):
            raise InputError(f"Method {self.method!r} has no posterior. Fit with method='qlr_mc'.")
        self._prepare()
        return self._method

    @property
    def posterior(self) -> pd.DataFrame:
        """The particles of ``"qlr_mc"``: each parameter, the criterion ``qlr`` and the ``weight``.

        Their percentiles are not confidence intervals: they cover too rarely. How the sampler
        fared is in the frame's ``attrs``.
        """
        method = self._sampler()
        particles = call(getattr, method, "posterior")
        frame = pd.DataFrame(
            np.column_stack(
                [
                    particles.points,
                    np.maximum(particles.criterion - method.least, 0),
                    particles.weights,
                ]
            ),
            columns=[*self.param_names, "qlr", "weight"],
        )
        frame.attrs = method.diagnostics()
        return frame

    def _zero_tests(self, alpha: float) -> list[HypothesisTest | None]:
        """Test that each parameter is 0, where its bounds and constraints allow that."""
        self._prepare()
        names = [
            name
            for name in self.param_names
            if call(self._method.allows, [self._text.target(name).equals(0.0)])
        ]
        tests = dict(zip(names, self._tests([{name: 0} for name in names], alpha), strict=True))
        return [tests.get(name) for name in self.param_names]

    def _record(self, alpha: float | None = None) -> Record:
        """Compute everything that a summary shows."""
        alpha, names, method = self._level(alpha), self.param_names, self._method
        sets, tests, identified = (
            self._sets(names, alpha),
            self._zero_tests(alpha),
            self.identified_set,
        )
        region = method.chart.region
        rows = [
            Row(
                name=name,
                identified=(float(identified.iloc[j, 0]), float(identified.iloc[j, 1])),
                pieces=list(found.pieces),
                bounds=(float(region.lower[j]), float(region.upper[j])),
                statistic=test.statistic if test else np.nan,
                critical_value=test.critical_value if test else np.nan,
                pvalue=test.pvalue if test else np.nan,
                notes=tuple(
                    dict.fromkeys(found.notes + found.warnings + (test.notes if test else ()))
                ),
            )
            for j, (name, found, test) in enumerate(zip(names, sets, tests, strict=True))
        ]
        notes = [*self._heading.notes, *call(method.notes), *method.warnings()]
        self._records[alpha] = Record(
            heading=replace(self._heading, notes=tuple(notes), **method.counts()),
            method=method.label,
            covers=method.covers,
            alpha=alpha,
            rows=rows,
            spec_pvalue=self.spec_test(alpha).pvalue if method.has_spec_test else np.nan,
            seed=self.seed,
            n_draws=self.n_draws,
            why_empty=method.why_empty() if not all(each.pieces for each in sets) else "",
        )
        return self._records[alpha]

    def _contents(self) -> tuple[str, Any]:
        first = self._record()
        sets = [
            SavedSet(name, alpha, found.pieces)
            for (kind, name, alpha), found in self._answers.items()
            if kind == "set"
        ]
        records = [first, *(each for each in self._records.values() if each is not first)]
        return "fit", Snapshot(
            self.settings, records, sets, list(self._given.values()), getattr(self, "llf", None)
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
        from . import plotting

        return plotting.pvalue(self, param, self._level(alpha), ax)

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
        from . import plotting

        return plotting.confidence_set(self, [x, y], self._level(alpha), ax)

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
        from . import plotting

        return plotting.posterior(self, params, ax)


def as_test(verdict: Verdicts, alpha: float, hypothesis: str, method: str) -> HypothesisTest:
    """Present the first test of a batch."""
    df = None if np.isnan(verdict.df[0]) else int(verdict.df[0])
    return HypothesisTest(
        float(verdict.statistic[0]),
        float(verdict.critical_value[0]),
        float(verdict.pvalue[0]),
        bool(verdict.pvalue[0] <= alpha),
        df,
        alpha,
        hypothesis,
        method,
        (*verdict.notes, *verdict.warnings),
    )


def _by_message(names: Sequence[str], messages: Sequence[Sequence[str]]) -> list[str]:
    """Say each message once, with the names that it applies to."""
    return [
        f"{message}: "
        f"{', '.join(name for name, own in zip(names, messages, strict=True) if message in own)}."
        for message in dict.fromkeys(each for own in messages for each in own)
    ]


def _prepare(method: Method, _: None) -> None:
    method.prepare()


def _answer(method: Method, task: tuple[str, Any, float]) -> Any:
    kind, subject, alpha = task
    if kind == "test":
        constraints, hints = subject
        return method.test(constraints, alpha, hints)
    return method.conf_set(subject, alpha) if kind == "set" else method.extent(subject)


def _test_block(method: Method, task: tuple[Array, float]) -> Verdicts:
    return method.test_anywhere(*task)
