"""Fits a tanh model in rounds, and compiles a model: the parts that problems and rows share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from .._arguments import Floats
from ..networks import ReluNetwork
from ._deadline import Deadline
from ._fit import History
from ._labels import Labels, Predictor, root_mean_square
from ._smooth import Descent, Model, Pool, TanhModel, predictor
from ._validation import Score

_STEPS_PER_ROUND = 16
_ROWS_PER_PARAMETER = 3.5
_FEWEST_ROWS = 600
# Multiplications a second in the normal matrix, and the rest of a step as so many more rows.
_SPEED = 2.5e10
_OVERHEAD_ROWS = 1200
# Nominal seconds between rounds, to find the errors and add rows.
_ROUND_SECONDS = 0.06
# A fit ends when this many rounds have together gained less than this share.
_PATIENCE = 6
_LEAST_GAIN = 0.05
#: As a share of u's range: the error below which more fitting is not worth its time.
FINE_ENOUGH = 6e-6
_FINEST_TOLERANCE = 3e-7
# Beyond these sizes a network takes more than about 20 µs a point.
_MOST_NONZERO = 50_000
_WIDEST = 4096


class SmoothFit(ABC):
    """Keeps the best of the models that it is shown. Subclasses supply the data."""

    def __init__(self, pool: Pool, most_steps: int | None, verbose: int) -> None:
        self._pool = pool
        self._most_steps = most_steps or math.inf
        self._verbose = verbose
        self.history = History()
        self.score = Score(math.inf, math.inf)

    @property
    @abstractmethod
    def rows(self) -> Labels:
        """The training rows, which may grow at the end."""

    @abstractmethod
    def _score(self, predict: Predictor) -> tuple[Score, float]:
        """The score, and the mean squared error against the validation labels."""

    def _refine(self, model: TanhModel, deadline: Deadline) -> TanhModel:
        """Between rounds, add to the rows or to the model."""
        return model

    def _consider(self, model: Model, n_steps: int) -> Score:
        predict = predictor(model)
        score, validation_loss = self._score(predict)
        training_loss = float(np.square(root_mean_square(self.rows.errors(predict))))
        self.history.note(n_steps, training_loss, validation_loss)
        if score.loss <= self.score.loss or not hasattr(self, "_best"):
            self._keep(model, score)
        return score

    def _keep(self, model: Model, score: Score) -> None:
        self.score = score
        self._best = model.network()
        self._best_predictor = predictor(model)

    def _descend(
        self, model: TanhModel, seconds: float, goals: tuple[float, float], deadline: Deadline
    ) -> TanhModel:
        """Rounds of steps, for these nominal seconds or until the sup-error is down to a goal.

        The goal moves from the first value to the second as the seconds pass.
        """
        from tqdm.auto import tqdm

        descent = Descent()
        losses = list[float]()
        spent = 0.0
        shown = "{l_bar}{bar}| {elapsed}{postfix}"
        with tqdm(total=1.0, desc="fitting", bar_format=shown, disable=not self._verbose) as bar:
            while spent < seconds and (left := self._most_steps - self.history.n_steps) > 0:
                size = len(model.parameters)
                errors = self.rows.errors(predictor(model))
                n_rows = max(int(_ROWS_PER_PARAMETER * size), _FEWEST_ROWS)
                rows = self._pool.draw(self.rows, errors, n_rows)
                n_steps = descent.run(model, rows, int(min(_STEPS_PER_ROUND, left)), deadline)
                spent += (n_steps + 2) * (len(rows.values) + _OVERHEAD_ROWS) * size**2 / _SPEED
                spent += _ROUND_SECONDS
                grown = self._refine(model, deadline)
                losses.append((score := self._consider(model, n_steps)).loss)
                bar.set_postfix(error=f"{self.score.sup:.2g}", refresh=False)
                bar.update(min(spent / seconds, 1) - bar.n)
                before = min(losses[:-_PATIENCE], default=math.inf)
                has_stalled = min(losses) > (1 - _LEAST_GAIN) * before
                goal = np.interp(spent, (0, seconds), goals)
                if has_stalled or max(score.sup, 2 * score.rms) <= goal or not deadline.left():
                    break
                model = grown
        return model

    def _compiled(self, points: Floats, span: float, target: float | None) -> ReluNetwork:
        """The best model, to a tolerance that adds little to its error on the points' region."""
        tolerance = max(min(self.score.sup / 4, 1.5 * self.score.rms), _FINEST_TOLERANCE * span)
        needed = math.inf if target is None else max(target, self.score.sup) / 6
        tolerance = max(min(tolerance, needed), 1e-300)
        while True:
            network = self._best.compile(points, tolerance)
            is_small = network.n_nonzero <= _MOST_NONZERO and network.width <= _WIDEST
            if is_small or 3 * tolerance > min(needed, max(self.score.sup, 1e-5 * span)):
                return network
            tolerance *= 3
