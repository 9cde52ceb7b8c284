"""Formulas: text that is read into a graph of known operations, and never given to `eval`.

The grammar and the precedences are Python's. Python's own parser is of no use here: it stops at
200 open brackets, and in Python 3.11 it is not safe in threads. This one is Dijkstra's shunting
yard: an operator waits on a stack until one that binds less tightly follows it.
"""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._arguments import Floats, brief
from ._graph import Graph, Jet, Node, Term, apply, as_jet, chain_rule
from ._program import Program, Rule, on_arrays

MAX_LENGTH = 100_000
MAX_DEPTH = 2_000

_CONSTANTS = {"pi": math.pi, "e": math.e}
_TRUTHS = {"True": 1.0, "False": 0.0}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
#: Each function's operation and number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in ("sqrt", "exp", "log", "erf", *_CIRCULAR)},
    **{arc + name: ("arc" + name, 1) for name in _CIRCULAR for arc in ("a", "arc")},
    **dict.fromkeys(("atan2", "arctan2"), ("arctan2", 2)),
    "abs": ("absolute", 1),
    "where": ("where", 3),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "hypot": ("hypot", None),
}
_BRACKET, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_PREFIXES = {"not": _NOT, "+": _SIGN, "-": _SIGN}
# Each operator's precedence and operation. For > and >= the operands are swapped.
_OPERATORS = {
    "or": (_OR, "maximum"),
    "and": (_AND, "minimum"),
    **dict.fromkeys(("<", ">"), (_COMPARISON, "less")),
    **dict.fromkeys(("<=", ">="), (_COMPARISON, "less_equal")),
    "==": (_COMPARISON, "equal"),
    "!=": (_COMPARISON, "not_equal"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "//": (_PRODUCT, "floor_divide"),
    "%": (_PRODUCT, "remainder"),
    "**": (_POWER, "power"),
}
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?"
# The first alternative that matches names the token's kind.
_TOKEN = re.compile(
    rf"""(?P<integer>0[xX][0-9a-fA-F]+ | 0[oO][0-7]+ | 0[bB][01]+)
    | (?P<number>(?>{_NUMBER})(?![jJ]\b))
    | (?P<unreal>{_NUMBER}[jJ] | '[^']*' | "[^"]*")
    | (?P<python>\w+\.\w+ | \w*\[[^\]]*\]? | (?:if|else|lambda|for|in|is)\b | << | >>)
    | (?P<symbol>(?:and|or|not)\b | \*\* | // | [<>=!]= | [-+*/%<>(),])
    | (?P<call>\w+)\ ?\(
    | (?P<name>\w+)
    | (?P<other>\S)""",
    re.VERBOSE,
)


def coordinate_names(dim: int) -> dict[str, int]:
    """The column that each coordinate name stands for."""
    letters = {letter: column for column, letter in enumerate("xyz"[:dim])} if dim <= 3 else {}
    return letters | {f"x{column}": column for column in range(dim)}


class Formula:
    """A checked formula.

    Attributes
    ----------
    variables : list of Node
        The coordinates, and then the time.
    root : Node or float
    constant : float or None
        Its value, if it has no variables.
    """

    def __init__(self, name: str, text: str, dim: int, timed: bool) -> None:
        self._text = " ".join(text.split())
        try:
            self.variables, self.root, self.program, self._spans = _parsed(self._text, dim, timed)
        except ValueError as error:
            raise ValueError(f"{name} = {brief(self._text)}: {error}") from None
        self.constant = None if isinstance(self.root, Node) else self.root

    @property
    def has_time(self) -> bool:
        return len(self.variables) - 1 in self.program.reads

    def fold(self, variables: Sequence[Any], rule: Rule) -> Any:
        """What `rule(node, operands)` makes of the formula, given what each variable stands for."""
        return self.program.fold(variables, rule)[0]

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        if self.constant is not None:
            return np.full(len(points), self.constant)
        return self.fold([*points.T, times], on_arrays)

    def differentiate(self, coordinates: Sequence[Jet]) -> Jet:
        """The value and the derivatives at time 0, as terms of the coordinates' graph."""
        return as_jet(self.fold([*coordinates, 0.0], chain_rule))

    def summands(self) -> list[tuple[float, Node]]:
        """Factors and terms whose products add up to the formula, less a constant."""
        found: dict[Node, float] = {}
        pending: list[tuple[float, Term]] = [(1.0, self.root)]
        while pending:
            factor, term = pending.pop()
            match term:
                case Node(name="add" | "subtract" as name, operands=(a, b)):
                    pending += [(factor if name == "add" else -factor, b), (factor, a)]
                case Node(name="multiply", operands=(float(a), b) | (b, float(a))):
                    pending.append((factor * a, b))
                case Node(name="divide", operands=(a, float(b))) if b:
                    pending.append((factor / b, a))
                case Node():
                    found[term] = found.get(term, 0.0) + factor
        return [(factor, term) for term, factor in found.items()]

    def quote(self, node: Node) -> str:
        """The text from which one of its operations was read."""
        return self._text[self._spans[node]]


@lru_cache(maxsize=256)
def _parsed(
    text: str, dim: int, timed: bool
) -> tuple[list[Term], Term, Program, dict[Node, slice]]:
    """Nothing changes these afterwards, so the members of a family share them."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"it has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Use a Python function."
        )
    if "^" in text:
        raise ValueError("write powers with **, as in x**2, not with ^.")
    if "#" in text:
        raise ValueError("a formula has no comments. Remove the # and what follows it.")
    variables = Graph(dim + 1).variables
    columns = coordinate_names(dim) | ({"t": dim} if timed else {})
    parser = _Parser({name: variables[column] for name, column in columns.items()})
    root = parser.read(text)
    return variables, root, Program(variables, [root]), parser.spans


class _Operand(NamedTuple):
    term: Term
    start: int
    end: int
    #: Whether it is known to be 0 or 1.
    is_truth: bool = False
    #: For a comparison outside brackets, its right side: a < b < c means a < b and b < c.
    link: Term | None = None


class _Waiting(NamedTuple):
    """An operator, or an open bracket with its function's name and the operands before it."""

    precedence: int
    text: str
    start: int
    n_before: int = 0


class _Parser:
    def __init__(self, variables: dict[str, Term]) -> None:
        self.spans: dict[Node, slice] = {}
        self._names = variables | _CONSTANTS
        self._operands: list[_Operand] = []
        self._waiting: list[_Waiting] = []

    def read(self, text: str) -> Term:
        needs_operand = True
        previous = ""
        for token in _TOKEN.finditer(text):
            _refuse_foreign(token)
            is_trailing_comma = previous == "," and token[0] == ")"
            if needs_operand and not is_trailing_comma:
                needs_operand = self._read_operand(token)
            else:
                needs_operand = self._read_operator(token)
            previous = token[0]
        if needs_operand:
            raise _syntax_error("it ends too early")
        self._reduce(_OR)
        if self._waiting:
            raise _syntax_error("'(' was never closed")
        return self._operands[0].term

    def _read_operand(self, token: re.Match[str]) -> bool:
        """Take a token where an operand is due, and say whether one still is."""
        text = token[0]
        if token.lastgroup in ("integer", "number", "name"):
            self._operands.append(_Operand(self._leaf(token), *token.span()))
            return False
        if text in _PREFIXES:
            self._waiting.append(_Waiting(_PREFIXES[text], text, token.start()))
        elif text.endswith("("):
            name = _known_function(token["call"]) if token["call"] else ""
            self._waiting.append(_Waiting(_BRACKET, name, token.start(), len(self._operands)))
        else:
            raise _syntax_error(f"a value is missing before {text!r}")
        return True

    def _read_operator(self, token: re.Match[str]) -> bool:
        """Take a token that follows an operand, and say whether another operand is due."""
        text = token[0]
        if text in _OPERATORS:
            precedence = _OPERATORS[text][0]
            self._reduce(precedence + 1 if text == "**" else precedence)
            self._waiting.append(_Waiting(precedence, text, token.start()))
            return True
        if text not in (",", ")"):
            raise _syntax_error(f"an operator is missing before {brief(text)}")
        self._reduce(_OR)
        if text == "," and not (self._waiting and self._waiting[-1].text):
            raise _syntax_error("a comma stands outside a function's arguments")
        if not self._waiting:
            raise _syntax_error("unmatched ')'")
        if text == ")":
            self._close(self._waiting.pop(), token.end())
        return text == ","

    def _reduce(self, precedence: int) -> None:
        """Apply the waiting operators that bind at least this tightly."""
        while self._waiting and self._waiting[-1].precedence >= precedence:
            operator = self._waiting.pop()
            right = self._operands.pop()
            if operator.precedence in (_NOT, _SIGN):
                self._operands.append(self._prefixed(operator, right))
            else:
                self._operands.append(self._infixed(operator, self._operands.pop(), right))

    def _prefixed(self, operator: _Waiting, operand: _Operand) -> _Operand:
        span = slice(operator.start, operand.end)
        term = operand.term
        if operator.text == "not":
            term = self._apply("equal", [term, 0.0], span)
        elif operator.text == "-":
            term = self._apply("multiply", [-1.0, term], span)
        return _Operand(term, span.start, span.stop, is_truth=operator.text == "not")

    def _infixed(self, operator: _Waiting, left: _Operand, right: _Operand) -> _Operand:
        span = slice(left.start, right.end)
        name = _OPERATORS[operator.text][1]
        if operator.precedence in (_OR, _AND):
            truths = [
                x.term if x.is_truth else self._apply("not_equal", [x.term, 0.0], span)
                for x in (left, right)
            ]
            return _Operand(self._apply(name, truths, span), span.start, span.stop, is_truth=True)
        if operator.precedence != _COMPARISON:
            return _Operand(self._apply(name, [left.term, right.term], span), span.start, span.stop)
        sides = [left.term if left.link is None else left.link, right.term]
        term = self._apply(name, sides[::-1] if ">" in operator.text else sides, span)
        if left.link is not None:
            term = self._apply("minimum", [left.term, term], span)
        return _Operand(term, span.start, span.stop, is_truth=True, link=right.term)

    def _close(self, bracket: _Waiting, end: int) -> None:
        if not bracket.text:
            inner = self._operands.pop()
            self._operands.append(inner._replace(start=bracket.start, end=end, link=None))
            return
        terms = [operand.term for operand in self._operands[bracket.n_before :]]
        del self._operands[bracket.n_before :]
        name, expected = FUNCTIONS[bracket.text]
        if len(terms) != expected and (expected is not None or len(terms) < 2):
            raise ValueError(
                f"{bracket.text} takes {expected or 'two or more'} argument(s); got {len(terms)}."
            )
        span = slice(bracket.start, end)
        # Any number of arguments go in pairs, as a balanced tree.
        while expected is None and len(terms) > 2:
            terms = [*terms[2:], self._apply(name, terms[:2], span)]
        self._operands.append(_Operand(self._apply(name, terms, span), bracket.start, end))

    def _apply(self, name: str, operands: list[Term], span: slice) -> Term:
        term = apply(name, *operands)
        if not isinstance(term, Node):
            return _finite(term)
        if term.depth > MAX_DEPTH:
            raise ValueError(
                f"it nests or chains over {MAX_DEPTH:,} operations. Use a Python function."
            )
        self.spans.setdefault(term, span)
        return term

    def _leaf(self, token: re.Match[str]) -> Term:
        name = token[0]
        if token.lastgroup != "name":
            return _finite(float(name if token.lastgroup == "number" else Decimal(int(name, 0))))
        if name in self._names:
            return self._names[name]
        if name in _TRUTHS:
            return _TRUTHS[name]
        if name in FUNCTIONS:
            raise ValueError(f"{name} is a function. Call it, as in {name}(x0).")
        names = list(self._names)
        listed = ", ".join(names if len(names) < 12 else [*names[:2], "...", *names[-4:]])
        hint = " Only the boundary and source of a TransientProblem or ExitFunctional have a time."
        raise ValueError(f"unknown name {name!r}. Use {listed}.{hint if name == 't' else ''}")


def _refuse_foreign(token: re.Match[str]) -> None:
    if token.lastgroup == "unreal":
        raise ValueError(f"{brief(token[0])} is not a real number.")
    if token.lastgroup in ("python", "other"):
        raise ValueError(
            f"{brief(token[0])} is not allowed. A formula has numbers, coordinates, arithmetic, "
            "comparisons, and/or/not, and plain calls such as sin(x) or where(x > 0, 1, 2)."
        )


def _known_function(name: str) -> str:
    if name not in FUNCTIONS:
        close = difflib.get_close_matches(name, FUNCTIONS, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"Use {', '.join(sorted(FUNCTIONS))}."
        raise ValueError(f"unknown function {name!r}. {hint}")
    return name


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("a constant in it overflows or is undefined. Keep every part finite.")
    return number


def _syntax_error(cause: str) -> ValueError:
    return ValueError(f"this is not a formula ({cause}). Write it like '2*x + sin(pi*x)'.")
