"""Terms of a graph as a list of steps, run by NumPy, on intervals, or inside a compiled walk."""

from __future__ import annotations

import math
from collections import deque, namedtuple
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._arguments import Floats
from .._kernels import inlined, kernel
from ..sampling import circle_point, exp
from ._graph import Node, Term
from ._operations import OPERATIONS, Interval

#: What an operation gives for what its operands gave. A constant operand is a float.
Rule: TypeAlias = Callable[[Node, list[Any]], Any]

# An operation's code is its place in the table. Those up to `where` have vectorised loops.
_CODE: Any = namedtuple("_CODE", OPERATIONS)(*range(len(OPERATIONS)))
# Points are taken this many at a time, so that all the registers stay in cache.
_TILE = 128


def on_arrays(node: Node, operands: list[Any]) -> Floats:
    # Truth values become 0 and 1 at once, so that (x > 0) - (x < 0) is arithmetic.
    return np.asarray(OPERATIONS[node.name].values(*operands), np.float64)


def on_intervals(node: Node, operands: list[Any]) -> Interval:
    intervals = (x if isinstance(x, Interval) else Interval(x, x) for x in operands)
    return OPERATIONS[node.name].bounds(*intervals)


class Program:
    """The steps from some nodes to some terms. Each step writes one register.

    The first registers hold the inputs, and the next ones constants.

    Attributes
    ----------
    reads : list of int
        The indices of the inputs that it uses.
    cost : float
        The operations that `run_program` takes for one point, each about a nanosecond.
    """

    def __init__(self, inputs: Sequence[Term], outputs: Sequence[Term]) -> None:
        terms = _needed(inputs, outputs)
        self.reads = [index for index, term in enumerate(inputs) if term in terms]
        self._constants = [term for term in terms if not isinstance(term, Node)]
        register = {term: i for i, term in enumerate([*inputs, *self._constants])}
        n_fixed = self._n_registers = len(register)
        nodes = sorted((x for x in terms if x not in register), key=lambda node: node.index)
        last_user = {operand: node for node in nodes for operand in node.operands}
        last_user |= dict.fromkeys(outputs)
        free: list[int] = []
        self._steps: list[tuple[Node, int, list[int]]] = []
        for node in nodes:
            register[node] = free.pop() if free else self._n_registers
            self._n_registers = max(self._n_registers, register[node] + 1)
            self._steps.append((node, register[node], [register[x] for x in node.operands]))
            spent = {register[x] for x in node.operands if last_user[x] is node}
            free += [index for index in spent if index >= n_fixed]
        self._outputs = [register[term] for term in outputs]
        self.cost = sum(map(_cost, nodes))

    def fold(self, inputs: Sequence[Any], rule: Rule) -> list[Any]:
        """What the rule makes of each output, given what each input stands for."""
        registers = self._registers(inputs)
        # The branch that `where` discards may be undefined; the caller checks the result.
        with np.errstate(all="ignore"):
            deque(self._run(registers, rule), maxlen=0)
        return [registers[index] for index in self._outputs]

    def trace(self, inputs: Sequence[Any], rule: Rule) -> Iterator[tuple[Node, Any]]:
        """Each step's node and result in turn."""
        return self._run(self._registers(inputs), rule)

    def __call__(self, variables: Floats) -> Floats:
        """A row for each output, from a row for each input."""
        rows = np.empty((len(self._outputs), variables.shape[1]))
        for row, values in zip(rows, self.fold(list(variables), on_arrays), strict=True):
            row[:] = values
        return rows

    @cached_property
    def code(self) -> Floats:
        """The program as `run_program` takes it."""
        steps = [
            [getattr(_CODE, node.name), result, *np.resize(operands, 3)]
            for node, result, operands in self._steps
        ]
        sizes = [self._n_registers, len(self._constants), len(self._outputs)]
        return np.concatenate([sizes, self._constants, self._outputs, np.ravel(steps)])

    def _registers(self, inputs: Sequence[Any]) -> list[Any]:
        registers = [*inputs, *self._constants]
        return registers + [None] * (self._n_registers - len(registers))

    def _run(self, registers: list[Any], rule: Rule) -> Iterator[tuple[Node, Any]]:
        for node, result, operands in self._steps:
            registers[result] = rule(node, [registers[index] for index in operands])
            yield node, registers[result]


def _needed(inputs: Sequence[Term], outputs: Sequence[Term]) -> dict[Any, None]:
    """The outputs and all that they depend on, back to the inputs, as an ordered set."""
    needed: dict[Any, None] = {}
    ends = set(inputs)
    pending = list(outputs)
    while pending:
        term = pending.pop()
        if term not in needed and isinstance(term, Node) and term not in ends:
            pending += term.operands
        needed[term] = None
    return needed


def _cost(node: Node) -> float:
    code = getattr(_CODE, node.name)
    if code <= _CODE.divide:
        return 0.5
    return 3.0 if code <= _CODE.where else 20.0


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
            if code[at] <= _CODE.sqrt:
                _arithmetic(int(code[at]), y, a, b, width)
            else:
                _function(int(code[at]), y, a, b, c, width)
        for k in range(n_outputs):
            y = registers[int(code[3 + n_constants + k])]
            for i in range(width):
                out[k, np.uint64(start + i)] = y[i]
    return out


@inlined
def _arithmetic(code: int, y: Floats, a: Floats, b: Floats, n: int) -> None:
    if code == _CODE.add:
        for i in range(n):
            y[i] = a[i] + b[i]
    elif code == _CODE.subtract:
        for i in range(n):
            y[i] = a[i] - b[i]
    elif code == _CODE.multiply:
        for i in range(n):
            y[i] = a[i] * b[i]
    elif code == _CODE.divide:
        for i in range(n):
            y[i] = a[i] / b[i]
    else:
        for i in range(n):
            y[i] = math.sqrt(a[i])


@inlined
def _function(code: int, y: Floats, a: Floats, b: Floats, c: Floats, n: int) -> None:
    if code == _CODE.exp:
        for i in range(n):
            y[i] = exp(a[i]) if a[i] < 709.0 else a[i] * np.inf
    elif code <= _CODE.cos:
        shift = 0.5 if code == _CODE.sin else 0.75
        for i in range(n):
            turns = a[i] * (0.5 / math.pi) + shift
            y[i] = circle_point(turns - np.floor(turns))[1]
    elif code == _CODE.less:
        for i in range(n):
            y[i] = 1.0 if a[i] < b[i] else 0.0
    elif code == _CODE.where:
        for i in range(n):
            y[i] = b[i] if a[i] != 0.0 else c[i]
    else:
        for i in range(n):
            y[i] = _binary(code, a[i], b[i]) if code <= _CODE.arctan2 else _unary(code, a[i])


@inlined
def _binary(code: int, a: float, b: float) -> float:
    if code == _CODE.less_equal:
        return np.float64(a <= b)
    if code == _CODE.equal:
        return np.float64(a == b)
    if code == _CODE.not_equal:
        return np.float64(a != b)
    if code == _CODE.minimum:
        return min(a, b)
    if code == _CODE.maximum:
        return max(a, b)
    if code == _CODE.floor_divide:
        return a // b
    if code == _CODE.remainder:
        return a % b
    if code == _CODE.power:
        return a**b
    if code == _CODE.hypot:
        return math.hypot(a, b)
    return math.atan2(a, b)


@inlined
def _unary(code: int, a: float) -> float:
    if code == _CODE.absolute:
        return abs(a)
    if code == _CODE.log:
        return math.log(a)
    if code == _CODE.erf:
        return math.erf(a)
    if code == _CODE.tan:
        return math.tan(a)
    if code == _CODE.sinh:
        return math.sinh(a)
    if code == _CODE.cosh:
        return math.cosh(a)
    if code == _CODE.tanh:
        return math.tanh(a)
    if code == _CODE.arcsin:
        return math.asin(a)
    if code == _CODE.arccos:
        return math.acos(a)
    if code == _CODE.arctan:
        return math.atan(a)
    if code == _CODE.arcsinh:
        return math.asinh(a)
    if code == _CODE.arccosh:
        return math.acosh(a)
    return math.atanh(a)
