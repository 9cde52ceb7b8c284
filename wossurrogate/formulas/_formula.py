"""Formulas: text checked against a whitelist and run on arrays, never by `eval`."""

from __future__ import annotations

import ast
import difflib
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._arguments import Floats, brief
from ._intervals import Interval

MAX_LENGTH = 100_000
MAX_DEPTH = 2_000
_TIME = -1
# Python's parser stops at 200 open brackets, so deeper text is parsed in pieces of this many.
_BRACKETS_IN_A_PIECE = 50
_BRACKET = re.compile(r"(?:\b(?!(?:and|or|not)\b)[a-zA-Z]\w* ?)?\(|\)")


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in (2, 3, 4):  # Far quicker than pow.
        return reduce(np.multiply, [base] * int(exponent))
    return np.power(base, exponent)


def _fold(operation: Any, *operands: Any) -> Any:
    return reduce(operation, operands)


def _chain(comparisons: list[Any], *operands: Any) -> Any:
    links = zip(comparisons, operands, operands[1:], strict=False)
    return reduce(np.logical_and, [compare(left, right) for compare, left, right in links])


_CONSTANTS = {"pi": math.pi, "e": math.e}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# Each function with its number of arguments; None is two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in ("abs", "sqrt", "exp", "log", *_CIRCULAR)},
    **{arc + name: (getattr(np, "arc" + name), 1) for name in _CIRCULAR for arc in ("a", "arc")},
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    "erf": (_erf, 1),
    "where": (np.where, 3),
    "min": (partial(_fold, np.minimum), None),
    "max": (partial(_fold, np.maximum), None),
    "hypot": (partial(_fold, np.hypot), None),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: _power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: partial(_fold, np.logical_and),
    ast.Or: partial(_fold, np.logical_or),
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


class _Variable(NamedTuple):
    column: int


class _Operation(NamedTuple):
    function: Callable[..., Any]
    n_operands: int

    def apply(self, stack: list[Any]) -> None:
        result = self.function(*stack[-self.n_operands :])
        if not isinstance(result, Interval):
            # Truth values become 0 and 1 at once, so that (x > 0) - (x < 0) is arithmetic.
            result = np.asarray(result, dtype=np.float64)
        stack[-self.n_operands :] = [result]


def coordinate_names(dim: int) -> dict[str, int]:
    """The column that each coordinate name stands for."""
    letters = {letter: column for column, letter in enumerate("xyz"[:dim])} if dim <= 3 else {}
    return letters | {f"x{column}": column for column in range(dim)}


class Formula:
    """A checked formula.

    Attributes
    ----------
    tree : ast.expr
        Its syntax tree.
    constant : float or None
        Its value, if it has no variables.
    columns : list of int
        The coordinates that it reads. The time is -1.
    size : int
        Its number of numbers, variables and operations.
    """

    def __init__(self, name: str, text: str, dim: int, timed: bool) -> None:
        self._name = name
        self._text = " ".join(text.split())
        self._variables = coordinate_names(dim) | ({"t": _TIME} if timed else {})
        self._piece_of: dict[ast.AST, str] = {}
        self.tree = self._parse()
        self._program = self._to_postfix()
        last = self._program[-1]
        self.constant = last if isinstance(last, float) else None
        self.columns = sorted({v.column for v in self._program if isinstance(v, _Variable)})
        self.size = len(self._program)

    @property
    def has_time(self) -> bool:
        return _TIME in self.columns

    def __call__(self, points: Floats, times: Floats | None = None) -> Floats:
        stack: list[Any] = []
        # The branch that `where` discards may be undefined; the caller checks the result.
        with np.errstate(all="ignore"):
            for item in self._program:
                if isinstance(item, _Operation):
                    item.apply(stack)
                elif isinstance(item, _Variable):
                    stack.append(times if item.column == _TIME else points[:, item.column])
                else:
                    stack.append(item)
        return stack[0] if self.constant is None else np.full(len(points), self.constant)

    def terms(self, variables: Sequence[Any]) -> Iterator[Any]:
        """The result of each operation that is not a sum, since only those make narrow features.

        `variables` are the coordinates and then the time, as arrays or as `Interval`s.
        """
        stack: list[Any] = []
        for item in self._program:
            if isinstance(item, _Operation):
                with np.errstate(all="ignore"):
                    item.apply(stack)
                if item.function not in (np.add, np.subtract, np.positive, np.negative):
                    yield stack[-1]
            else:
                stack.append(variables[item.column] if isinstance(item, _Variable) else item)

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"{self._name} = {brief(self._text)}: {reason}") from None

    def _parse(self) -> ast.expr:
        if len(self._text) > MAX_LENGTH:
            self._refuse(
                f"it has {len(self._text):,} characters and the limit is {MAX_LENGTH:,}. "
                "Use a Python function."
            )
        if "^" in self._text:
            self._refuse("write powers with **, as in x**2, not with ^.")
        if "#" in self._text:
            self._refuse("a formula has no comments. Remove the # and what follows it.")
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._parse_in_pieces()
        except (RecursionError, MemoryError):
            self._refuse_depth()
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", error)
            self._refuse(f"this is not a formula ({cause}). Write it like '2*x + sin(pi*x)'.")

    def _parse_in_pieces(self) -> ast.expr:
        """A deep call or bracket is parsed first, and stands in its parent's text as "#index"."""
        trees: dict[str, ast.expr] = {}
        texts = [""]
        depth = 0
        done = 0
        for bracket in _BRACKET.finditer(self._text):
            closes = bracket[0] == ")"
            depth += not closes
            if depth > 0 and depth % _BRACKETS_IN_A_PIECE == 0:
                cut = bracket.end() if closes else bracket.start()
                texts[-1] += self._text[done:cut]
                done = cut
                if closes:
                    key = f"#{len(trees)}"
                    trees[key] = self._parse_piece(texts.pop(), trees)
                    texts[-1] += f"({key!r})"
                else:
                    texts.append("")
            depth -= closes
        return self._parse_piece(texts[-1] + self._text[done:], trees)

    def _parse_piece(self, text: str, trees: dict[str, ast.expr]) -> ast.expr:
        def grafted(node: Any) -> Any:
            if isinstance(node, list):
                return [grafted(item) for item in node]
            return trees.get(str(node.value), node) if isinstance(node, ast.Constant) else node

        root = ast.parse(text, mode="eval")
        for node in list(ast.walk(root)):
            self._piece_of[node] = text
            for field, child in ast.iter_fields(node):
                setattr(node, field, grafted(child))
        return root.body

    def _refuse_depth(self) -> NoReturn:
        self._refuse(f"it nests or chains over {MAX_DEPTH:,} operations. Use a Python function.")

    def _to_postfix(self) -> list[Any]:
        """Numbers, variables and operations in the order to run them, with constants folded."""
        program: list[Any] = []
        pending: list[tuple[Any, int]] = [(self.tree, 0)]
        while pending:
            item, depth = pending.pop()
            if depth > MAX_DEPTH:
                self._refuse_depth()
            if isinstance(item, ast.Constant | ast.Name):
                program.append(self._leaf(item))
            elif isinstance(item, ast.AST):
                function, operands = self._operation(item)
                pending.append((_Operation(function, len(operands)), depth))
                pending.extend((operand, depth + 1) for operand in reversed(operands))
            elif all(isinstance(operand, float) for operand in program[-item.n_operands :]):
                with np.errstate(all="ignore"):
                    item.apply(program)
                program[-1] = self._finite(program[-1])
            else:
                program.append(item)
        return program

    def _finite(self, number: Any) -> float:
        if not abs(number) <= np.finfo(np.float64).max.item():
            self._refuse("a constant in it overflows or is undefined. Keep every part finite.")
        return float(number)

    def _leaf(self, node: ast.Constant | ast.Name) -> float | _Variable:
        if isinstance(node, ast.Constant):
            if not isinstance(node.value, int | float):
                self._refuse(f"{brief(node.value)} is not a real number.")
            return self._finite(node.value)
        if node.id in self._variables:
            return _Variable(self._variables[node.id])
        if node.id in _CONSTANTS:
            return _CONSTANTS[node.id]
        if node.id in _FUNCTIONS:
            self._refuse(f"{node.id} is a function. Call it, as in {node.id}(x0).")
        names = [*self._variables, *_CONSTANTS]
        listed = ", ".join(names if len(names) < 12 else [*names[:2], "...", *names[-4:]])
        hint = " Only the boundary and source of an ExitFunctional have a time."
        self._refuse(f"unknown name {node.id!r}. Use {listed}.{hint if node.id == 't' else ''}")

    def _operation(self, node: ast.AST) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [operand]
            case ast.BoolOp(op, values):
                return _OPERATORS[type(op)], values
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                return partial(_chain, [_OPERATORS[type(op)] for op in ops]), [left, *others]
            case ast.Call(ast.Name(name), arguments, []):
                return self._function(name, len(arguments)), arguments
        piece = ast.get_source_segment(self._piece_of[node], node)
        self._refuse(
            f"{brief(piece)} is not allowed. A formula has numbers, coordinates, arithmetic, "
            "comparisons, and/or/not, and plain calls such as sin(x) or where(x > 0, 1, 2)."
        )

    def _function(self, name: str, n_arguments: int) -> Callable[..., Any]:
        if name not in _FUNCTIONS:
            close = difflib.get_close_matches(name, _FUNCTIONS, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"Use {', '.join(sorted(_FUNCTIONS))}."
            self._refuse(f"unknown function {name!r}. {hint}")
        function, expected = _FUNCTIONS[name]
        if n_arguments != expected and (expected is not None or n_arguments < 2):
            self._refuse(
                f"{name} takes {expected or 'two or more'} argument(s); got {n_arguments}."
            )
        return function
