"""How far parallel trends can fail before an event study's finding does."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from ..data.estimates import Estimates, as_fitted
from ..data.periods import Periods, read_periods, span
from ..estimands.event_study.intervals import Sensitivity
from ..estimands.event_study.notes import covariance_notes, restriction_notes
from ..estimands.event_study.restrictions import BIASES, RESTRICTIONS, SLOPES, EventStudy
from ..estimands.event_study.target import read_target
from ..exceptions import InputError, listing
from ..inference.base import Settings
from ..inference.requirements import require_draws, require_room
from ..methods.andrews_roth_pakes.hybrid import HybridOptions
from ..moments.estimates import covariance_root
from ..numerics.base import Array
from ..results.event_study import EventStudyResults, Study
from ..support import checks
from ..support.habits import for_keyword
from ..support.notes import announce, texts
from ..support.workers import Workers, call

_DRAWS = 100_000  # the default number of draws of the ARP test
_DRAWS_WITH_SHAPE = 10_000  # fewer with `bias` or `monotone`, where each draw is a linear program
_RATIOS = (0.5, 1, 1.5, 2)  # the default values of M under the relative restrictions


def event_study_bounds(
    estimates: Any,
    cov: Any = None,
    *,
    pre: Any = None,
    post: Any = None,
    reference: Any = None,
    df: float | None = None,
    restriction: Literal["relative", "smoothness", "relative_smoothness"] = "relative",
    bias: Literal["positive", "negative"] | None = None,
    monotone: Literal["increasing", "decreasing"] | None = None,
    M: Any = None,
    target: Any = None,
    method: Literal["arp", "rcc", "fixed_length"] | None = None,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int = 1,
    **options: Any,
) -> EventStudyResults:
    """Give intervals for an event study's effect that allow parallel trends to fail by up to M.

    The restrictions are those of [RambachanRoth]_.

    Parameters
    ----------
    estimates : Series, dict or fitted results
        A regression of statsmodels, linearmodels or pyfixest, or an event study of pyfixest or
        diff-diff. Every estimate must be a change from one reference period, so two-stage and
        imputation estimators are refused.
    cov : DataFrame or array_like, optional
        Their covariance. A frame is matched by label. By default that of the results.
    pre, post : list, optional
        The labels, numbers or dates of equally spaced periods, in order of time. By default they
        are those that the fit states, or are read from the labels. `post` alone may be the first
        treated period. Otherwise treatment starts at 0 if some period is negative, and just after
        the reference if none is.
    reference : number or date, optional
        The period that the fit omits. By default the one that it states, or the only one that is
        missing between the labels. If it is not the last before treatment, the estimates are
        re-based on that one.
    df : float, optional
        The degrees of freedom of `cov`, such as the clusters less one. By default those of the
        results. With ``inf``, or with none, `cov` is taken as known.
    restriction : {"relative", "smoothness", "relative_smoothness"}
        From one period to the next, the trend changes by at most M times its largest change before
        treatment; or its slope changes by at most M, in the outcome's units; or its slope changes
        by at most M times its largest change before treatment.
    bias : {"positive", "negative"}, optional
        The sign of the trend after the reference period, which is the sign of the estimates' bias.
    monotone : {"increasing", "decreasing"}, optional
        The direction of the trend after the reference period.
    M : float or list of float, optional
        The bounds to try. By default 0.5, 1, 1.5 and 2. Under ``"smoothness"`` they are five values
        from 0, up to one that allows a bias of two standard errors.
    target : label, number, date, "mean", list or dict, optional
        One effect, their mean, or weights in order of time or by period. By default the first.
    method : {"arp", "rcc", "fixed_length"}, optional
        The last is only for smoothness with no `bias` or `monotone`, and is its default. It needs
        smoothness before treatment too. Elsewhere the default is ``"arp"``.
    alpha : float, default 0.05
        The significance level.
    rng : int or Generator, optional
        The source of the seed.
    n_jobs : int, default 1
        Processes that share the values of M, or -1 for all cores. The numbers stay the same.
    **options
        For ``"arp"`` only. `variant` is ``"hybrid"`` (default), ``"conditional"`` or
        ``"least_favorable"``. `n_draws` is by default 100,000, or 10,000 with `bias` or `monotone`;
        the conditional test takes none.

    Returns
    -------
    EventStudyResults

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> estimates = {-3: 0.01, -2: -0.02, 0: 0.30, 1: 0.35}
    >>> results = mi.event_study_bounds(estimates, 0.02**2 * np.eye(4), M=[1, 2], rng=0)
    >>> results.identified_set.round(2)  # doctest: +NORMALIZE_WHITESPACE
         lower  upper
    M
    1.0   0.27   0.33
    2.0   0.24   0.36
    """
    checks.choice("restriction", restriction, RESTRICTIONS)
    for name, value, allowed in (("bias", bias, BIASES), ("monotone", monotone, SLOPES)):
        if value is not None:
            checks.choice(name, value, allowed)

    # Read the estimates, their periods and the effect of interest.
    fitted = as_fitted(estimates)
    if fitted.timeline.refusal:
        raise InputError(fitted.timeline.refusal)
    coefficients = Estimates.read(fitted, cov, df)
    periods = read_periods(coefficients, pre, post, reference)
    target = read_target(target, periods)
    study = _study(coefficients, periods, restriction, target.weights)
    study = replace(study, bias=BIASES.get(bias or "", 0), slope=SLOPES.get(monotone or "", 0))

    # Set up the method, and estimate the identified set at each M.
    settings = Settings.read(alpha, options.pop("n_draws", None), rng, ["target"])
    analysis, label = _method(study, method, settings, options)
    bounds = _bounds(M, study)
    settings = analysis.settings
    identified = [analysis.estimated_set(bound) for bound in bounds]
    notes = [
        *restriction_notes(analysis, bounds, np.array(identified)),
        *target.notes,
        *coefficients.notes,
        *periods.notes,
        *covariance_notes(analysis, bounds, coefficients, periods),
    ]
    announce(notes)

    # The confidence sets at `alpha` are computed now. Other levels and the breakdown value wait
    # until they are asked for.
    sets_at_level = partial(_sets, Workers.read(n_jobs, progress=False), analysis, bounds)
    before, base, after = periods.names
    saved = Study(
        restriction=restriction,
        method=label,
        target=target.name,
        periods=(len(before), len(after)),
        alpha=settings.alpha,
        seed=settings.seed,
        n_draws=settings.n_draws,
        ordinary=study.ordinary(settings.alpha),
        bounds=bounds,
        identified=identified,
        pieces=sets_at_level(settings.alpha),
        warnings=texts(note for note in notes if note.warn),
        notes=texts(note for note in notes if not note.warn),
        facts=(("Before", span(before)), ("Reference", base), ("After", span(after))),
        nobs=np.nan if coefficients.nobs is None else coefficients.nobs,
    )
    return EventStudyResults(
        saved, sets_at_level, partial(call, analysis.breakdown, settings.alpha)
    )


def _study(
    coefficients: Estimates, periods: Periods, restriction: str, weights: Array
) -> EventStudy:
    """Put the estimates in order of time, relative to the base period."""
    if restriction == "relative_smoothness" and len(periods.before) < 2:
        raise InputError(
            "restriction='relative_smoothness' needs at least 2 in pre, beside the reference "
            "period, but there is 1."
        )
    values, covariance = coefficients.take(periods.labels)
    if not (errors := np.sqrt(np.diag(covariance))).all():
        raise InputError(
            f"The estimate of {listing(np.array(periods.labels)[errors == 0])} has no variance, as "
            "for a period that was omitted. Leave the reference period out of pre and post."
        )
    # This matrix turns the estimates into changes from the last period before treatment.
    rebasing = periods.rebasing
    root = covariance_root(rebasing @ covariance @ rebasing.T)
    study = EventStudy(
        rebasing @ values, root, weights, restriction, coefficients.df_of(periods.labels)
    )
    if study.error <= 1e-7 * np.abs(weights) @ np.linalg.norm(root[-len(weights) :], axis=1):
        raise InputError("The target has no variance, since its periods' estimates are collinear.")
    return study


def _sets(
    workers: Workers, sensitivity: Sensitivity, bounds: list[float], alpha: float
) -> list[list[tuple[float, float]]]:
    """Compute the confidence set at each value of M, as a list of its pieces."""
    # The hybrid test's first stage is at the level alpha / 10.
    require_draws(sensitivity.settings.n_draws, alpha / 10)
    job = partial(Sensitivity.conf_set, alpha=alpha)
    return list(workers.run(job, sensitivity, bounds, "Intervals"))


def _bounds(M: Any, study: EventStudy) -> list[float]:
    """Check the user's values of M, or choose the default ones. Repeated values are dropped."""
    if M is None and study.relative:
        M = _RATIOS
    elif M is None:  # each step allows a bias of half a standard error more
        step = float(f"{study.error / np.abs(study.differences[2]).sum() / 2:.2g}")
        M = [float(f"{j * step:.3g}") for j in range(5)]
    bounds = [M] if len(checks.shape(M)) == 0 else list(M)
    for each in bounds or [M]:
        if isinstance(each, bool) or not isinstance(each, Real) or not 0 <= float(each) < np.inf:
            raise InputError(f"M must be finite numbers, none of them negative, not {each!r}.")
    return list(dict.fromkeys(float(each) for each in bounds))


def _method(
    study: EventStudy, name: Any, settings: Settings, options: dict[str, Any]
) -> tuple[Sensitivity, str]:
    """Check the method and its options. Return the analysis, and the method's label for tables."""
    if name is None:
        name = "arp" if study.relative or study.has_shape else "fixed_length"
    checks.choice("method", name, ("arp", "rcc", "fixed_length"))
    if name == "fixed_length" and study.relative:
        raise InputError("method='fixed_length' is only for restriction='smoothness'. Use 'arp'.")
    if name == "fixed_length" and study.has_shape:
        raise InputError("method='fixed_length' cannot use `bias` or `monotone`. Use 'arp'.")
    variant = ""
    if name == "arp":
        variant = HybridOptions(variant=options.pop("variant", "hybrid")).variant
    needs_draws = name == "arp" and variant != "conditional"

    # Any option that is left is one that this method does not take.
    unused = list(options)
    if settings.n_draws and not needs_draws:
        unused.append("n_draws")
    if unused:
        option = unused[0]
        hint = for_keyword(option) if option in ("seed", "random_state", "level", "reps") else ""
        raise InputError(f"Method {name!r} has no option {option!r} in this event study.{hint}")

    if needs_draws:
        default_draws = _DRAWS_WITH_SHAPE if study.has_shape else _DRAWS
        settings = replace(settings, n_draws=settings.n_draws or default_draws)
        require_room(settings.n_draws or 0, len(study.estimates))
    label = {
        "arp": f"ARP {variant}".replace("_favorable", " favourable"),
        "rcc": "RCC",
        "fixed_length": "Fixed length",
    }[name]
    return Sensitivity(study, name, variant, settings), label
