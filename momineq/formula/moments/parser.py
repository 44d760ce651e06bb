"""The parser of moment formulas, hypotheses and constraints. Nothing here is passed to `eval`."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...exceptions import InputError, counted, suggest
from ...support.notes import Note
from .program import Program
from .tree import COMPARISONS, FUNCTIONS, Given, Node, instrument_key, multiply

MAX_LENGTH = 100_000  # the most characters in a formula
MAX_NESTING = 50  # the most levels of brackets, signs and powers
_MAX_DEPTH = 200  # of the tree, once definitions are filled in

# Matches one token, and names its kind.
_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\#[^\n]*|\\\n)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<quoted>`[^`\n]+`)
      | (?P<text>"[^"\n]*"|'[^'\n]*')
      | (?P<symbol>\*\*|<=|>=|==|!=|[-+*/^<>=()\[\],|;\n])""",
    re.VERBOSE,
)
# Names that users may try, with the functions to suggest for them.
_SHORT = {"min": "minimum", "max": "maximum"}
# Advice for each character that is not allowed.
_HINTS = {
    ".": "Attributes are not allowed: write log(x), not np.log(x), and put a name that contains a "
    "dot in backquotes.",
    "&": "For 'and', multiply the conditions: (a > 0) * (b > 0).",
    "≤": "Write <=.",
    "≥": "Write >=.",
    "−": "Write the minus sign as a hyphen.",
    "`": "The backquote is not closed.",
    '"': "The quote is not closed.",
    "'": "The quote is not closed.",
}


class Token(NamedTuple):
    """A piece of the text, and where it stands."""

    kind: str
    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class Relation:
    """``left <= right``, ``>=`` or ``==``."""

    left: Node
    symbol: str
    right: Node

    @property
    def text(self) -> str:
        """The relation as written."""
        return f"{self.left.text} {self.symbol} {self.right.text}"

    @property
    def node(self) -> Node:
        """The expression that is at most zero, or zero."""
        high, low = (self.right, self.left) if self.symbol == ">=" else (self.left, self.right)
        return Node("add", [high, Node("negate", [low])])


@dataclass
class Scope:
    """What names may mean."""

    parameters: Collection[str]
    columns: Collection[str] = ()
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    definitions: dict[str, Node] = field(default_factory=dict)
    has_data: bool = False
    explain: Callable[[str], str] = str  # a further hint for an unknown name
    noun: str = "column"  # what messages call one

    def meanings(self, name: str) -> list[str]:
        """List the kinds of thing that have this name."""
        kinds = {
            "parameter": self.parameters,
            "column": self.columns,
            "definition": self.definitions,
        }
        return [kind for kind, names in kinds.items() if name in names]


def _spaced(name: str) -> str:
    """Write a pattern for a term such as ``I(x ** 2)``, with any spaces around its symbols."""
    pieces = re.findall(r"\w+(?:[ .]+\w+)*|\*\*|\S", name) if "(" in name else [name]
    return " *".join(map(re.escape, pieces))


class Parser:
    """Recursive descent over one text. `what` names the text in error messages."""

    def __init__(self, text: object, scope: Scope, what: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"The {what} must be text, not {type(text).__name__}.")
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"The {what} has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
            )
        self._text = text
        self._scope = scope
        self._what = what
        self._tokens = self._split()
        self._at = 0
        self._nesting = 0
        self.notes: list[Note] = []  # on text that has two readings

    def statements(self) -> list[Relation]:
        """Read a moment formula, adding its definitions to the scope."""
        relations: list[Relation] = []
        while self._skip_separators():
            if self._next.kind in ("name", "quoted") and self._tokens[self._at + 1].text == "=":
                self._definition()
            else:
                relations += self._chain()
            if self._next.kind != "end" and self._next.text not in (";", "\n"):
                self._unexpected()
        return relations

    def restrictions(self) -> list[Relation]:
        """Read relations separated by commas, in which ``=`` means ``==``."""
        relations: list[Relation] = []
        while self._skip_separators(","):
            relations += self._chain(loose=True)
            if self._next.kind != "end" and self._next.text not in (",", ";", "\n"):
                self._unexpected()
        if not relations:
            raise InputError(f"The {self._what} is empty. Write a relation, such as 'x = 0'.")
        return relations

    def expression(self) -> Node:
        """Read one expression."""
        node = self._sum()
        if self._next.kind != "end":
            self._unexpected()
        return node

    def _split(self) -> list[Token]:
        # Names such as C(g)[T.b] and x:w, which a regression gives, need no backquotes.
        scope = self._scope
        known = [*scope.parameters, *(scope.columns if scope.noun == "label" else ())]
        odd = [name for name in known if not name.isidentifier() and name[:1].isalpha()]
        odd.sort(key=len, reverse=True)
        whole = re.compile("(?:" + "|".join(map(_spaced, odd)) + r")(?!\w)") if odd else None
        squeezed = {"".join(name.split()): name for name in odd}
        tokens = []
        at = 0
        depth = 0
        while at < len(self._text):
            match = (whole and whole.match(self._text, at)) or _TOKEN.match(self._text, at)
            if match is None:
                symbol = self._text[at]
                self._fail(
                    f"{symbol!r} is not allowed. {_HINTS.get(symbol, '')}".strip(),
                    Token("symbol", symbol, at, at + 1),
                )
            kind = match.lastgroup or "name"
            piece = match.group()
            if match.re is whole and piece not in known:
                piece = squeezed["".join(piece.split())]
            depth += (piece in ("(", "[")) - (piece in (")", "]"))
            if kind != "space" and not (piece == "\n" and depth > 0):
                tokens.append(Token(kind, piece, at, match.end()))
            at = match.end()
        return tokens + [Token("end", "", at, at)] * 2

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *symbols: str) -> str:
        """Consume the next token if it is one of these symbols, and return it."""
        if self._next.kind == "symbol" and self._next.text in symbols:
            self._at += 1
            return self._tokens[self._at - 1].text
        return ""

    def _skip_separators(self, *more: str) -> bool:
        while self._take(";", "\n", *more):
            pass
        return self._next.kind != "end"

    def _fail(self, message: str, token: Token) -> NoReturn:
        start = self._text.rfind("\n", 0, token.start) + 1
        start = max(start, token.start - 60)
        line = self._text[start : token.start + 60].split("\n")[0].replace("\t", " ")
        indent = min(len(line) - len(line.lstrip()), token.start - start)
        pointer = " " * (token.start - start - indent) + "^" * min(max(len(token.text), 1), 60)
        raise InputError(f"In the {self._what}: {message}\n    {line[indent:]}\n    {pointer}")

    def _unexpected(self, wanted: str = "") -> NoReturn:
        token = self._next
        seen = "the end of the statement" if token.text in ("", "\n") else repr(token.text)
        hint = " Write == to compare." if token.text == "=" else ""
        if token.kind in ("name", "number") or token.text == "(":
            hint = " Write * to multiply, and put a name with spaces in backquotes."
        self._fail(
            f"expected {wanted}, but found {seen}.{hint}"
            if wanted
            else f"{seen} is not expected here.{hint}",
            token,
        )

    def _node(self, op: str, args: list[Node], first: Token, value: Any = None) -> Node:
        stop = self._tokens[self._at - 1].stop
        text = " ".join(
            re.sub(
                r"#[^\n'\"`]*\n", " ", self._text[first.start : min(stop, first.start + 400)]
            ).split()
        )
        node = Node(op, args, value, text)
        if node.depth > _MAX_DEPTH:
            self._fail(
                f"with its definitions, the expression is more than {_MAX_DEPTH} operations deep.",
                first,
            )
        if op != "compare" and any(arg.op == "text" for arg in args):
            self._fail(
                "text in quotes can only be compared with a column. For the name of a "
                "column, use backquotes.",
                first,
            )
        if args and op not in ("expect", "compare") and all(arg.op == "number" for arg in args):
            number = float(Program([node], [], {})()[0])
            if not np.isfinite(number):
                self._fail(f"{text} is not a finite number.", first)
            return Node("number", value=number, text=text)
        return node

    def _definition(self) -> None:
        token = self._next
        name = token.text.strip("`")
        if taken := self._scope.meanings(name):
            self._fail(
                f"{name!r} is already a {taken[0]}, so it cannot be defined. Choose another "
                "name, or write == for an equality.",
                token,
            )
        self._at += 2
        self._scope.definitions[name] = self._comparison()

    def _chain(self, loose: bool = False) -> list[Relation]:
        relations: list[Relation] = []
        left = self._side()
        while True:
            token = self._next
            symbol = self._take("<=", ">=", "==", *(["="] if loose else []))
            if token.text in ("<", ">", "!="):
                self._fail(f"{token.text} is not a relation here. Use <=, >= or ==.", token)
            if not symbol:
                return relations or self._unexpected("<=, >= or ==")
            right = self._side()
            relations.append(Relation(left, "==" if symbol == "=" else symbol, right))
            left = right

    def _side(self) -> Node:
        first = self._next
        node = self._sum()
        if node.op == "text":
            self._fail("text in quotes cannot be one side of a relation.", first)
        return node

    def _comparison(self) -> Node:
        first = self._next
        left = self._sum()
        parts = []
        while symbol := self._take(*COMPARISONS):
            right = self._sum()
            parts.append(self._node("compare", [left, right], first, symbol))
            left = right
        if len(parts) > 1:  # a chain such as a < b < c holds where all its parts do
            return self._node("multiply", parts, first)
        return parts[0] if parts else left

    def _sum(self) -> Node:
        first = self._next
        terms = [self._product()]
        while symbol := self._take("+", "-"):
            sign = self._tokens[self._at - 1]
            term = self._product()
            terms.append(term if symbol == "+" else self._node("negate", [term], sign))
        return terms[0] if len(terms) == 1 else self._node("add", terms, first)

    def _product(self) -> Node:
        first = self._next
        factors = [self._signed()]
        divisors: list[Node] = []
        while symbol := self._take("*", "/"):
            (factors if symbol == "*" else divisors).append(self._signed())
        node = factors[0] if len(factors) == 1 else self._node("multiply", factors, first)
        for divisor in divisors:
            node = self._node("divide", [node, divisor], first)
        return node

    def _signed(self) -> Node:
        first = self._next
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            self._fail(f"it is nested more than {MAX_NESTING} levels deep.", first)
        if symbol := self._take("-", "+"):
            node = self._signed()
            node = node if symbol == "+" else self._node("negate", [node], first)
        else:
            node = self._atom()
            if self._take("**", "^"):
                node = self._node("power", [node, self._signed()], first)
        self._nesting -= 1
        return node

    def _atom(self) -> Node:
        token = self._next
        if self._take("("):
            inner = self._comparison()
            self._close(")")
            return Node(inner.op, inner.args, inner.value, f"({inner.text})")
        if token.kind in ("symbol", "end"):
            self._unexpected("a number, a name or '('")
        self._at += 1
        if token.kind == "number":
            if not np.isfinite(float(token.text)):
                self._fail(f"{token.text[:20]} is not a finite number.", token)
            return self._node("number", [], token, float(token.text))
        if token.kind == "text":
            return self._node("text", [], token, token.text[1:-1])
        if token.text == "E" and self._take("["):
            return self._expectation(token)
        if token.kind == "name" and self._take("("):
            return self._call(token)
        return self._name(token)

    def _close(self, symbol: str) -> None:
        if not self._take(symbol):
            self._unexpected(repr(symbol))

    def _list(self) -> list[Node]:
        items = [self._comparison()]
        while self._take(","):
            items.append(self._comparison())
        return items

    def _expectation(self, first: Token) -> Node:
        """Read the rest of ``E[integrand | conditions]``.

        A condition is an event if it is a comparison that is written out, and the integrand has no
        parameter. Any other condition is an instrument.
        """
        if not self._scope.has_data:
            self._fail("E[...] cannot be used: only the parameters may appear here.", first)
        integrand = self._comparison()
        events = list[Node]()
        instruments = list[Node]()
        labels = set()
        while self._take("," if events or instruments else "|"):
            start = self._at
            as_labels = "C" not in self._scope.functions and self._take_call("C")
            condition = self._comparison()
            if as_labels:
                self._close(")")
                labels.add(instrument_key(condition))
            if condition.parameters or not condition.columns:
                self._fail(
                    f"the instrument {condition.text!r} must use columns, and no parameter.", first
                )
            compares = _is_comparison(condition) and not as_labels
            named = self._at == start + 1
            if compares and not named and not integrand.parameters:
                events.append(condition)
                continue
            instruments.append(condition)
            if compares:
                self.notes.append(_two_readings(condition.text, named))
        self._close("]")
        if any(arg.expects for arg in (integrand, *events, *instruments)):
            self._fail("E[...] cannot stand inside another E[...].", first)
        if events:
            chosen = [multiply(events), integrand, Node("number", value=0.0)]
            integrand = Node("call", chosen, FUNCTIONS["where"][0], integrand.text)
        reading = Given(bool(events), frozenset(labels))
        return self._node("expect", [integrand, *instruments], first, reading)

    def _take_call(self, name: str) -> bool:
        """Consume ``name(`` if that comes next."""
        is_call = self._next.text == name and self._tokens[self._at + 1].text == "("
        if is_call:
            self._at += 2
        return is_call

    def _call(self, token: Token) -> Node:
        name = token.text
        scope = self._scope
        if name not in scope.functions and name not in FUNCTIONS:
            hint = suggest(_SHORT.get(name, name), [*FUNCTIONS, *scope.functions])
            if name == "E":
                hint = " Write E[...], with square brackets."
            elif name == "C":
                hint = " C(...) may only stand after the bar of E[... | ...]."
            elif scope.meanings(name):
                hint = " Write * to multiply."
            self._fail(
                f"{name!r} is not a known function.{hint} The functions are "
                f"{', '.join([*FUNCTIONS, *scope.functions])}; `functions` adds more.",
                token,
            )
        args = self._list()
        self._close(")")
        if name in scope.functions:
            return self._node("call", args, token, scope.functions[name])
        function, least, most = FUNCTIONS[name]
        if not least <= len(args) <= most:
            count = ("at least " if most > least else "") + counted(least, "argument")
            self._fail(f"{name} takes {count}, not {len(args)}.", token)
        if name == "isna" and (args[0].parameters or args[0].expects):
            self._fail("isna takes columns alone.", token)
        return self._node("call", args, token, function)

    def _name(self, token: Token) -> Node:
        name = token.text.strip("`")
        scope = self._scope
        kinds = scope.meanings(name) + (["function"] if name in scope.functions else [])
        if len(kinds) > 1:
            self._fail(
                f"{name!r} is both a {kinds[0]} and a {kinds[1]}. Rename one of them.", token
            )
        if kinds == ["function"] or (not kinds and name in FUNCTIONS):
            self._fail(f"{name!r} is a function: write {name}(...).", token)
        if not kinds:
            hint = suggest(name, [*scope.parameters, *scope.columns, *scope.definitions])
            self._fail(
                f"{name!r} is not a {scope.noun}, a definition or a parameter (a key of `bounds`)."
                f"{scope.explain(name) or hint}"
                if scope.has_data
                else f"{name!r} is not a parameter.{hint} "
                f"The parameters are {list(scope.parameters)}.",
                token,
            )
        if kinds == ["definition"]:
            known = scope.definitions[name]
            return Node(known.op, known.args, known.value, token.text)
        return self._node(kinds[0], [], token, name)


def _is_comparison(node: Node) -> bool:
    """Say whether a node is a comparison, or a product of them."""
    return node.op == "compare" or (node.op == "multiply" and all(map(_is_comparison, node.args)))


def _two_readings(text: str, named: bool) -> Note:
    why = "the mean holds a parameter"
    event = f"multiply the expression by ({text}) instead"
    if named:
        why = "it is a defined name"
        event = "write the comparison itself after the bar"
    warning = (
        f"After the bar, {text} is taken as an instrument, since {why}: the statement must hold "
        f"both where it is true and where it is false. If that is meant, write C({text}). For just "
        f"the rows where it is true, {event}."
    )
    return Note(warning, warn=True)
