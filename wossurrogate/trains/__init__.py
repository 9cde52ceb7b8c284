"""Tensor trains of splines: functions of many variables at a cost that is linear in their number.

All of it is private. It knows equations only as coefficients and callables.
"""

from ._alternating import (
    Conditions,
    Shape,
    additive,
    constant_train,
    interpolated,
    polished,
    swept,
)
from ._box import BoxEquation, Side, solve_on_box
from ._network import train_network
from ._train import DEGREE, Axis, Train, TrainOfPoints
