"""Means in an event, and smooth functions of means, by the delta method.

A function ``f(mu, theta)`` of some means of data becomes the mean of a row function,
``f(estimates, theta) + sum over k of df/dmu_k * influence_k``. That has the same estimate and the
same scores as the function, so every method and every covariance serves it as it stands.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...covariance.tails import UNSEEN_IN_GROUP, is_unseen_by_chance
from ...data.cells import Cells
from ...data.partitions import THIN
from ...exceptions import InputError, counted, listing
from ...moments.layout import RowWeights
from ...moments.parameters import Parameters
from ...numerics.base import Array, nonzero
from ...support.notes import Note
from . import algebra
from .program import Program
from .terms import Statement
from .tree import FUNCTIONS, ONE, Given, Node, add, multiply, walk

_STEP = 2.0**-8  # the step of a central difference, in standard errors
_BENT = 0.5  # standard errors by which a function may leave its tangent, two standard errors away


@dataclass(frozen=True)
class _Mean:
    """One mean of data alone, in each cell."""

    estimate: Array  # (cells,)
    influence: Array  # (rows,)
    error: Array  # (cells,): the standard error, if the rows were independent


class Linearised:
    """One statement, rewritten so that its means enter linearly.

    Attributes
    ----------
    statement : Statement
        The new statement.
    columns : dict
        The further columns that it uses.
    defined : ndarray
        For each cell, whether the statement has a value and a standard error there.
    events : list of ndarray
        The rows of each event.
    notes : list of Note
        Warnings of small events, and of functions that are far from linear.
    """

    def __init__(
        self,
        statement: Statement,
        grid: Cells,
        columns: Mapping[str, Array],
        rows: RowWeights,
        parameters: Parameters,
    ) -> None:
        self._original = statement
        self._grid = grid
        self._data = columns
        self._rows = rows
        self._parameters = parameters
        self._text = statement.relation.text
        self._cell = grid.partitions[0].codes
        self.defined = np.ones(len(grid.names), dtype=bool)
        self.columns: dict[str, Array] = {}
        self.events: list[Array] = []
        self.notes: list[Note] = []
        self.statement = replace(statement, node=self._rewritten(statement.node))
        if not self.defined.any():
            raise InputError(
                f"{self._text!r} has no value with a standard error in the sample: the condition "
                "in E[... | condition] holds in fewer than two rows, or a function of the means is "
                "not finite."
            )
        if not self.defined.all():
            cells = listing(np.array(grid.names)[~self.defined])
            text = (
                f"{self._text!r} is left out where an event has fewer than two rows, or where it "
                f"is not finite: {cells}."
            )
            self.notes.append(Note(text, warn=True))

    def _rewritten(self, node: Node) -> Node:
        """Replace each nonlinear function of means, and each mean in an event, by its tangent."""
        if not node.expects or (node.op == "expect" and not node.value.event):
            return node
        if node.op == "expect" or not algebra.is_linear_in_means(node):
            return self._tangent(node)
        return Node(node.op, [self._rewritten(arg) for arg in node.args], node.value, node.text)

    def _tangent(self, node: Node) -> Node:
        """Replace a function of means by the mean of its first-order expansion."""
        if len(self._grid.partitions) > 1:
            raise InputError(
                f"{self._text!r} needs one cell for each row, but the instruments' joint cells "
                "would be too thin. Choose the cells with `cells`."
            )
        means = {each: self._estimate(each) for each in walk([node]) if each.op == "expect"}
        self._check(node, means)
        centre = {each: self._per_cell(mean.estimate) for each, mean in means.items()}
        terms = [_substituted(node, centre)]
        for each, mean in means.items():
            step = _STEP * mean.error
            above, below = (
                _substituted(node, centre | {each: self._per_cell(mean.estimate + move)})
                for move in (step, -step)
            )
            scaled = self._column(mean.influence / nonzero(2 * step)[self._cell])
            slope = (
                Node("number", value=1.0) if node is each else add([above, Node("negate", [below])])
            )
            terms.append(
                multiply([slope, self._column(mean.influence) if node is each else scaled])
            )
        integrand = add(terms)
        if not self.defined.all():  # these rows are in no moment of this statement
            chosen = [self._per_cell(1.0 * self.defined), integrand, Node("number", value=0.0)]
            integrand = Node("call", chosen, FUNCTIONS["where"][0])
        return Node("expect", [integrand, *self._original.instruments.values()], Given(), node.text)

    def _estimate(self, node: Node) -> _Mean:
        """Estimate one E[...] in each cell, within its event if it has one."""
        rows = self._rows
        cell = self._cell
        integrand = node.args[0]
        chosen = integrand.args[0] if node.value.event else ONE
        values, inside = (
            np.broadcast_to(each, rows.size)
            for each in Program([integrand, chosen], [], self._data)()
        )
        if not np.isfinite(values).all():
            raise InputError(
                f"In {self._text!r}, {node.text} is not finite in "
                f"{counted(int((~np.isfinite(values)).sum()), 'row')}. Drop or recode them."
            )
        whole = np.bincount(cell, rows.shares)
        share = np.bincount(cell, rows.shares * inside)
        estimate = np.bincount(cell, rows.shares * values) / nonzero(share)
        influence = inside * (values - estimate[cell]) * (whole / nonzero(share))[cell]
        counts = rows.counts
        error = np.sqrt(np.bincount(cell, (rows.shares * influence) ** 2 / counts)) / whole
        if node.value.event:
            sizes = np.bincount(cell, counts * inside)
            self.defined &= sizes > 1
            self.events.append(inside != 0)
            if ((sizes > 1) & (sizes < THIN)).any():
                where = " in some cells" if len(sizes) > 1 else ""
                text = (
                    f"{node.text} rests on fewer than {THIN} rows{where}, so tests may reject too "
                    "often."
                )
                self.notes.append(Note(text, warn=True))
            elif len(sizes) == 1 and error[0] <= 1e-12 * abs(estimate[0]):
                everywhere = Program([integrand.args[1]], [], self._data)()[0]
                outcome = np.broadcast_to(everywhere, rows.size).astype(float)
                if is_unseen_by_chance(outcome, inside != 0, counts):
                    self.notes.append(Note(f"{UNSEEN_IN_GROUP % node.text}.", warn=True))
        return _Mean(estimate, influence, error)

    def _check(self, node: Node, means: dict[Node, _Mean]) -> None:
        """Find the cells in which the function is not finite, and warn where it bends."""
        count = len(self.defined)
        point = self._parameters.probes(3)[1:2]
        first = np.unique(self._cell, return_index=True)[1]
        conditioning = {name: self._data[name][first] for name in self._original.given}
        names = {each: Node("column", value=f"\0{j}") for j, each in enumerate(means)}
        tree = _substituted(node, names)

        def at(moved: Node | None, errors: float) -> Array:
            values = {
                names[each].value: mean.estimate + (each is moved) * errors * mean.error
                for each, mean in means.items()
            }
            return np.broadcast_to(
                Program([tree], self._parameters.names, conditioning | values)(point)[0], (1, count)
            )[0]

        centre = at(None, 0)
        far = np.array([[at(each, -2), at(each, 2)] for each in means])
        if not node.parameters:
            self.defined &= np.isfinite(centre)
        with np.errstate(invalid="ignore"):
            bend = np.abs(far.mean(axis=1) - centre).max(axis=0)
            error = np.linalg.norm(far[:, 1] - far[:, 0], axis=0) / 4
        if (
            ~(bend <= _BENT * error + 1e-9 * np.abs(centre)) & np.isfinite(centre) & self.defined
        ).any():
            text = (
                f"{node.text} is far from linear within two standard errors of the means, as when "
                "a denominator is near zero, so the delta method is unreliable. Multiply a ratio "
                "out if you can."
            )
            self.notes.append(Note(text, warn=True))

    def _column(self, values: Array) -> Node:
        name = f"\0{id(self)} {len(self.columns)}"  # no user's column has such a name
        self.columns[name] = values
        return Node("column", value=name)

    def _per_cell(self, values: Array) -> Node:
        return (
            Node("number", value=float(values[0]))
            if len(values) == 1
            else self._column(values[self._cell])
        )


def _substituted(root: Node, replacements: Mapping[Node, Node]) -> Node:
    done = dict(replacements)
    for node in walk([root]):
        if node not in done:
            args = [done[arg] for arg in node.args]
            done[node] = Node(node.op, args, node.value, node.text) if node.expects else node
    return done[root]
