"""Formulas as users type them: parsed, bounded, differentiated and compiled."""

from ._derivatives import Graph, Jet, Term, apply, differentiate
from ._formula import Formula, coordinate_names
from ._intervals import Interval
from ._program import Program, run_program
