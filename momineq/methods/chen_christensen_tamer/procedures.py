"""The three procedures of section 2, for any criterion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...exceptions import InputError, suggest
from ...inference.base import TIE, ConfidenceSet, Method, NoOptions, Settings, Verdicts
from ...inference.identified import Extent
from ...numerics.base import Array, NumericalFailure, in_chunks
from ...numerics.quasi_newton import slopes_where_finite
from ...numerics.ranges import push_up
from ...numerics.region import Chart, Constraint, Scalar
from ...numerics.scan import Readings, scan
from ...numerics.smc import weighted_quantile
from ...numerics.starts import limits
from ...support import checks
from .criterion import Criterion
from .posterior import Posterior, sample_posterior

DEFAULT_PARTICLES = 10_000
_NOTES = {
    1: "Procedure 1, the projection of the joint set, which is conservative",
    2: "Procedure 2, the profile set",
    3: "Procedure 3, the profile set with a chi-squared critical value",
}
_TIED = (
    "Inequalities tie, or nearly, at an end of the identified set, where procedure {} may cover "
    "far too rarely (procedure 1 is safe)"
)
_FLAT = "The criterion is too flat for the particles to give a critical value"
_LEAST_QUANTILE = 2.71  # the 95% quantile with one binding inequality; more give more


@dataclass(frozen=True)
class MonteCarloOptions(NoOptions):
    """`prior` maps names to frozen scipy distributions. `start` is the sampler's start."""

    procedure: int | str = "auto"
    prior: Mapping[str, Any] | None = None
    start: str = "normal"

    def __post_init__(self) -> None:
        checks.choice(
            "procedure", "True" if self.procedure is True else self.procedure, ("auto", 1, 2, 3)
        )
        checks.choice("start", self.start, ("normal", "prior"))
        if self.prior is not None and not (
            isinstance(self.prior, Mapping)
            and all(hasattr(each, "logpdf") and not callable(each) for each in self.prior.values())
        ):
            raise InputError(
                "prior must map parameters' names to frozen continuous scipy distributions, "
                "such as {'mu': scipy.stats.norm(0, 1)}."
            )

    def changed(self) -> dict[str, Any]:
        """Give the options that are not at their defaults, with the priors as text."""
        changed = super().changed()
        if self.prior:
            changed["prior"] = "; ".join(
                f"{name} ~ {_describe(each)}" for name, each in self.prior.items()
            )
        return changed


def _describe(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return str(distribution)
    arguments = [
        *map(str, distribution.args),
        *(f"{key}={value}" for key, value in distribution.kwds.items()),
    ]
    return f"{distribution.dist.name}({', '.join(arguments)})"


class MonteCarlo(Method):
    """Sets ``{criterion - least <= critical value}``, with that value from the particles."""

    label = "QLR Monte Carlo"
    covers = "the identified set"
    has_spec_test = False
    options_type = MonteCarloOptions
    criterion: Criterion

    def __init__(self, criterion: Criterion | None, options: Any, settings: Settings) -> None:
        if criterion is not None:
            self.criterion = criterion
        self.options, self.settings = options, settings
        self._particles = checks.whole_number("n_draws", settings.n_draws or DEFAULT_PARTICLES, 100)
        self.n_draws = None if options.procedure == 3 else self._particles
        for name in (options.prior or {}).keys() - set(settings.names):
            raise InputError(
                f"prior names {name!r}, which is not a parameter.{suggest(name, settings.names)}"
            )
        self._prior = {
            settings.names.index(name): each for name, each in (options.prior or {}).items()
        }
        self._profile_draws: dict[bytes | Scalar, Array] = {}

    @property
    def chart(self) -> Chart:
        """The parameter space, with units for searching it."""
        return self.criterion.chart

    @property
    def centre(self) -> Array:
        """A point that fits the data as well as any."""
        return self.criterion.modes[0]

    def extent(self, target: Scalar) -> Extent:
        """Find the range of a function over the sample identified set."""
        return self.criterion.extent(target)

    def check_level(self, alpha: float) -> None:
        """Refuse a level that the particles are too few to resolve."""
        if self.n_draws and alpha * self.n_draws < 1 - 1e-9:
            raise InputError(
                f"{self.n_draws:,} particles cannot resolve alpha={alpha:g}. Raise n_draws."
            )

    @cached_property
    def least(self) -> float:
        """The least value of the criterion."""
        return self.criterion.least([])[0]

    @cached_property
    def posterior(self) -> Posterior:
        """The particles."""
        if not np.isfinite(self.least):
            raise InputError(
                f"There is no quasi-posterior, since every parameter value is ruled "
                f"out.{self.why_empty()}"
            )
        return sample_posterior(
            self.criterion,
            self.least,
            self._prior,
            self.options.start,
            self._particles,
            self.settings.seed,
        )

    @property
    def _samples(self) -> bool:
        return bool(self.n_draws and self.chart.size and np.isfinite(self.least))

    def prepare(self) -> None:
        """Sample. If a particle beats the best point found by search, search on from it."""
        for _ in range(3 * self._samples):
            best = self.posterior.points[np.argsort(self.posterior.criterion, kind="stable")[:4]]
            if self.posterior.criterion.min() > self.least - 1e-3:
                return
            self.least, points = self.criterion.least([], best)
            self.criterion.adopt(points)
            del self.posterior
        if self._samples:
            raise NumericalFailure(
                "the sampler keeps finding better fits than the search for the best one"
            )

    def _procedure(self, target: Scalar | None) -> tuple[int, tuple[str, ...], tuple[str, ...]]:
        """Choose the procedure for one function of the parameters, or for several.

        Also returns the notes and the warnings that go with it.
        """
        asked = self.options.procedure
        tied = target is not None and asked != 1 and self.criterion.has_ties(self.extent(target))
        chosen = 1 if target is None else asked if asked != "auto" else 1 if tied else 2
        warnings = (_TIED.format(asked),) * (tied and chosen != 1)
        if chosen == 3 or not self._is_flat(chosen, target):
            return chosen, (_NOTES[chosen],), warnings
        if asked == "auto" and target is not None:
            return 3, (f"{_FLAT}, so procedure 3 takes it from the chi-squared",), ()
        return chosen, (_NOTES[chosen],), (*warnings, f"{_FLAT} that covers often enough")

    def _is_flat(self, procedure: int, target: Scalar | None) -> bool:
        """Detect weak identification, where the prior and not the data sets the quantile."""
        draws = self._draws(procedure, target)
        noise = min(30 / np.sqrt(len(draws)), 0.8)  # three simulation errors of that quantile
        if weighted_quantile(draws, self.posterior.weights, 0.95) >= _LEAST_QUANTILE - noise:
            return False
        if target is None:
            return True
        # A set that fills the parameter's range needs no critical value.
        extent, ends = self.extent(target), limits(self.chart, target, self.centre)
        room = 1e-3 * self.chart.unit(target, self.criterion.modes)
        return not np.allclose([extent.lower, extent.upper], ends, rtol=0, atol=room)

    def _draws(self, procedure: int, target: Scalar | None) -> Array:
        if procedure == 2 and target:
            return self._profiled(target)
        return np.maximum(self.posterior.criterion - self.least, 0)

    def profile(self, target: Scalar, value: float) -> float:
        """Give the profile quasi-likelihood ratio at one value."""
        return max(self.criterion.least([target.equals(value)])[0] - self.least, 0.0)

    @cached_property
    def _reduced_forms(self) -> tuple[Array, Array]:
        """Each particle's reduced form, and whether its equivalence set is more than itself."""
        criterion, posterior = self.criterion, self.posterior
        equality, chart = criterion.equality, posterior.chart

        def loose(points: Array) -> Array:
            slopes = slopes_where_finite(
                criterion.features,
                points,
                criterion.features(points),
                chart,
                1e-5 if criterion.smooth else 1.0,
            )
            return np.linalg.svd(slopes[:, equality] @ chart.basis, compute_uv=False)[:, -1] < 0.01

        forms = criterion.reduced_form(posterior.points, posterior.cloud.latent)
        if equality.sum() < chart.size:
            return forms, np.ones(len(forms), dtype=bool)
        return forms, in_chunks(loose, posterior.points, 4 * len(equality) * len(chart.scale))

    def ranges(self, target: Scalar) -> Array:
        """Give the range of a function over each particle's equivalence set: (particles, 2)."""
        criterion, posterior = self.criterion, self.posterior
        forms, loose = self._reduced_forms
        ranges, own = np.tile(target(posterior.points)[:, None], 2), forms[loose]
        for side, signed in enumerate((-target, target) if loose.any() else ()):
            ranges[loose, side] = target(
                push_up(
                    lambda at, index: criterion.features(at) - own[index],
                    criterion.equality,
                    posterior.points[loose],
                    signed,
                    posterior.chart,
                    criterion.smooth,
                )
            )
        return ranges

    def _profiled(self, target: Scalar) -> Array:
        """Give each particle's (13): the highest that the profile curve gets over its range."""
        key: bytes | Scalar = target
        if target.slope is not None:  # the same draws serve every multiple and shift
            slope = target.slope / target.slope[target.uses][0]
            key, target = slope.tobytes(), Scalar.linear(slope)
        if key not in self._profile_draws:
            self._profile_draws[key] = self._read_off_curve(target)
        return self._profile_draws[key]

    def _read_off_curve(self, target: Scalar) -> Array:
        ranges, extent = (
            np.clip(np.nan_to_num(self.ranges(target)), -1e150, 1e150),
            self.extent(target),
        )
        shares = special.ndtr(np.array([-5, -2.8, -2.3, -1.95, -1.65, -1.2, -0.6, 0]))
        lower, upper = np.quantile(ranges[:, 0], shares), np.quantile(ranges[:, 1], 1 - shares)
        nodes = np.concatenate(
            [lower, upper, np.linspace(lower[-1], upper[-1], 7), [extent.lower, extent.upper]]
        )
        nodes = np.unique(np.clip(nodes, ranges.min(), ranges.max()))
        # The root of the curve is close to linear on either side of its flat bottom.
        height = np.sqrt(np.minimum([self.profile(target, node) for node in nodes], 1e12))
        inside = (ranges[:, :1] <= nodes) & (nodes <= ranges[:, 1:])
        return (
            np.maximum(np.interp(ranges, nodes, height).max(axis=1), (inside * height).max(axis=1))
            ** 2
        )

    def _decide(self, statistic: Array, target: Scalar | None, alpha: float) -> Verdicts:
        if not self.chart.size:  # there is one point, and it is the best
            return Verdicts.decide(statistic, np.zeros_like(statistic), statistic * 0 + 1, alpha)
        procedure, notes, warnings = self._procedure(target)
        if procedure == 3:
            critical, pvalue = special.chdtri(1, alpha), special.chdtrc(1, statistic)
        else:
            weights, draws = self.posterior.weights, self._draws(procedure, target)
            order = np.argsort(draws, kind="stable")
            above = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
            critical = weighted_quantile(draws, weights, 1 - alpha)
            pvalue = np.round(above[np.searchsorted(draws[order], statistic - TIE)], 12)
        found = Verdicts.decide(
            statistic,
            np.full(len(statistic), critical),
            pvalue,
            alpha,
            np.full(len(statistic), 1.0 if procedure == 3 else np.nan),
        )
        return replace(found, notes=notes, warnings=warnings)

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> Verdicts:
        """Test that the identified set meets the null. Several restrictions take procedure 1."""
        if not null:
            raise InputError(
                "A likelihood model has no specification test. Compare its fit with that of a more "
                "general model."
            )
        value = self.criterion.least(null)[0]
        if not np.isfinite(value):
            return Verdicts.impossible()
        target = (null[0].source or null[0].value) if len(null) == 1 else None
        return self._decide(np.array([max(value - self.least, 0.0)]), target, alpha)

    def test_points(self, points: Array, alpha: float) -> Verdicts:
        """Test whole parameter vectors against the joint set (7)."""
        if not np.isfinite(self.least):
            return Verdicts.impossible(len(points))
        only = Scalar.coordinate(0, 1) if points.shape[1] == 1 else None
        return self._decide(np.maximum(self.criterion.value(points) - self.least, 0), only, alpha)

    def conf_set(self, target: Scalar, alpha: float) -> ConfidenceSet:
        """Find where the profile curve is at most the critical value: (9), (12) or (14)."""
        if not np.isfinite(self.least):
            return ConfidenceSet([])
        verdict, extent = self._decide(np.zeros(1), target, alpha), self.extent(target)
        edge = float(np.sqrt(verdict.critical_value[0]))

        def read(values: Array) -> Readings:
            height = np.sqrt([self.profile(target, value) for value in values])
            margin = np.where(height > 1e-3, height - edge + 1e-6, -edge - 1e-9)
            return Readings(margin, margin > 1, margin[:, None])

        modes, unit = self.criterion.modes, self.chart.unit(target, self.criterion.modes)
        seeds = target(np.vstack([extent.points, modes[:6]]))
        seeds = np.sort(seeds[np.isfinite(seeds)])
        seeds = seeds[np.diff(seeds, prepend=-np.inf) > 0.1 * unit]
        pieces = (
            scan(
                read,
                seeds,
                unit,
                *limits(self.chart, target, modes[0]),
                density=2,
                tolerance=1e-4,
                reach=extent.reach,
                frugal=True,
            )
            if len(seeds)
            else []
        )
        return ConfidenceSet(pieces, verdict.notes, verdict.warnings)

    def diagnostics(self) -> dict[str, Any]:
        """Say how the sampler fared."""
        cloud = self.posterior.cloud
        return {
            "effective_sample_size": cloud.effective_size,
            "stages": cloud.stages,
            "acceptance": dict(cloud.acceptance),
            "autocorrelation": cloud.memory,
        }

    def notes(self) -> list[str]:
        """Report the sampler, and the box that stands in for infinite bounds."""
        notes = [
            "These sets cover the whole identified set, not just the true value.",
            *self.options.describe(),
        ]
        if not self._samples:
            return notes
        cloud, box, region = self.posterior.cloud, self.posterior.chart.region, self.chart.region
        rates = ", ".join(f"{kind} {rate:.0%}" for kind, rate in cloud.acceptance.items())
        notes.append(
            f"Sampler: {cloud.stages} stage{'s' * (cloud.stages > 1)}, effective sample size "
            f"{cloud.effective_size:,.0f}, acceptance rates: {rates}."
        )
        sides = [
            f"{self.settings.names[j]} in [{box.lower[j]:.6g}, {box.upper[j]:.6g}]"
            for j in np.flatnonzero(np.isinf(region.upper - region.lower))
        ]
        return notes + [
            f"Infinite bounds are replaced, for the prior only, by {', '.join(sides)}."
        ] * bool(sides)

    def warnings(self) -> list[str]:
        """Warn if the particles are too few or too alike."""
        if not self._samples:
            return []
        cloud = self.posterior.cloud
        poor = (
            cloud.memory > 0.5
            or cloud.effective_size < 200
            or max(cloud.acceptance.values()) < 0.05
        )
        return [
            f"The sampler's draws are poor (effective sample size {cloud.effective_size:,.0f}, "
            f"best acceptance "
            f"rate {max(cloud.acceptance.values()):.0%}, autocorrelation {cloud.memory:.2f}), so "
            f"the critical values "
            "may be off. Raise n_draws, and compare two seeds."
        ] * poor
