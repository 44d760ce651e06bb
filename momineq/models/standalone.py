"""Tests that need no model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.sample import Sample
from ..estimands.moments import FunctionMoments
from ..exceptions import InputError
from ..inference.elimination import Programs
from ..inference.requirements import MAX_INVERTED
from ..methods.bai_santos_shaikh.two_step import TwoStep
from ..methods.cox_shi.chi_squared import ChiSquared
from ..moments.estimates import checked_covariance
from ..moments.function import as_numbers, from_values
from ..numerics.base import Array, nonzero
from ..numerics.solvers.qp import matrix_root
from ..report.hypothesis_test import HypothesisTest, changed
from ..results.fitted import as_test
from ..support import checks
from ..support.labels import in_order
from ..support.notes import announce, one_question
from ..support.workers import call
from .moment_model import MomentInequalityModel
from .options import MethodName

# A sum has no variance if its standard error is below this share of its terms' standard errors.
_CANCELLED = 1e-7


def conditional_chi2_test(
    mean: Any,
    cov: Any,
    A: Any = None,
    b: Any = None,
    C: Any = None,
    *,
    alpha: float = 0.05,
    refine: bool = True,
) -> HypothesisTest:
    """Test that ``A @ mu - C @ delta <= b`` for some `delta`, given a normal estimate of `mu`.

    This is the test of Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and
    Subvector Inference in Moment Inequality Models". Write an equality as two inequalities.

    Parameters
    ----------
    mean : array_like
        The estimate of `mu`.
    cov : array_like
        The covariance of `mean` itself, not of one observation. It may be singular, and
        rounded. Inputs with pandas labels are matched by label.
    A : array_like, optional
        One row for each inequality. By default the identity.
    b : array_like, optional
        By default zeros.
    C : array_like, optional
        One row for each inequality, and one column for each nuisance parameter. By default none.
    alpha : float, default 0.05
        The significance level.
    refine : bool, default True
        Whether to use the refined test (RCC) or the plain one (CC).

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> test = mi.conditional_chi2_test([1.8, -0.5], np.eye(2))
    >>> round(test.statistic, 2), test.df, round(test.pvalue, 6)
    (3.24, 1, 0.051963)
    """
    alpha = checks.level(alpha)
    checks.choice("refine", refine, (True, False))

    # Put inputs that have pandas labels in one order: first the means, then the inequalities.
    mean_labels = next(
        (each.index for each in (mean, cov) if isinstance(each, pd.Series | pd.DataFrame)), None
    )
    cov = in_order(in_order(cov, mean_labels, "cov"), mean_labels, "cov", 1)
    A = in_order(A, mean_labels, "A", 1)
    if isinstance(A, pd.Series):  # one inequality
        A = in_order(A, mean_labels, "A").to_numpy()
    labelled = [each.index for each in (A, b, C) if isinstance(each, pd.Series | pd.DataFrame)]
    row_labels = (
        mean_labels if A is None and mean_labels is not None else next(iter(labelled), None)
    )
    b = in_order(b, row_labels, "b")
    C = in_order(C, row_labels, "C")

    # Check the shapes, and fill in the defaults.
    mean = _array("mean", mean, (None,))
    if len(mean) > MAX_INVERTED:
        raise InputError(f"The test is limited to {MAX_INVERTED:,} means and inequalities.")
    cov = checked_covariance(_array("cov", cov, (len(mean), len(mean))))
    A = np.eye(len(mean)) if A is None else _array("A", A, (None, len(mean)))
    b = np.zeros(len(A)) if b is None else _array("b", b, (len(A),))
    C = np.zeros((len(A), 0)) if C is None else _array("C", C, (len(A), None))
    if max(A.shape) > MAX_INVERTED:
        raise InputError(f"The test is limited to {MAX_INVERTED:,} means and inequalities.")

    # Write the noise of ``A @ mean`` as ``root @ z``, with z standard normal.
    errors = np.sqrt(np.diag(cov))
    root, _ = matrix_root((cov / np.outer(nonzero(errors), nonzero(errors)))[None])
    root = (A * errors) @ root[0]
    row_errors = np.linalg.norm(root, axis=1)
    noisy = row_errors > _CANCELLED * (np.abs(A) @ errors)

    # Divide each inequality by its standard error, or by the size of its terms if it has none.
    sizes = nonzero(np.abs(A) @ (errors + np.abs(mean)) + np.abs(b))
    units = np.where(noisy, row_errors, sizes)[:, None]
    offset = (A @ mean - b) / units[:, 0]
    root = root * noisy[:, None] / units
    free = -C / units

    # The test takes a batch of quadratic programs, here of just one.
    equality = np.zeros(len(A), dtype=bool)
    regular = np.array([False])
    programs = Programs(
        offset[None], root[None], free[None], equality, regular, np.ones_like(offset[None])
    )
    test = call(ChiSquared, programs, "published" if refine else None)
    decision = call(test.decisions, alpha)
    announce(decision.notes)
    hypothesis = "A @ mu - C @ delta <= b for some delta" if C.size else "A @ mu <= b"
    return as_test(decision, alpha, hypothesis, "RCC" if refine else "CC")


def _array(name: str, value: Any, shape: tuple[int | None, ...]) -> Array:
    """Read an argument as a finite array of this shape, in which None stands for any length."""
    array = as_numbers(value, name)
    given_shape = array.shape
    if array.ndim < len(shape):
        if len(shape) == 1:  # a number is a vector of one
            array = array.reshape(-1)
        elif shape[0] is None:  # a vector is one row
            array = array.reshape(1, -1)
        else:  # a vector is one column
            array = array.reshape(-1, 1)
    fits = array.ndim == len(shape) and all(
        want in (None, size) for want, size in zip(shape, array.shape, strict=True)
    )
    if not fits or not len(array):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name} must have shape ({wanted}), not {given_shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a missing or infinite value.")
    return array


def _model_of(
    values: Any, relation: str | Sequence[str], weights: Any, freq_weights: Any
) -> MomentInequalityModel:
    """Build a model with no parameters, whose moments are the columns of `values`."""
    row_weights = {"weights": weights, "freq_weights": freq_weights}
    specification, kept = from_values(values, relation, row_weights)
    # Of the values themselves, only their labels are needed again.
    labels = values.iloc[:, :0] if isinstance(values, pd.DataFrame) else None
    sample = Sample.on_rows(labels, kept, specification.moments.layout.rows, row_weights)
    return MomentInequalityModel._of(FunctionMoments(specification, (), sample))


def inequality_test(
    values: Any,
    relation: str | Sequence[str],
    method: MethodName = "rcc",
    *,
    alpha: float = 0.05,
    weights: Any = None,
    freq_weights: Any = None,
    **fit_options: Any,
) -> HypothesisTest:
    """Test inequalities on the means of some columns, with no parameters.

    Parameters
    ----------
    values : array_like or DataFrame
        Rows by moments.
    relation : {"<=", ">=", "=="} or list of these
        How the hypothesis says that each mean compares with zero.
    method : str, default "rcc"
        Any method of :meth:`MomentInequalityModel.fit`.
    alpha : float, default 0.05
        The significance level.
    weights, freq_weights : str or array_like, optional
        Sampling weights, and counts of repeated rows. A column that is named here is no moment.
    **fit_options
        Passed to :meth:`MomentInequalityModel.fit`.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> values = np.random.default_rng(0).normal([0.3, -1.0], size=(400, 2))
    >>> mi.inequality_test(values, "<=").reject
    True
    """
    results = _model_of(values, relation, weights, freq_weights).fit(
        method, alpha=alpha, **fit_options
    )
    test = results.spec_test()
    draws_note = (f"{results.n_draws:,} draws, seed {results.seed}",) if results.n_draws else ()
    return changed(
        test, hypothesis="the means satisfy every relation", notes=test.notes + draws_note
    )


def stepdown(
    values: Any,
    relation: str | Sequence[str],
    *,
    alpha: float = 0.05,
    weights: Any = None,
    freq_weights: Any = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Name the inequalities that are violated, controlling the familywise error rate.

    This is remark 2.2 of Bai, Santos and Shaikh, "A Practical Method for Testing Many Moment
    Inequalities": reject where the t value exceeds the two-step critical value, and repeat with
    the rest until no more are rejected.

    Parameters
    ----------
    values : array_like or DataFrame
        Rows by moments.
    relation : {"<=", ">=", "=="} or list of these
        How each hypothesis says that its mean compares with zero.
    alpha : float, default 0.05
        The most that the probability of any false rejection may be.
    weights, freq_weights : str or array_like, optional
        Sampling weights, and counts of repeated rows. A column that is named here is no moment.
    **fit_options
        Passed to :meth:`MomentInequalityModel.fit`. `method` is ``"rsw"`` (default) or ``"cck"``.

    Returns
    -------
    DataFrame
        For each moment: its ``mean``, ``std_err`` and ``t`` value, the last ``critical_value``
        that it met, the ``step`` that rejected it or 0, and ``reject``. The seed and the number of
        draws are in ``attrs``.

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> values = np.random.default_rng(0).normal([0.3, -1.0, 0.0], size=(400, 3))
    >>> mi.stepdown(values, "<=", rng=0)["reject"].tolist()
    [True, False, False]
    """
    name = checks.choice("method", fit_options.pop("method", "rsw"), ("rsw", "cck"))
    checks.choice("statistic", fit_options.get("statistic", "max"), ("max",))
    results = _model_of(values, relation, weights, freq_weights).fit(
        name, alpha=alpha, **fit_options
    )
    with one_question():
        critical_values, rejecting_steps = results._run(_run_stepdown, "Stepdown")
        table = results.moment_table([])[["mean", "std_err", "t"]]
    # A moment with no standard error takes no part in the test.
    used = table["std_err"].notna().to_numpy()
    table = table.assign(critical_value=np.nan, step=0)
    table.loc[used, "critical_value"] = critical_values
    table.loc[used, "step"] = rejecting_steps
    table["reject"] = table["step"] > 0
    table.attrs = {"seed": results.seed, "n_draws": results.n_draws}
    return table


def _run_stepdown(method: TwoStep, alpha: float) -> tuple[Array, Array]:
    """Run the stepdown at the only point of a model with no parameters."""
    return method.stepdown(np.zeros((1, 0)), alpha)
