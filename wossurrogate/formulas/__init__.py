"""Formulas as users type them: parsed, bounded, differentiated and compiled."""

from ._formula import FUNCTIONS, Formula
from ._graph import Graph, Jet, Node, Term, apply
from ._operations import Interval
from ._program import Program, on_arrays, on_intervals, run_program
