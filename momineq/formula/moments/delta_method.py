"""A formula over estimates, as moments on stand-in rows that have the delta method's covariance.

The formula is evaluated at the estimates, and a hair to either side along each column of their
covariance's root. Those differences become the noise of the rows.
"""

from typing import Any

import numpy as np

from ...data.estimates import Estimates
from ...exceptions import InputError, listing, suggest
from ...moments.base import Moments, Specification, VarianceEstimator
from ...moments.dependence import Independent
from ...moments.estimates import covariance_root, stand_in_rows
from ...moments.layout import Layout, RowWeights
from ...moments.parameters import Parameters
from ...numerics.base import Array
from ...support.notes import Note
from . import algebra
from .parser import Parser, Scope
from .program import Program, Stacked
from .terms import Statement, Terms, as_constraint, require_used, structure_of
from .tree import add

_TINY = 2.0**-8  # the step of a central difference, in standard errors
_BENT = 0.5  # standard errors by which a moment may leave its tangent, two standard errors away


def compile_on_estimates(formula: str, estimates: Estimates, bounds: Any) -> Specification:
    """Compile a moment formula that has no E[...], and whose names are the estimates' labels."""
    parameters = Parameters.from_bounds(bounds)
    known = [*estimates.labels, *parameters.names]

    def explain(name: str) -> str:
        return suggest(name, known) or f" The labels are {listing(estimates.labels, 12)}."

    scope = Scope(parameters.names, estimates.labels, has_data=True, explain=explain, noun="label")
    statements = [
        Statement(each, each.node, {}, frozenset())
        for each in Parser(formula, scope, "formula").statements()
    ]
    nodes = [each.node for each in statements]
    whole = add(nodes)
    if whole.expects:
        raise InputError("A formula over estimates has no E[...]: write their labels alone.")
    if not whole.columns:
        raise InputError("The formula uses no estimate. Write, say, 'before <= effect <= after'.")
    require_used(parameters, whole)
    labels = sorted(whole.columns, key=estimates.labels.index)
    values, cov = estimates.take(labels)
    root = covariance_root(cov)
    moves = np.hstack([0 * values[:, None], root, -root])

    def columns(distance: float) -> dict[str, Array]:
        return dict(zip(labels, values[:, None] + distance * moves, strict=True))

    relations = np.array([each.relation.symbol for each in statements], dtype=object)
    size = moves.shape[1]
    layout = Layout.plain(
        [each.relation.text for each in statements], relations == "==", RowWeights(size)
    )
    terms = Terms(parameters, columns(_TINY), statements, _at_the_estimates, size, _linearised)
    moments = terms.moments(layout, [algebra.separate(node) for node in nodes])[0]
    further = Stacked(Program(nodes, parameters.names, columns(2.0)), (len(nodes), size), size)
    point = parameters.probes(3)[1:2]
    return Specification(
        parameters,
        moments,
        structure_of(statements, parameters.names),
        relations,
        exact={
            j: as_constraint(moments, j, node, parameters)
            for j, node in enumerate(nodes)
            if not any(cov[k, k] for k, label in enumerate(labels) if label in node.columns)
        },
        notes=_bends(moments, further(point)[0], point),
    )


def _at_the_estimates(_: Array) -> str:
    return "at the estimates, or beside them"


def _linearised(values: Array) -> Array:
    """Turn values at the centre and either side of it into rows with the same mean and slopes."""
    ahead, behind = np.split(values[..., 1:], 2, axis=-1)
    return stand_in_rows(values[..., 0], (ahead - behind) / (2 * _TINY), centre_row=True)


def _bends(moments: Moments, further: Array, point: Array) -> list[Note]:
    """Warn of moments that leave their tangent within two standard errors of the estimates."""
    rows = moments.values(point)[0]
    layout = moments.layout
    tangent = rows[:, :1] + (rows - rows[:, :1]) * 2 * np.sqrt(2) / rows.shape[1]
    errors = np.sqrt(moments.covariance(VarianceEstimator(Independent(layout))).variance(point)[0])
    room = _BENT * errors + 1e-9 * np.abs(rows).max(axis=1)
    bent = ~(np.abs(further - tangent).max(axis=1) <= room)
    text = (
        "The delta method is unreliable for moments that are far from linear within two standard "
        f"errors of the estimates: {listing(layout.names[bent])}. Write a maximum or an absolute "
        "value as separate inequalities where you can."
    )
    return [Note(text, warn=True)] if bent.any() else []
