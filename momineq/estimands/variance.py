"""The variance that a method uses, in three stages.

1. The paper's variance, under the dependence between rows that the user stated.
2. The small-sample correction, for few clusters.
3. The guards, which are in none of the papers. Each gives its change together with its note.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..covariance.guards import Padding, matching_floor, unseen_events, widening_note
from ..covariance.hac import HAC
from ..covariance.shares import simulation_loadings
from ..covariance.skewness import powers_in_cells
from ..covariance.small_sample import corrected, takes_cell_means
from ..data.covariance_spec import CovarianceSpec
from ..inference.base import MethodInfo
from ..inference.problem import Problem
from ..inference.studentised import Guards
from ..moments.base import VarianceEstimator
from ..moments.dependence import Independent
from ..moments.estimates import NormalLimit, df_or_widening
from ..moments.extra_noise import AffineLoadings, OutsideNoise, ScaledLoadings
from ..moments.layout import Structure
from ..moments.parameters import completed
from ..numerics.base import Array, nonzero
from ..support.notes import Note, sentences
from ..support.workers import call
from .scores import Influence, RowScores, Scores
from .screening import Screened
from .skewness import skewness_guard

_AMPLE_DF = 200  # from which widening alone gives Student's 1% point to within 0.4%

# A guard that adds to a covariance. It gives None where it has nothing to add.
PaddingGuard = Callable[[Screened, VarianceEstimator, MethodInfo], Padding | None]


def pose_problem(
    system: Screened,
    cov_spec: CovarianceSpec,
    kind: MethodInfo,
    guard: bool,
    starts: Array | None = None,
    influence: Influence | None = None,
) -> Problem:
    """Choose the variance that a method needs, and set up the problem that it solves.

    Moments on stand-in rows are corrected for skewness only if `influence` has their real scores.
    """
    layout = system.moments.layout
    vce, structure = _papers_variance(system, cov_spec, kind)

    n_parameters = max(len(structure.fixed), 1)
    vce, notes = corrected(vce, layout, n_parameters, kind.takes_df, system.residuals)
    notes += sentences(vce.dependence.notes)
    vce, noise = _with_first_stage_df(system, vce, kind)
    padding = Padding.none(layout)
    if kind.conditional and vce.scale is not None:
        vce, padding = _as_padding(vce, padding)

    guards: Callable[[], Guards] = partial(Guards, padding)
    if guard:
        if system.has_hidden_cells and kind.conditional:  # the screening has disclosed this
            vce = replace(vce, cell_means=True)
        guards = partial(_guards, system, vce, kind, padding, influence)

    if starts is not None:
        starts = completed(starts, system.space, system.probes[0])
    return Problem(
        system.moments,
        structure,
        system.space,
        system.probes,
        vce,
        notes,
        noise,
        guards,
        hints=replace(system.hints, starts=starts),
    )


# Stage 1: the paper's variance.


def _papers_variance(
    system: Screened, cov_spec: CovarianceSpec, kind: MethodInfo
) -> tuple[VarianceEstimator, Structure]:
    """Choose between the ordinary variance and the one given the instruments, and fit it."""
    specification = system.specification
    structure = specification.structure
    layout = system.moments.layout
    vce = VarianceEstimator(cov_spec.on(layout))
    if kind.conditional and specification.conditioning is not None:
        if layout.weights is None and not vce.dependence.by_design:
            vce = replace(vce, conditioning=specification.conditioning)
        else:  # the weights are random, so only a coefficient that is one number has no noise
            vce = replace(vce, cell_means=True)
            assert specification.cellwise is not None
            structure = replace(structure, fixed=specification.cellwise)
    elif specification.conditioning is not None and takes_cell_means(vce, layout):
        vce = replace(vce, cell_means=True)

    points = system.probes[: len(structure.fixed) + 2]  # which span the noise at all values
    if isinstance(vce.dependence, HAC):
        points = _fitting_point(system)[None]
    elif vce.conditioning is not None and structure.exogenous.all():
        points = points[:1]
    return vce.fitted(lambda: system.moments.values(points), layout), structure


def _fitting_point(system: Screened) -> Array:
    """Give a parameter vector at which to measure a time series' persistence."""
    structure = system.specification.structure
    probes = system.probes
    if structure.fixed.all():
        return probes[0]
    first, last = system.residuals_at(probes[[0, -1]])
    if (np.ptp(last - first, axis=1) <= 1e-9 * np.ptp(first, axis=1)).all():
        return probes[0]  # the noise is the same at every value
    return _best_fit(system, VarianceEstimator(Independent(system.moments.layout)))


def _best_fit(system: Screened, vce: VarianceEstimator, noise: OutsideNoise | None = None) -> Array:
    """Give the parameter vector that fits best, with no guards."""
    probes = system.probes
    structure = system.specification.structure
    shared = system.moments, structure, system.space, probes, vce
    problem = Problem(*shared, (), noise, hints=system.hints)
    if system.specification.expensive:  # a search would not count towards max_calls
        return probes[problem.criterion(probes).argmin()]
    return call(getattr, problem, "centre")


def _outside_noise(system: Screened, on_first_stage: float = 1.0) -> OutsideNoise | None:
    """Gather the noise of simulation draws and of a first stage, which may be widened."""
    specification = system.specification
    sources = specification.noise
    if on_first_stage != 1:
        sources = (*sources[:-1], ScaledLoadings(sources[-1], on_first_stage))
    if np.isfinite(specification.shocks):
        values = system.moments.values(system.probes[:2])
        of_used = simulation_loadings(values, system.moments.layout, specification.shocks)
        loadings = np.zeros((len(system.used), of_used.shape[1]))
        loadings[system.used] = of_used
        sources += (AffineLoadings(loadings),)
    return OutsideNoise(sources, np.flatnonzero(system.used)) if sources else None


# Stage 2: `covariance.small_sample.corrected` allows for the rows, and this for a first stage.


def _with_first_stage_df(
    system: Screened, vce: VarianceEstimator, kind: MethodInfo
) -> tuple[VarianceEstimator, OutsideNoise | None]:
    """Allow for the degrees of freedom of an independent first stage's covariance.

    A test that takes degrees of freedom gets Satterthwaite's, at the best fit. The first stage's
    own standard errors are widened for the rest (Banerjee), which holds at every parameter value.
    """
    df = system.specification.first_stage_df
    if kind.takes_df and df < _AMPLE_DF:
        share = _first_stage_share(system, vce)
        vce = replace(vce, df=min(vce.df, df / share**2 if share else np.inf))
    factor = df_or_widening(np.array(df), vce.df, kind.takes_df)[1]
    return vce, _outside_noise(system, float(factor))


def _first_stage_share(system: Screened, vce: VarianceEstimator) -> float:
    """Give the largest share of a moment's variance that comes from the first stage."""
    noise = _outside_noise(system)
    assert noise is not None
    is_constant = system.specification.structure.fixed.all()
    point = (system.probes[0] if is_constant else _best_fit(system, vce, noise))[None]
    loadings = system.specification.noise[-1](point)[:, system.used]
    total = system.moments.covariance(vce).variance(point) + noise.variance(point)
    return float((np.square(loadings).sum(axis=2) / nonzero(total)).max())


def _as_padding(vce: VarianceEstimator, padding: Padding) -> tuple[VarianceEstimator, Padding]:
    """Split the cells' small-sample factors into a common scale and a padding for each cell.

    The common scale is the least of the factors.
    """
    assert vce.scale is not None
    least = vce.scale.min()
    common = None if least == 1 else np.full_like(vce.scale, least)
    return replace(vce, scale=common), replace(padding, cells=(vce.scale / least) ** 2)


# Stage 3: the guards. They evaluate the moments, so they wait for the first question.


def _guards(
    system: Screened,
    vce: VarianceEstimator,
    kind: MethodInfo,
    padding: Padding,
    influence: Influence | None,
) -> Guards:
    """Apply each guard that adds to the covariance, and then the correction for skewness."""
    scores: Scores | None = influence
    if not isinstance(vce.dependence, NormalLimit):
        scores = RowScores(system, vce.dependence)
        for guard in _PADDING_GUARDS:
            if (change := guard(system, vce, kind)) is not None:
                padding = padding.plus(change)
    if scores is None:
        return Guards(padding)
    return Guards(padding, skewness_guard(system, scores, vce.dependence, kind))


def _thin_tail(system: Screened, vce: VarianceEstimator, kind: MethodInfo) -> Padding | None:
    """Give a cell with few rows beyond a quantile at least the binomial variance."""
    least = system.specification.null_variance
    if least is None or not least[system.used].any():
        return None
    no_padding = Padding.none(system.moments.layout)
    if not kind.conditional:  # its draws would not see the floor
        text = (
            "Some cell has few rows beyond the quantile, so an interval may stop at the sample's "
            "extreme value, and be too short. method='rcc' allows for that."
        )
        return replace(no_padding, notes=[Note(text, warn=True)])
    text = "a cell with few rows beyond the quantile has at least the binomial variance"
    return replace(no_padding, floor=least[system.used], notes=[Note(f"{kind.departure(text)}.")])


def _far_neighbours(system: Screened, vce: VarianceEstimator, kind: MethodInfo) -> Padding | None:
    """Raise a cell's variance from matched neighbours to that of its own residuals."""
    layout = system.moments.layout
    is_matched = vce.conditioning is not None and isinstance(vce.dependence, Independent)
    if not is_matched or len(layout.member) < 2:
        return None
    assert vce.conditioning is not None
    factors = matching_floor(system.residuals(), layout, vce.conditioning)
    notes = widening_note(kind.departure, "distant neighbours in matching", factors.max())
    return replace(Padding.none(layout), cells=factors, notes=notes)


def _unseen_outcome(system: Screened, vce: VarianceEstimator, kind: MethodInfo) -> Padding | None:
    """Add variance where shares sum to one in the sample, since a rare outcome may be unseen."""
    if not kind.conditional or system.hints.corners is not None:
        return None
    layout = system.moments.layout
    scores = unseen_events(system.moments, system.probes)
    if not len(scores):
        return None
    variances = powers_in_cells(system.residuals(), layout, Independent(layout)).second
    raised = 1 + (scores**2).sum(axis=0) / np.where(variances > 0, variances, np.inf)
    notes = widening_note(kind.departure, "an outcome that is unseen", raised.max())
    return replace(Padding.none(layout), scores=scores, notes=notes)


# The guards that add to the covariance, in the order of their notes.
_PADDING_GUARDS: tuple[PaddingGuard, ...] = (_thin_tail, _far_neighbours, _unseen_outcome)
