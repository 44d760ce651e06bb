"""Hypotheses, constraints and expressions: text about the parameters alone."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..data.frames import as_frame
from ..exceptions import InputError, listing, suggest
from ..moments.function import as_numbers
from ..numerics.base import Array
from ..numerics.space import Constraint, ParameterFunction
from ..report.hypothesis_test import SPECIFICATION
from ..support import checks
from .derived import Derived
from .moments.algebra import affine_parts, is_affine
from .moments.parser import Parser, Scope
from .moments.program import Program, Stacked
from .moments.tree import Node, walk


@dataclass(frozen=True)
class Hypothesis:
    """Constraints to test. If they say ``subject == value`` and no more, those are given too."""

    constraints: list[Constraint]
    text: str
    key: str  # equal for equal hypotheses
    subject: str | None = None
    value: float = 0.0

    @classmethod
    def nothing(cls) -> Hypothesis:
        """State the hypothesis of the specification test."""
        return cls([], SPECIFICATION, "")


class ParameterText:
    """Reads text in terms of a model's parameters."""

    def __init__(
        self,
        names: Sequence[str],
        functions: Mapping[str, Callable[..., Any]] | None = None,
        unestimated: Mapping[str, str] | None = None,
        uncombined: str = "",
    ) -> None:
        self._uncombined = uncombined  # why no expression may use two parameters, if none may
        self.names = list(names)
        self.unestimated = unestimated or {}  # the terms that have no coefficient, and why
        self.derived: dict[str, Derived] = {}
        self._scope = Scope(self.names, functions=dict(functions or {}))

    def target(self, text: object) -> ParameterFunction:
        """Read a parameter's name, a derived function's name, or else an expression."""
        if isinstance(text, str) and text in self.names:
            return ParameterFunction.coordinate(self.names.index(text), len(self.names))
        if isinstance(text, str) and text in self.derived:
            return self._compile(self._scope.definitions[text])
        return self._scalar(self._parser(text, "parameter expression").expression(), str(text))

    def with_derived(
        self, functions: Mapping[str, Callable[[Array], Any]], estimate: Callable[[], Any]
    ) -> ParameterText:
        """Also read these names, for one fit, whose `estimate` gives the parameters' units."""
        other = copy.copy(self)
        inputs = [Node("parameter", (), name, name) for name in self.names]
        other.derived = {name: Derived(name, each, estimate) for name, each in functions.items()}
        nodes = {name: Node("call", inputs, each, name) for name, each in other.derived.items()}
        other._scope = replace(self._scope, definitions=nodes)
        return other

    def constraints(self, texts: object) -> list[tuple[str, Constraint]]:
        """Read the model's `constraints` argument, keeping the text of each."""
        texts = [texts] if isinstance(texts, str) else () if texts is None else texts
        if isinstance(texts, Mapping) or not np.iterable(texts):
            raise InputError("constraints must be a list of text, such as ['b <= t'].")
        return [(text, each) for text in texts for each in self._relations(text, "constraint")]

    def hypothesis(self, hypothesis: object) -> Hypothesis:
        """Read text, or a dict of values."""
        if isinstance(hypothesis, str):
            first, *others = self._parser(hypothesis, "hypothesis").restrictions()
            read = Hypothesis(
                self._relations(hypothesis, "hypothesis"), " ".join(hypothesis.split()), hypothesis
            )
            if others or first.symbol != "==" or first.right.op != "number":
                return read
            subject = first.left.value if first.left.op == "parameter" else first.left.text
            return replace(read, subject=subject, value=first.right.value)
        if not hasattr(hypothesis, "items") or not len(pairs := list(hypothesis.items())):
            raise InputError(
                "A hypothesis is text, such as 'x = 0', or a dict of parameter "
                f"values, such as {{'x': 0}}, not {hypothesis!r}."
            )
        refuse_unestimated([name for name, _ in pairs], self.unestimated)
        for name, value in pairs:
            if not self._is_name(name) and not _is_expression(name):
                raise InputError(
                    f"The hypothesis names {name!r}, which is not a parameter."
                    f"{suggest(name, self.names)} The parameters are {self.names}."
                )
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(
                    f"The hypothesis must give {name!r} a finite number, not {value!r}."
                )
        values = {name: float(value) for name, value in pairs}
        return Hypothesis(
            [self.target(name).equals(value) for name, value in values.items()],
            ", ".join(f"{name} = {value:.15g}" for name, value in values.items()),
            repr(values),
            *(next(iter(values.items())) if len(values) == 1 else (None, 0.0)),
        )

    def _is_name(self, name: object) -> bool:
        return name in self.names or name in self.derived

    def some_of(self, points: Any) -> list[str]:
        """Give a table's columns, if they are not just the parameters, but some or expressions."""
        if not (isinstance(points, Mapping) or hasattr(points, "columns")):
            return []
        columns = list(as_frame(points).columns)
        is_known = all(self._is_name(each) or _is_expression(each) for each in columns)
        return columns if is_known and set(columns) != set(self.names) else []

    def point(self, theta: Any) -> Array:
        """Read one value for every parameter, by name or in order."""
        if hasattr(theta, "items") and not hasattr(theta, "columns"):
            return self.points({name: [value] for name, value in theta.items()}, "theta")[0]
        is_table = hasattr(theta, "columns") or len(checks.shape(theta)) > 1
        points = self.points(theta if is_table else np.atleast_2d(theta), "theta")
        if len(points) != 1:
            raise InputError(
                f"theta must be one value for each of {self.names}, not {len(points)} sets."
            )
        return points[0]

    def points(self, points: Any, what: str = "points", names: list[str] | None = None) -> Array:
        """Read a table with a column for each parameter or of `names`, or an array in order."""
        names = names or self.names
        if isinstance(points, Mapping) or hasattr(points, "columns"):
            frame = as_frame(points)
            if unknown := [name for name in frame.columns if name not in names]:
                raise InputError(
                    f"{what} names {unknown[0]!r}, which is not a parameter."
                    f"{suggest(unknown[0], names)} The parameters are {names}."
                )
            if absent := [name for name in names if name not in frame.columns]:
                raise InputError(
                    f"{what} needs a value for every parameter, but lacks {listing(absent)}. "
                    "To test only some, use test()."
                )
            points = frame[names] if names else np.zeros((1, 0))
        values = as_numbers(points, what)
        values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
        if values.ndim != 2 or values.shape[1] != len(names):
            raise InputError(
                f"{what} must have a value for each of {names}, not shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"{what} has a missing or infinite value for "
                f"{names[np.isfinite(values).all(axis=0).argmin()]!r}."
            )
        return values

    def _parser(self, text: object, what: str) -> Parser:
        if self.unestimated and isinstance(text, str):
            rest = text
            for name in sorted([*self.names, *self.unestimated], key=len, reverse=True):
                rest, count = re.subn(rf"(?<![\w.]){re.escape(name)}(?![\w.])", " ", rest)
                if count:
                    refuse_unestimated([name], self.unestimated)
        return Parser(text, self._scope, what)

    def _relations(self, text: object, what: str) -> list[Constraint]:
        constraints = []
        for relation in self._parser(text, what).restrictions():
            sides = sorted([relation.left, relation.right], key=lambda side: side.op == "number")
            if relation.symbol == "==" and sides[1].op == "number":
                constraints.append(self._scalar(sides[0], relation.text).equals(sides[1].value))
            else:
                constraints.append(
                    Constraint(self._scalar(relation.node, relation.text), relation.symbol == "==")
                )
        return constraints

    def _scalar(self, node: Node, text: str) -> ParameterFunction:
        if any(each.op == "text" for each in walk([node])):
            raise InputError(f"{text!r} contains text in quotes. Put a name in backquotes.")
        scalar = self._compile(node)
        if scalar.slope is not None and not np.isfinite([scalar.constant, *scalar.slope]).all():
            raise InputError(f"{text!r} is not finite.")
        if self._uncombined and scalar.uses.sum() > 1:
            raise InputError(self._uncombined)
        if not scalar.uses.any():
            raise InputError(f"{text!r} does not depend on any parameter.")
        return scalar

    def _compile(self, node: Node) -> ParameterFunction:
        function = Stacked(Program([node], self.names, {}), ())
        if is_affine(node):
            constant, slope = affine_parts(function, len(self.names))
            return ParameterFunction.linear(slope, float(constant))
        ratio = None
        if node.op == "divide" and node.args[1].parameters:
            ratio = self._compile(node.args[0]), self._compile(node.args[1])
        uses = np.array([name in node.parameters for name in self.names])
        is_rough = partial(_calls_a_step_function, node) if self.derived else bool
        return ParameterFunction(uses, function=function, ratio=ratio, is_rough=is_rough)


def _is_expression(text: object) -> bool:
    return isinstance(text, str) and bool(re.search(r"[-+*/^(]", text))


def _calls_a_step_function(node: Node) -> bool:
    if isinstance(node.value, Derived):
        return node.value.steps
    return any(map(_calls_a_step_function, node.args))


def why_absorbed(names: Iterable[str]) -> dict[str, str]:
    """Explain, for each of some terms, that the fixed effects absorb it."""
    return {
        name: (
            f"The fixed effects absorb {name!r}, so it has no coefficient. To estimate one, leave "
            "out the factor that absorbs it."
        )
        for name in names
    }


def refuse_unestimated(asked: Iterable[object], reasons: Mapping[str, str]) -> None:
    """Refuse a question about a term that has no coefficient, with the reason."""
    for name in asked:
        if isinstance(name, str) and name in reasons:
            raise InputError(reasons[name])
