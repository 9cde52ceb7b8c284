"""Evaluates terms of a `Graph`: by NumPy to full precision, or inside a compiled walk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import Floats
from .._kernels import inlined, kernel
from ..sampling import circle_point, exp
from ._derivatives import ERF, Graph, Node, Term

# An operation's code is its place here. Those before `np.power` have vectorised loops.
_OPERATIONS = (
    np.add, np.subtract, np.multiply, np.divide, np.sqrt, np.exp, np.sin, np.cos, np.less, np.where,
    np.power, np.log, np.abs, np.hypot, np.tan, np.sinh, np.cosh, np.tanh, np.arcsin, np.arccos,
    np.arctan, np.arctan2, np.arcsinh, np.arccosh, np.arctanh, ERF, np.floor_divide, np.less_equal,
    np.not_equal,
)  # fmt: skip
_FIRST_SCALAR = _OPERATIONS.index(np.power)
# Points are taken this many at a time, so that all the registers stay in cache.
_TILE = 128


class Program:
    """Some terms of a graph, as steps that each write one register.

    The first registers hold the graph's variables, and the next ones constants.

    Attributes
    ----------
    cost : float
        The operations that `run_program` takes for one point, each about a nanosecond.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Term]) -> None:
        needed = dict.fromkeys(outputs)
        nodes = []
        for node in reversed(graph.nodes.values()):
            if node in needed:
                nodes.append((node, [each for each in node.operands if each not in needed]))
                needed |= dict.fromkeys(node.operands)
        self._constants = [term for term in needed if not isinstance(term, Node)]
        register = {term: i for i, term in enumerate([*graph.variables, *self._constants])}
        self._n_registers = len(register)
        free = list[int]()
        self._steps: list[tuple[Any, int, list[int]]] = []
        for node, last_uses in reversed(nodes):
            register[node] = free.pop() if free else self._n_registers
            self._n_registers = max(self._n_registers, register[node] + 1)
            self._steps.append(
                (node.function, register[node], [register[a] for a in node.operands])
            )
            free += {register[a] for a in last_uses if isinstance(a, Node) and a.operands}
        self._outputs = [register[term] for term in outputs]
        codes = [_OPERATIONS.index(step[0]) for step in self._steps]
        self.cost = sum(
            0.5 if code < 4 else 3.0 if code < _FIRST_SCALAR else 20.0 for code in codes
        )

    def __call__(self, variables: Floats) -> Floats:
        """A row for each output, from a row for each variable."""
        values: list[Any] = [*variables, *self._constants]
        values += [None] * (self._n_registers - len(values))
        # The branch that `where` discards may be undefined; the caller checks the result.
        with np.errstate(all="ignore"):
            for function, result, operands in self._steps:
                values[result] = np.asarray(function(*[values[a] for a in operands]), np.float64)
        rows = np.empty((len(self._outputs), variables.shape[1]))
        for row, register in zip(rows, self._outputs, strict=True):
            row[:] = values[register]
        return rows

    @cached_property
    def code(self) -> Floats:
        """The program as `run_program` takes it."""
        steps = [
            [_OPERATIONS.index(function), result, *(3 * operands)[:3]]
            for function, result, operands in self._steps
        ]
        sizes = [self._n_registers, len(self._constants), len(self._outputs)]
        return np.concatenate([sizes, self._constants, self._outputs, np.ravel(steps)])


@kernel
def run_program(code: Floats, variables: Floats, n: int) -> Floats:
    """The outputs for the first n columns. Sines and cosines are good to about 1e-12."""
    n_constants = int(code[1])
    n_outputs = int(code[2])
    n_variables = len(variables)
    registers = np.empty((int(code[0]), _TILE + 8))
    out = np.empty((n_outputs, n))
    for k in range(n_constants):
        for i in range(min(n, _TILE)):
            registers[n_variables + k, i] = code[3 + k]
    for start in range(0, n, _TILE):
        width = min(_TILE, n - start)
        for k in range(n_variables):
            for i in range(width):
                registers[k, i] = variables[k, np.uint64(start + i)]
        for at in range(3 + n_constants + n_outputs, len(code), 5):
            y = registers[int(code[at + 1])]
            a = registers[int(code[at + 2])]
            b = registers[int(code[at + 3])]
            c = registers[int(code[at + 4])]
            _operate(int(code[at]), y, a, b, c, width)
        for k in range(n_outputs):
            y = registers[int(code[3 + n_constants + k])]
            for i in range(width):
                out[k, np.uint64(start + i)] = y[i]
    return out


@inlined
def _operate(code: int, y: Floats, a: Floats, b: Floats, c: Floats, n: int) -> None:
    if code == 0:
        for i in range(n):
            y[i] = a[i] + b[i]
    elif code == 1:
        for i in range(n):
            y[i] = a[i] - b[i]
    elif code == 2:
        for i in range(n):
            y[i] = a[i] * b[i]
    elif code == 3:
        for i in range(n):
            y[i] = a[i] / b[i]
    elif code == 4:
        for i in range(n):
            y[i] = math.sqrt(a[i])
    elif code == 5:
        for i in range(n):
            y[i] = exp(a[i]) if a[i] < 709.0 else a[i] * np.inf
    elif code < 8:
        shift = 0.5 if code == 6 else 0.75
        for i in range(n):
            turns = a[i] * (0.5 / math.pi) + shift
            y[i] = circle_point(turns - np.floor(turns))[1]
    elif code == 8:
        for i in range(n):
            y[i] = 1.0 if a[i] < b[i] else 0.0
    elif code == 9:
        for i in range(n):
            y[i] = b[i] if a[i] != 0.0 else c[i]
    else:
        for i in range(n):
            y[i] = _scalar(code - _FIRST_SCALAR, a[i], b[i])


@inlined
def _scalar(code: int, a: float, b: float) -> float:
    match code:
        case 0:
            return a**b
        case 1:
            return math.log(a)
        case 2:
            return abs(a)
        case 3:
            return math.hypot(a, b)
        case 4:
            return math.tan(a)
        case 5:
            return math.sinh(a)
        case 6:
            return math.cosh(a)
        case 7:
            return math.tanh(a)
        case 8:
            return math.asin(a)
        case 9:
            return math.acos(a)
        case 10:
            return math.atan(a)
        case 11:
            return math.atan2(a, b)
        case 12:
            return math.asinh(a)
        case 13:
            return math.acosh(a)
        case 14:
            return math.atanh(a)
        case 15:
            return math.erf(a)
        case 16:
            return a // b
        case 17:
            return 1.0 if a <= b else 0.0
    return 1.0 if a != b else 0.0
