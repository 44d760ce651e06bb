"""Distance from the origin to a polyhedron, for a batch of polyhedra.

Each problem is::

    minimise |z|^2  over z and u,  subject to  offset + root @ z + free @ u <= 0

with some rows equalities. Large batches of regular problems are solved together by block
pivoting, and the others one at a time by DAQP. Every answer has its optimality conditions
checked. Those that fail go to non-negative least squares, which is slower but copes with nearly
parallel rows, and then to OSQP.
"""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np
import scipy

from ..base import Array, NumericalFailure, apply, nonzero, solve

_EIGENVALUE_TOL = 1e-12  # relative to the largest, on the correlation scale
_KKT_TOL = 1e-6  # the relative tolerance of the optimality conditions
_ACTIVE_TOL = 1e-8  # a smaller relative slack or multiplier counts as zero
_RELAXATION = 1e-6  # how far rounding may make exact rows contradict each other
_PIVOT_BATCH = 24  # smaller batches are faster one at a time
_FAR = 1e30  # DAQP's infinity


def matrix_root(correlation: Array) -> tuple[Array, Array]:
    """Factor each matrix of a stack as ``root @ root.T``, at its true rank.

    Returns the roots, whose columns beyond the rank are zero, and which matrices are regular.
    A row with a zero diagonal gets a zero row in the root, and does not count as singular.
    """
    size = correlation.shape[-1]
    count = len(correlation)
    if (
        count > 1
        and (correlation[-1] == correlation[0]).all()
        and (correlation == correlation[0]).all()
    ):
        root, regular = matrix_root(correlation[:1])  # as when no parameter moves the variance
        return root.repeat(count, axis=0), regular.repeat(count)
    exact = correlation.diagonal(0, 1, 2) == 0
    filled = correlation + exact[:, :, None] * np.eye(size) if exact.any() else correlation
    root, regular = _cholesky(filled)
    if not regular.all():
        rest = ~regular
        values, vectors = np.linalg.eigh(filled[rest])
        values = np.where(values > _EIGENVALUE_TOL * values[:, -1:], values, 0.0)
        root[rest] = vectors * np.sqrt(values)[:, None, :]
        regular[rest] = values[:, 0] > 1e-8
    root[exact] = 0.0
    return root, regular


def _cholesky(matrices: Array) -> tuple[Array, Array]:
    """Factor the matrices that are clearly regular, and say which those are."""
    if len(matrices) > 100 or matrices.shape[1] < 8:
        try:
            root = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:  # some matrix is singular: the eigenvalues say which
            return np.empty_like(matrices), np.zeros(len(matrices), dtype=bool)
    else:  # one at a time, so that a singular matrix costs the others nothing
        root = np.empty_like(matrices)
        for i, matrix in enumerate(matrices):
            factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=1)
            root[i] = 0.0 if failed else factor
    return root, root.diagonal(0, 1, 2).min(axis=1, initial=1.0) > 1e-4


@dataclass(frozen=True)
class Polyhedra:
    """A batch of problems with the same shape. Rows of `root` have length one or zero."""

    offset: Array  # (problems, rows)
    root: Array  # (problems, rows, dimension of z)
    free: Array  # (problems, rows, dimension of u)
    equality: Array  # (rows,)
    regular: Array  # (problems,): the nonzero rows of root are independent
    noisy: Array  # (problems, rows): the row of root is nonzero
    row_scale: Array  # (problems, rows): what each given row was multiplied by

    @classmethod
    def balanced(
        cls, offset: Array, root: Array, free: Array, equality: Array, regular: Array
    ) -> Polyhedra:
        """Change the basis and origin of `u`, so that tolerances mean the same in any units."""
        noisy = np.any(root, axis=2)
        row_scale = np.ones_like(offset)
        if free.shape[2]:
            free = _orthonormal(free, noisy)
            offset = offset - apply(free, apply(free.mT, offset * noisy))
            if not noisy.all():
                row_scale = 1 / np.where(noisy, 1.0, nonzero(np.linalg.norm(free, axis=2)))
                offset = offset * row_scale
                free = free * row_scale[:, :, None]
        return cls(offset, root, free, equality, regular, noisy, row_scale)


def _orthonormal(free: Array, noisy: Array) -> Array:
    """Mix the columns so that they are orthonormal on the noisy rows, as far as those reach."""
    weighted = free * noisy[:, :, None]
    gram = weighted.mT @ weighted
    length = np.sqrt(gram.diagonal(0, 1, 2))[:, None]
    if length.all():
        root, regular = _cholesky(gram / (length * length.mT))
        # With a determinant above 1e-4, Cholesky is accurate enough.
        if regular.all() and root.diagonal(0, 1, 2).prod(axis=1).min() > 1e-2:
            return free @ (np.linalg.inv(root) / length).mT
    length = nonzero(np.where(length > 0, length, np.abs(free).max(axis=1, keepdims=True)))
    padding = np.zeros((len(free), max(0, free.shape[2] - free.shape[1]), free.shape[2]))
    stacked = np.concatenate([weighted / length, padding], axis=1)
    _, values, basis = np.linalg.svd(stacked, full_matrices=False)
    seen = values > 1e-11
    free = (free / length) @ (basis.mT / np.where(seen, values, 1.0)[:, None, :])
    return free if seen.all() else np.where(noisy[:, :, None] & ~seen[:, None, :], 0.0, free)


@dataclass(frozen=True)
class Projection:
    """The solutions of a batch. An empty polyhedron is at an infinite distance."""

    squared_distance: Array  # (problems,)
    z: Array  # (problems, dimension of z)
    slack: Array  # (problems, rows)
    dual: Array  # (problems, rows)
    support: Array  # (problems, rows): equalities, and rows with a positive multiplier
    active: Array  # (problems, rows): rows with no slack


def project(problems: Polyhedra) -> Projection:
    """Solve every problem of the batch, or raise `NumericalFailure`."""
    count, rows, width = problems.root.shape
    equality = problems.equality
    violation = np.where(equality, np.abs(problems.offset), problems.offset).max(axis=1, initial=0)
    scale = np.maximum(1.0, violation / 1e3)
    offset = problems.offset / scale[:, None]
    matrix = np.concatenate([problems.root, problems.free], axis=2)
    x = np.zeros((count, matrix.shape[2]))
    dual = np.zeros((count, rows))
    relaxed = np.zeros(count)
    empty = np.zeros(count, dtype=bool)

    def failing(index: Array) -> Array:
        good = _optimal(
            offset[index], matrix[index], equality, width, x[index], dual[index], relaxed[index]
        )
        return index[~good]

    todo = np.flatnonzero(violation > 0)
    easy = todo[problems.regular[todo] & problems.noisy[todo].all(axis=1)]
    if len(easy) >= _PIVOT_BATCH and matrix.shape[2] == width and rows <= 40:
        x[easy], dual[easy] = _pivot(offset[easy], matrix[easy], equality)
        todo = failing(todo)
    if len(todo):
        x[todo], dual[todo] = _daqp(offset[todo], matrix[todo], equality, width, 0.0)
        todo = failing(todo)
    # Before the last resorts, a polyhedron that is merely very far away counts as empty. Rows that
    # are parallel but for rounding need more room, which can only lower the distance.
    endless = 1e8 * np.maximum(violation, 1)
    plain = problems.regular & problems.noisy.all(axis=1)  # which is never empty
    for solver, room, limit in [
        (_nnls, 0.0, endless),
        (_nnls, _RELAXATION, None),
        (_daqp, 10 * _RELAXATION, np.where(plain, endless, 1e3)),
        (_daqp, 100 * _RELAXATION, None),
        (_osqp, 0.0, None),
        (_osqp, _RELAXATION, None),
    ]:
        if len(todo) and limit is not None:
            empty[todo] = [
                scale[i] * _least_distance(offset[i], matrix[i], equality, width) > limit[i]
                for i in todo
            ]
            todo = todo[~empty[todo]]
        if len(todo):
            relaxed[todo] = room
            x[todo], dual[todo] = solver(offset[todo], matrix[todo], equality, width, room)
            todo = failing(todo)
    if len(todo):
        raise NumericalFailure("neither DAQP nor OSQP solved a quadratic program to tolerance")

    x[empty] = 0.0
    dual[empty] = 0.0
    slack = -(offset + apply(matrix, x))
    tolerance = (_ACTIVE_TOL * (1 + np.abs(x).max(axis=1, initial=0)) + 3 * relaxed)[:, None]
    support = equality | (dual > _ACTIVE_TOL * (1 + dual.max(axis=1, initial=0, keepdims=True)))
    z = x[:, :width] * scale[:, None]
    return Projection(
        np.where(empty, np.inf, np.einsum("bi,bi->b", z, z)),
        z,
        slack * scale[:, None],
        dual * scale[:, None],
        support,
        support | (slack <= tolerance),
    )


def _optimal(
    offset: Array, matrix: Array, equality: Array, width: int, x: Array, dual: Array, room: Array
) -> Array:
    """Check the Karush-Kuhn-Tucker conditions. NaN fails them."""
    value = offset + apply(matrix, x)
    gradient = apply(matrix.mT, dual)
    gradient[:, :width] += x[:, :width]
    size = 1 + np.abs(x[:, :width]).max(axis=1, initial=0)
    weight = np.abs(dual).max(axis=1, initial=0) + size
    primal = np.where(equality, np.abs(value), value).max(axis=1, initial=0) - room
    gap = np.abs(dual * (np.abs(value) - room[:, None])).sum(axis=1)
    return (
        (primal <= 0.1 * _KKT_TOL * size)
        & (np.where(equality, 0.0, -dual).max(axis=1, initial=0) <= _KKT_TOL * weight)
        & (np.abs(gradient).max(axis=1, initial=0) <= _KKT_TOL * size + 1e-12 * weight)
        & (gap <= (_KKT_TOL * size + 1e-12 * weight) * size)
    )


def _pivot(offset: Array, root: Array, equality: Array) -> tuple[Array, Array]:
    """Block principal pivoting on the dual. The few problems that cycle fail the later check."""
    gram = root @ root.mT
    identity = np.eye(offset.shape[1])
    basic = (offset > 0) | equality
    dual = np.zeros_like(offset)
    todo = np.arange(len(offset))
    for _ in range(10):
        chosen = basic[todo]
        block = gram[todo]
        right = offset[todo]
        system = np.where(chosen[:, :, None] & chosen[:, None, :], block, identity)
        dual[todo] = multipliers = solve(system, right * chosen)
        wrong = (
            np.where(chosen, multipliers < 0, right - apply(block, multipliers) > 1e-12) & ~equality
        )
        basic[todo] = chosen ^ wrong
        todo = todo[wrong.any(axis=1)]
        if not len(todo):
            break
    return -apply(root.mT, dual), dual


def _daqp(
    offset: Array, matrix: Array, equality: Array, width: int, room: float
) -> tuple[Array, Array]:
    """Solve each program by DAQP's active-set method. Return the solutions and the multipliers.

    It minimises the length of the first `width` coordinates of x, subject to ``offset + matrix @ x
    <= room``. An equality is also at least ``-room``. A failure gives NaN.
    """
    count, rows, size = matrix.shape
    hessian = np.diag((np.arange(size) < width).astype(float))
    linear = np.zeros(size)
    upper = room - offset
    # Equalities go in as two-sided rows, which may be dependent; DAQP's own may not.
    lower = np.where(equality, -room - offset, -_FAR)
    sense = np.zeros(rows, dtype=np.intc)
    proximal = -1e-6 if size > width else 0.0
    x = np.full((count, size), np.nan)
    dual = np.zeros((count, rows))
    for i in range(count):
        solution, _, status, info = daqp.solve(
            hessian,
            linear,
            matrix[i],
            upper[i],
            lower[i],
            sense,
            eps_prox=proximal,
            eta_prox=1e-12,
            primal_tol=1e-10,
        )
        if status > 0:
            x[i] = solution
            dual[i] = info["lam"]
    return x, dual


def _nnls(
    offset: Array, matrix: Array, equality: Array, width: int, room: float
) -> tuple[Array, Array]:
    """Lawson and Hanson's least distance programming, with proximal steps in `u`."""
    count, rows, size = matrix.shape
    stretch = _stretch(size, width)
    target = np.append(np.zeros(size), 1.0)
    x = np.zeros((count, size))
    dual = np.zeros((count, rows))
    for i in range(count):
        both = np.concatenate([matrix[i], -matrix[i][equality]]) * stretch
        length = 1.0
        for _ in range(4):
            value = offset[i] + matrix[i, :, width:] @ x[i, width:]
            system = np.vstack([both.T, (np.append(value, -value[equality]) - room) / length])
            weights = _nonnegative_fit(system, target)
            residual = system @ weights - target
            if not residual[-1] < 0:
                x[i] = np.nan
                break
            weights *= -length / residual[-1]
            # Solving the binding rows afresh is more accurate than summing large multipliers.
            binding = weights > 0
            step = (
                np.linalg.lstsq(both[binding], -length * system[-1, binding], rcond=1e-14)[0]
                * stretch
            )
            x[i] = np.append(step[:width], x[i, width:] + step[width:])
            dual[i] = weights[:rows]
            dual[i, equality] -= weights[rows:]
            length = max(1.0, float(np.linalg.norm(step[:width])))
    return x, dual


def _nonnegative_fit(matrix: Array, target: Array) -> Array:
    try:
        return scipy.optimize.nnls(matrix, target, maxiter=30 * matrix.shape[1])[0]
    except RuntimeError:  # NaN fails the caller's check, and the next solver takes over
        return np.full(matrix.shape[1], np.nan)


def _osqp(
    offset: Array, matrix: Array, equality: Array, width: int, room: float
) -> tuple[Array, Array]:
    """Solve the same programs as `_daqp` by OSQP, which is the last resort."""
    import osqp

    count, rows, size = matrix.shape
    hessian = scipy.sparse.csc_matrix(np.diag((np.arange(size) < width).astype(float)))
    x = np.full((count, size), np.nan)
    dual = np.zeros((count, rows))
    for i in range(count):
        solver = osqp.OSQP()
        # Looser tolerances give the wrong set of active rows.
        solver.setup(
            hessian,
            np.zeros(size),
            scipy.sparse.csc_matrix(matrix[i]),
            np.where(equality, -room - offset[i], -np.inf),
            room - offset[i],
            eps_abs=1e-10,
            eps_rel=1e-10,
            eps_prim_inf=1e-9,
            max_iter=200_000,
            verbose=False,
        )
        result = solver.solve(raise_error=False)
        if result.x is not None and "infeasible" not in result.info.status:
            x[i] = result.x
            dual[i] = result.y
    return x, dual


def _least_distance(offset: Array, matrix: Array, equality: Array, width: int) -> float:
    """Bound the distance from below by a positive sum of rows: Farkas' certificate, if infinite."""
    offset = np.concatenate([offset, -offset[equality]]) - _RELAXATION
    matrix = np.concatenate([matrix, -matrix[equality]]) * _stretch(matrix.shape[1], width)
    system = np.vstack([matrix.T, offset / max(offset.max(), _RELAXATION)])
    weights = _nonnegative_fit(system, np.append(np.zeros(matrix.shape[1]), 1.0))
    return float(offset @ weights / max(np.linalg.norm(weights @ matrix), 1e-100))


def _stretch(size: int, width: int) -> Array:
    """Scale the columns so that a move in `u` is nearly free."""
    return np.where(np.arange(size) < width, 1.0, 1e3)
