"""How far parallel trends can fail before an event study's finding does."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..data.estimates import Estimates, label_text
from ..estimands.event_study.intervals import Sensitivity
from ..estimands.event_study.restrictions import RESTRICTIONS, EventStudy
from ..exceptions import InputError, listing, suggest
from ..inference.base import Settings
from ..inference.requirements import require_draws, require_room
from ..methods.andrews_roth_pakes.hybrid import HybridOptions
from ..moments.estimates import covariance_root
from ..numerics.base import Array
from ..results.event_study import EventStudyResults, Study
from ..support import checks
from ..support.notes import Note, announce, texts
from ..support.workers import Workers, call

_DRAWS = 100_000
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def event_study_bounds(
    estimates: Any,
    cov: Any = None,
    *,
    pre: Any,
    post: Any,
    restriction: str = "relative",
    M: Any = (0.5, 1, 1.5, 2),
    target: Any = None,
    method: str | None = None,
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
        The results may be from statsmodels, linearmodels or pyfixest.
    cov : DataFrame or array_like, optional
        Their covariance. A frame is matched by label. By default that of the results.
    pre, post : list
        The labels of equally spaced periods, in order of time. The reference period lies between
        the two lists, and is in neither.
    restriction : {"relative", "smoothness", "relative_smoothness"}
        From one period to the next after the reference, the trend changes by at most M times its
        largest earlier change; or its slope changes by at most M, in the outcome's units; or its
        slope changes by at most M times its largest earlier change.
    M : float or list of float
        The bounds to try.
    target : label, "mean" or dict, optional
        One effect, their mean, or weights by label. By default the first effect.
    method : {"arp", "rcc", "fixed_length"}, optional
        The last is only for smoothness, and is its default. Elsewhere the default is ``"arp"``.
    alpha : float, default 0.05
        The significance level.
    rng : int or Generator, optional
        The source of the seed.
    n_jobs : int, default 1
        Processes that share the values of M, or -1 for all cores. The numbers stay the same.
    **options
        For ``"arp"``: `variant`, and `n_draws`, by default 100,000.

    Returns
    -------
    EventStudyResults

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> estimates = {-3: 0.01, -2: -0.02, 0: 0.30, 1: 0.35}
    >>> mi.event_study_bounds(
    ...     estimates, 0.02**2 * np.eye(4), pre=[-3, -2], post=[0, 1], M=[1, 2], rng=0
    ... ).identified_set.round(2)  # doctest: +NORMALIZE_WHITESPACE
         lower  upper
    M
    1.0   0.27   0.33
    2.0   0.24   0.36
    """
    checks.choice("restriction", restriction, RESTRICTIONS)
    read = Estimates.read(estimates, cov)
    if all(isinstance(each, Integral) for each in (pre, post)) and pre + post == len(read.labels):
        raise InputError(
            f"pre={pre} and post={post} could be labels or counts. For counts, write "
            f"pre=range({pre}), post=range({pre}, {pre + post}). For labels, put each in a list."
        )
    pre, post = (read.labels[each] if isinstance(each, slice) else each for each in (pre, post))
    before, after = _periods(pre, post, restriction)
    values, covariance = read.take(before + after)
    if not (errors := np.sqrt(np.diag(covariance))).all():
        raise InputError(
            f"The estimate of {listing(np.array(before + after)[errors == 0])} has no variance, as "
            "for a period that was omitted. Leave the reference period out of pre and post."
        )
    weights, name = _target(target, after)
    study = EventStudy(values, covariance_root(covariance), weights, restriction)
    if study.error <= 1e-7 * np.abs(weights) @ errors[len(before) :]:
        raise InputError("The target has no variance, since its periods' estimates are collinear.")
    sensitivity, label = _method(
        study, method, Settings.read(alpha, options.pop("n_draws", None), rng, ["target"]), options
    )
    notes, bounds, settings = _spacing(before, after), _bounds(M), sensitivity.settings
    workers = Workers.read(n_jobs, progress=False)
    announce(notes)

    sets = partial(_sets, workers, sensitivity, bounds)

    found = Study(
        restriction=restriction,
        method=label,
        target=name,
        periods=(len(before), len(after)),
        alpha=settings.alpha,
        seed=settings.seed,
        n_draws=settings.n_draws,
        ordinary=study.ordinary(settings.alpha),
        bounds=bounds,
        identified=[study.estimated_set(bound) for bound in bounds],
        pieces=sets(settings.alpha),
        warnings=texts(notes),
    )
    return EventStudyResults(found, sets, partial(call, sensitivity.breakdown, settings.alpha))


def _sets(
    workers: Workers, sensitivity: Sensitivity, bounds: list[float], alpha: float
) -> list[list[tuple[float, float]]]:
    require_draws(sensitivity.settings.n_draws, alpha / 10)
    job = partial(Sensitivity.conf_set, alpha=alpha)
    return list(workers.run(job, sensitivity, bounds, "Intervals"))


def _periods(pre: Any, post: Any, restriction: str) -> tuple[list[str], list[str]]:
    before, after = (
        [label_text(each) for each in ([given] if np.isscalar(given) or given is None else given)]
        for given in (pre, post)
    )
    if repeated := [
        each for each in dict.fromkeys(before + after) if (before + after).count(each) > 1
    ]:
        raise InputError(f"pre and post name {listing(repeated)} more than once.")
    least = 2 if restriction == "relative_smoothness" else 1
    if len(before) < least or not after:
        raise InputError(
            f"restriction={restriction!r} needs at least {least} in pre and 1 in post, beside the "
            f"reference period, but there are {len(before)} and {len(after)} periods."
        )
    return before, after


def _target(target: Any, after: list[str]) -> tuple[Array, str]:
    """Give the weights on the effects, and the target's name."""
    if isinstance(target, str) and target == "mean" and target not in after:
        return np.full(len(after), 1 / len(after)), "mean effect"
    if isinstance(target, Mapping | pd.Series):
        given, name = list(target.items()), "weighted effect"
    else:
        name = after[0] if target is None else label_text(target)
        given = [(name, 1.0)]
    weights = np.zeros(len(after))
    for key, weight in given:
        if (label := label_text(key)) not in after:
            raise InputError(
                f"target names {label!r}, which is not in post.{suggest(label, after)} It is one "
                f"of {listing(after, 12)}, 'mean', or a dict of weights."
            )
        weights[after.index(label)] += checks.between(f"target[{key!r}]", weight, -np.inf)
    if not weights.any():
        raise InputError("target has no weight other than zero.")
    return weights, name


def _bounds(given: Any) -> list[float]:
    bounds = [given] if np.ndim(given) == 0 else list(given)
    for each in bounds or [given]:
        if isinstance(each, bool) or not isinstance(each, Real) or not 0 <= float(each) < np.inf:
            raise InputError(f"M must be finite numbers, none of them negative, not {each!r}.")
    return list(dict.fromkeys(float(each) for each in bounds))


def _method(
    study: EventStudy, name: Any, settings: Settings, options: dict[str, Any]
) -> tuple[Sensitivity, str]:
    """Read the method and its options. Also give its label."""
    if name is None:
        name = "arp" if study.relative else "fixed_length"
    checks.choice("method", name, ("arp", "rcc", "fixed_length"))
    if name == "fixed_length" and study.relative:
        raise InputError("method='fixed_length' is only for restriction='smoothness'. Use 'arp'.")
    variant = (
        HybridOptions(variant=options.pop("variant", "hybrid")).variant if name == "arp" else ""
    )
    draws = name == "arp" and variant != "conditional"
    for option in [*options, *(["n_draws"] if settings.n_draws and not draws else [])]:
        raise InputError(f"Method {name!r} has no option {option!r} in this event study.")
    if draws:
        settings = replace(settings, n_draws=settings.n_draws or _DRAWS)
        require_room(settings.n_draws or 0, len(study.estimates))
    label = {
        "arp": f"ARP {variant}".replace("_favorable", " favourable"),
        "rcc": "RCC",
        "fixed_length": "Fixed length",
    }[name]
    return Sensitivity(study, name, variant, settings), label


def _spacing(before: list[str], after: list[str]) -> list[Note]:
    """Warn if the labels differ only in one number, and those do not rise evenly."""
    labels = before + after
    numbers = [_NUMBER.findall(each) for each in labels]
    if len({_NUMBER.sub("#", each) for each in labels}) > 1 or not numbers[0]:
        return []
    times = np.array(numbers, dtype=float)
    times = times[:, np.ptp(times, axis=0) > 0]
    if times.shape[1] != 1:
        return []
    steps = np.diff(times[:, 0])
    gap, steps = steps[len(before) - 1], np.delete(steps, len(before) - 1)
    usual = steps[0] if len(steps) else gap
    if usual > 0 and np.allclose(steps / usual, 1) and np.isclose(gap / usual, [1, 2]).any():
        return []
    text = (
        f"The periods {listing(labels, 40)} do not rise in equal steps, with one reference period "
        "between pre and post. The restriction takes them as if they did."
    )
    return [Note(text, warn=True)]
