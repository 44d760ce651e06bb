"""Intervals for estimates under sign or order restrictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.estimates import Estimates, aligned_matrix
from ..exceptions import InputError, listing
from ..formula.restrictions import ParameterText
from ..inference.requirements import require_room
from ..methods.hong_li.constrained import ConstraintSet
from ..moments.estimates import covariance_root
from ..numerics.base import Array
from ..numerics.solvers.least_squares import hinge
from ..results.bootstrap import NumericalBootstrapResults, Run
from ..support import checks
from ..support.notes import Note, announce, texts
from ..support.workers import call

_DRAWS = 10_000
_CONFLICT = 3.3  # standard errors by which the estimates may miss a constraint that is true
_BINDS = 0.0125  # share of the draws: half of what would reach the end of a 95% interval
_POINTWISE = Note("The intervals are valid pointwise, and not uniformly near a constraint.")


def constrained_bootstrap(
    estimates: Any,
    cov: Any = None,
    *,
    constraints: Sequence[str],
    hessian: Any = None,
    nobs: int | None = None,
    step: float | None = None,
    n_draws: int | None = None,
    rng: Any = None,
) -> NumericalBootstrapResults:
    """Impose linear constraints on a fitted model's estimates, and bootstrap the result.

    This is (4.9) of [HongLi]_. Each draw is a quadratic program, so nothing is refitted.

    Parameters
    ----------
    estimates : Series, dict or fitted results
        The unconstrained estimates. The results may be from statsmodels, linearmodels or pyfixest.
    cov : DataFrame or array_like, optional
        Their covariance. A frame is matched by label. By default that of the results.
    constraints : list of str
        Linear restrictions on the estimates' labels, such as ``["price <= 0", "a <= b <= c"]``.
    hessian : DataFrame or array_like, optional
        The curvature of the estimator's objective, in any scale: ``X'X`` gives constrained least
        squares. By default the inverse of `cov`, which gives the efficient minimum distance
        estimate.
    nobs : int, optional
        The number of independent observations. By default that of the results.
    step : float, optional
        By default ``nobs**-0.25``.
    n_draws : int, default 10,000
        The number of draws.
    rng : int or Generator, optional
        The source of the seed, which is kept as ``results.seed``.

    Returns
    -------
    NumericalBootstrapResults
        Its ``params`` are the constrained estimates.

    Notes
    -----
    The intervals are valid for each fixed true value as the sample grows, but cover too rarely when
    that value is a few standard errors inside a constraint. A warning says when the estimates are
    that close. :meth:`MomentInequalityModel.from_estimates` with `constraints` is valid there.

    Examples
    --------
    >>> import momineq as mi
    >>> results = mi.constrained_bootstrap(
    ...     {"a": 0.7, "b": 0.5}, [[0.01, 0], [0, 0.01]], constraints=["a + b == 1"],
    ...     nobs=500, rng=0)
    >>> results.params.round(2).tolist()
    [0.6, 0.4]
    """
    given = Estimates.read(estimates, cov)
    names = given.labels
    values, covariance = given.take(given.labels)
    if nobs is None and given.nobs is None:
        raise InputError("constrained_bootstrap needs the sample size, for its step. Pass `nobs`.")
    size = checks.whole_number("nobs", given.nobs if nobs is None else nobs, 2)
    step = size**-0.25 if step is None else checks.between("step", step, 0)
    count = checks.whole_number("n_draws", _DRAWS if n_draws is None else n_draws, 20, 10_000_000)
    require_room(count, 4 * len(names))
    stated, slopes, constants, equality = _linear_rows(names, constraints)
    seed = checks.fix_seed(rng)
    noise = covariance_root(covariance)
    metric = noise if hessian is None else _inverse_root(hessian, names)
    allowed = ConstraintSet(slopes, constants, equality, metric)
    (estimate,), _ = call(allowed.nearest, values[None])
    normal = np.random.default_rng(seed).standard_normal((count, len(names)))
    if np.isnan(estimate).any():
        raise InputError(f"No value of the estimates satisfies the constraints {listing(stated)}.")
    perturbed, binding = call(allowed.nearest, estimate + step * np.sqrt(size) * normal @ noise.T)
    excess = np.abs(hinge(slopes @ values + constants, equality))
    violated = excess > _CONFLICT * np.linalg.norm(slopes @ noise, axis=1)
    notes = _warnings(stated[violated], stated[(binding.mean(axis=0) > _BINDS) & ~equality])
    notes += given.notes
    announce(notes)
    shown = texts([Note(f"Constraints: {'; '.join(dict.fromkeys(stated))}."), _POINTWISE, *notes])
    draws = perturbed.tolist()
    rates = [0.5] * len(names)
    run = Run(names, estimate.tolist(), draws, rates, step, size, None, "normal", 0.05, seed, shown)
    return NumericalBootstrapResults(run)


def _linear_rows(names: list[str], constraints: Any) -> tuple[Array, Array, Array, Array]:
    """Read the constraints as their texts, slopes, constants and flags of equality."""
    if not (read := ParameterText(names).constraints(constraints)):
        raise InputError("constraints is empty. Give at least one, such as ['price <= 0'].")
    if curved := [text for text, each in read if each.value.slope is None]:
        raise InputError(
            f"The constraint {curved[0]!r} is not linear. For nonlinear ones, use "
            "MomentInequalityModel.from_estimates with constraints."
        )
    rows = ((text, each.value.slope, each.value.constant, each.equality) for text, each in read)
    stated, slopes, constants, equality = map(np.array, zip(*rows, strict=True))
    return stated, slopes, constants, equality


def _inverse_root(hessian: Any, names: list[str]) -> Array:
    matrix = aligned_matrix(hessian, names, "hessian")
    if np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.diag(matrix))
        scaled = matrix / np.outer(scale, scale)
        sizes, vectors = np.linalg.eigh(scaled)
        if np.allclose(scaled, scaled.T, rtol=0, atol=1e-5) and sizes[0] > 1e-14:
            return vectors / np.sqrt(sizes) / scale[:, None]
    raise InputError(
        "hessian must be symmetric and positive definite. For a likelihood, pass minus its Hessian."
    )


def _warnings(violated: Array, near: Array) -> list[Note]:
    notes = []
    if len(violated):
        text = (
            f"The unconstrained estimates violate {listing(dict.fromkeys(violated))} by over "
            f"{_CONFLICT:g} standard errors. The intervals assume that the constraints are true."
        )
        notes.append(Note(text, warn=True))
    if len(near):
        text = (
            f"The estimates are near the boundary of {listing(dict.fromkeys(near))}, where these "
            "intervals may cover far too rarely. MomentInequalityModel.from_estimates with "
            "constraints holds its level there."
        )
        notes.append(Note(text, warn=True))
    return notes
