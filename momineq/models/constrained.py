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

# The default number of draws.
_DRAWS = 10_000
# Estimates that violate a constraint by more standard errors than this get a warning.
_CONFLICT = 3.3
# An inequality that binds in a larger share of the draws gets a warning. This is half of the share
# that would move an endpoint of a 95% interval.
_BINDS = 0.0125
# The caveat that every summary carries.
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
    unconstrained = Estimates.read(estimates, cov)
    names = unconstrained.labels
    values, covariance = unconstrained.take(unconstrained.labels)
    if nobs is None and unconstrained.nobs is None:
        raise InputError("constrained_bootstrap needs the sample size, for its step. Pass `nobs`.")
    sample_size = checks.whole_number("nobs", unconstrained.nobs if nobs is None else nobs, 2)
    step = sample_size**-0.25 if step is None else checks.between("step", step, 0)
    draw_count = checks.whole_number(
        "n_draws", _DRAWS if n_draws is None else n_draws, 20, 10_000_000
    )
    require_room(draw_count, 4 * len(names))
    constraint_texts, slopes, constants, equality = _linear_rows(names, constraints)
    seed = checks.fix_seed(rng)

    # The constrained estimate is the nearest point that satisfies the constraints.
    error_root = covariance_root(covariance)
    metric = error_root if hessian is None else _inverse_root(hessian, names)
    constraint_set = ConstraintSet(slopes, constants, equality, metric)
    (estimate,), _ = call(constraint_set.nearest, values[None])
    normal = np.random.default_rng(seed).standard_normal((draw_count, len(names)))
    if np.isnan(estimate).any():
        raise InputError(
            f"No value of the estimates satisfies the constraints {listing(constraint_texts)}."
        )

    # (4.9): move that estimate by step * sqrt(n) times a normal error, and impose them again.
    perturbed, binding = call(
        constraint_set.nearest, estimate + step * np.sqrt(sample_size) * normal @ error_root.T
    )

    # Warn of constraints that the data contradict, and of those that nearly bind.
    excess = np.abs(hinge(slopes @ values + constants, equality))
    violated = excess > _CONFLICT * np.linalg.norm(slopes @ error_root, axis=1)
    often_binding = (binding.mean(axis=0) > _BINDS) & ~equality
    notes = _warnings(constraint_texts[violated], constraint_texts[often_binding])
    notes += unconstrained.notes
    announce(notes)

    statement = Note(f"Constraints: {'; '.join(dict.fromkeys(constraint_texts))}.")
    run = Run(
        names=names,
        estimate=estimate.tolist(),
        perturbed=perturbed.tolist(),
        rate=[0.5] * len(names),
        step=step,
        nobs=sample_size,
        clusters=None,
        weights="normal",
        alpha=0.05,
        seed=seed,
        notes=texts([statement, _POINTWISE, *notes]),
    )
    return NumericalBootstrapResults(run)


def _linear_rows(names: list[str], constraints: Any) -> tuple[Array, Array, Array, Array]:
    """Parse the constraints into rows of ``slopes @ theta + constants <= 0``.

    Return each row's text, its slopes, its constant, and whether it is an equality.
    """
    if not (parsed := ParameterText(names).constraints(constraints)):
        raise InputError("constraints is empty. Give at least one, such as ['price <= 0'].")
    if curved := [text for text, each in parsed if each.value.slope is None]:
        raise InputError(
            f"The constraint {curved[0]!r} is not linear. For nonlinear ones, use "
            "MomentInequalityModel.from_estimates with constraints."
        )
    rows = ((text, each.value.slope, each.value.constant, each.equality) for text, each in parsed)
    constraint_texts, slopes, constants, equality = map(np.array, zip(*rows, strict=True))
    return constraint_texts, slopes, constants, equality


def _inverse_root(hessian: Any, names: list[str]) -> Array:
    """Check the user's Hessian, and give a matrix R such that ``R @ R.T`` is its inverse."""
    matrix = aligned_matrix(hessian, names, "hessian")
    if np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        # With a unit diagonal, the tolerances do not depend on the parameters' units.
        scale = np.sqrt(np.diag(matrix))
        scaled = matrix / np.outer(scale, scale)
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        if np.allclose(scaled, scaled.T, rtol=0, atol=1e-5) and eigenvalues[0] > 1e-14:
            return eigenvectors / np.sqrt(eigenvalues) / scale[:, None]
    raise InputError(
        "hessian must be symmetric and positive definite. For a likelihood, pass minus its Hessian."
    )


def _warnings(violated: Array, near: Array) -> list[Note]:
    """Warn of the constraints that the estimates violate, and of those that they are near."""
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
