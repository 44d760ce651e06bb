"""Which of a model's moments can be tested, and on what parameter space.

A moment with no variance has no t value, so it is left out, or else becomes a constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..covariance.shares import hidden_cells
from ..exceptions import InputError, listing
from ..inference.problem import SearchHints
from ..inference.studentised import is_proportional
from ..moments.base import Moments, Specification, VarianceEstimator, studentise, varies_in_cells
from ..moments.dependence import Independent
from ..moments.general import GeneralMoments
from ..moments.layout import Layout
from ..moments.parameters import Restrictions, magnitudes
from ..numerics.base import Array
from ..numerics.search.steps import JumpPlanes
from ..numerics.space import Constraint, ParameterFunction, ParameterSpace
from ..support.notes import Note

_NEVER_ACCEPTED = 6.0  # a t value that is rejected at any usual level
_MOST_TRIED = 100  # further values, at which a moment that seems constant may vary

# Takes the probes, and gives better ones, with what else helps a search.
KnownStarts = Callable[[Array], tuple[Array, SearchHints]]


@dataclass(frozen=True, eq=False)
class Screened:
    """A model's moments and parameter space, once those with no variance are set aside."""

    specification: Specification
    used: Array  # (moments,)
    space: ParameterSpace
    probes: Array  # points spread over the space
    hints: SearchHints
    notes: list[Note]
    has_hidden_cells: bool  # the moments' layout now has the cells that indicators made
    is_whole: bool  # every moment is in use, but for those that are free of the data

    @cached_property
    def moments(self) -> Moments:
        """The moments in use."""
        moments = self.specification.moments
        return moments if self.used.all() else moments.select(self.used)

    def residuals_at(self, points: Array) -> Array:
        """Give the statements less their exogenous fit: (points, statements, rows)."""
        moments = self.moments
        conditioning = self.specification.conditioning
        if conditioning is None:
            return moments.values(points)
        if isinstance(moments, GeneralMoments):
            return conditioning.residuals(moments.noise(points))
        return conditioning.residuals(moments.values(points))

    def residuals(self) -> Array:
        """Give `residuals_at` the first probe: (statements, rows)."""
        return self.residuals_at(self.probes[:1])[0]


def screen(
    specification: Specification,
    constraints: Restrictions,
    known_starts: KnownStarts | None = None,
    as_published: bool = False,
) -> Screened:
    """Set aside the moments that cannot be tested.

    The papers can use any moment whose variance is not zero, and so does `as_published`. By default
    a moment must also vary within its cell. Otherwise its t value only counts the cell's rows.
    """
    moments = specification.moments
    names = moments.layout.names
    notes = list(specification.notes)
    # Moments that are free of the data restrict the parameter space, and are not tested.
    exact = [(names[j], each) for j, each in specification.exact.items()]
    is_exact = np.isin(np.arange(len(names)), list(specification.exact))
    space, probes = specification.parameters.restrict(constraints, exact)

    hints = SearchHints(
        expensive=specification.expensive, simulated=bool(np.isfinite(specification.shocks))
    )
    if known_starts is not None:
        probes, hints = known_starts(probes)
    elif specification.steps is not None:
        hints = SearchHints(planes=JumpPlanes.of(specification.steps, space))

    # A moment is used if it varies within its cell at some probe.
    used = moments.varies(probes) & ~is_exact
    is_simulated = np.isfinite(specification.shocks)
    if known_starts is None and isinstance(moments, GeneralMoments) and not is_simulated:
        with_steps, probes = _missed_steps(moments, ~used & ~is_exact, space, probes, hints.planes)
        used |= with_steps
    elif is_simulated and specification.cells and not as_published:
        # A simulated chance steps with the parameters even where its outcome is unseen.
        used &= varies_in_cells(moments.values(probes[:4]), moments.layout).any(axis=0)

    cells = None
    if as_published:
        if not (used | is_exact).all():
            used |= _variances(moments, probes).any(axis=0) & ~is_exact
    else:
        # Equalities whose noise only multiplies them become constraints too.
        if zeros := _without_noise(specification, used, probes, [*constraints, *exact]):
            exact += [(names[j], each) for j, each in zeros.items()]
            space, probes = specification.parameters.restrict(constraints, exact)
            is_exact[list(zeros)] = True
            used &= moments.varies(probes)
            notes.append(_exact_note(names[list(zeros)]))
        if specification.may_hide_cells and specification.conditioning is None:
            cells, constant = _cells_to_mend(moments, used, space, probes)
            if cells is not None:
                specification = replace(specification, moments=moments.in_cells(cells))
                used &= ~constant
                notes.append(_HIDDEN_CELLS)

    used[list(specification.only_noise)] = True
    used &= ~is_exact
    left_out = names[~used & ~is_exact]
    if not used.any():
        raise InputError(
            f"No moment varies in the sample, so none has a standard error: {listing(left_out)}."
        )
    if len(left_out):
        where = "," if as_published else ", or in their cell,"
        text = (
            f"Moments left out because they do not vary in the sample{where} and so have no "
            f"standard error: {listing(left_out)}."
        )
        notes.append(Note(text, warn=True))
    is_whole = used.sum() + len(specification.exact) == len(used)
    return Screened(specification, used, space, probes, hints, notes, cells is not None, is_whole)


def _variances(moments: Moments, points: Array) -> Array:
    """Give the ordinary variances of the means: (points, moments)."""
    return moments.covariance(VarianceEstimator(Independent(moments.layout))).variance(points)


def _missed_steps(
    moments: Moments,
    constant: Array,
    space: ParameterSpace,
    probes: Array,
    planes: JumpPlanes | None,
) -> tuple[Array, Array]:
    """Try more values for moments that seem constant, as a step is easily missed.

    Gives those that do vary, and the probes with a point added at which each does.
    """
    if not constant.any():
        return constant, probes
    tried = magnitudes(space) if planes is None else space.clip(planes.on_axes(probes[0]))
    tried = tried[:: 1 + len(tried) // _MOST_TRIED]
    tried = tried[space.contains(tried, 1 + np.abs(probes[0]))]
    if not len(tried):
        return np.zeros_like(constant), probes
    varies = constant & moments.varies(np.vstack([probes[:1], tried]))
    if varies.any():
        noisiest = _variances(moments, tried)[:, varies].argmax(axis=0)
        probes = np.vstack([probes, tried[np.unique(noisiest)]])
    return varies, probes


def _without_noise(
    specification: Specification, used: Array, probes: Array, restrictions: Restrictions
) -> dict[int, Constraint]:
    """Make constraints of the equalities that are data times a function of the parameters.

    Their t value has the same size wherever that function is not zero. If that size is always
    rejected, only the function's zeros can pass. Returns the constraints by the moments' places.
    """
    moments = specification.moments
    chosen = used & moments.layout.equality
    if not chosen.any() or used.sum() < 2 or not specification.structure.is_linear:
        return {}
    t = studentise(moments.mean(probes), np.sqrt(_variances(moments, probes)))
    chosen &= is_proportional(t) & (np.abs(t).max(axis=0) > _NEVER_ACCEPTED)
    if not chosen.any() or chosen.sum() == used.sum():
        return {}
    size = probes.shape[1]
    slopes = moments.slopes(probes[:1], np.arange(size), np.ones(size))[0]
    constants = moments.mean(np.zeros((1, size)))[0]
    zeros = {
        j: Constraint(ParameterFunction.linear(slopes[j], constants[j]), True)
        for j in np.flatnonzero(chosen).tolist()
    }
    named = [(moments.layout.names[j], each) for j, each in zeros.items()]
    return zeros if specification.parameters.allows([*restrictions, *named]) else {}


def _exact_note(names: Array) -> Note:
    text = (
        "Moments taken as exact restrictions, since the data only multiply them, as when an event "
        f"is never seen: {listing(names)}. If that event is merely rare, the intervals may be too "
        "short."
    )
    return Note(text, warn=True)


# Discloses the change that `_cells_to_mend` leads to.
_HIDDEN_CELLS = Note(
    "The moments are multiplied by indicators, which are treated as cells, since an outcome is "
    "unseen in one of them (as_published=True takes the moments as written)."
)


def _cells_to_mend(
    moments: Moments, used: Array, space: ParameterSpace, probes: Array
) -> tuple[Layout | None, Array]:
    """Find the cells that indicators made, if a moment that is constant in one could reject.

    Also marks the moments that are constant in their cell. One that always holds does no harm.
    """
    layout = moments.layout
    unmarked = np.zeros_like(used)
    if used.sum() < 2 or (first := moments.values(probes[:1])).all():
        return None, unmarked
    values = np.concatenate([first, moments.values(probes[1:4])])[:, layout.statement]
    cells = hidden_cells(values * used[:, None], layout)
    if cells is None:
        return None, unmarked
    one_each = replace(cells, statement=np.arange(cells.size))
    constant = used & ~varies_in_cells(values, one_each).any(axis=0)

    def violated(points: Array) -> bool:
        return bool(len(points) and (moments.mean(points)[:, constant] > 0).any())

    # The probes may all lie far from the values that fit, so we try every size of value too.
    sizes = magnitudes(space)
    sizes = sizes[space.contains(sizes, 1 + np.abs(probes[0]))]
    could_reject = layout.equality[constant].any() or violated(probes) or violated(sizes)
    return (cells, constant) if could_reject else (None, unmarked)
