"""`method="compile"` on a problem: the simplest smooth model that fits, as a ReLU network.

A quadratic and a sum of ridge functions either solve a problem outright or not at all, which is
soon known. Otherwise a small tanh network is fitted.
"""

from __future__ import annotations

import numpy as np

from .._arguments import Floats
from ..networks import ReluNetwork
from ._deadline import Deadline
from ._directions import Directions
from ._faces import Quadric, faces_of
from ._fit import Fit
from ._hyperparameters import TARGET_MARGIN, Hyperparameters
from ._label_plan import plan_for_compiling
from ._labeller import Labeller
from ._labels import Labels, Predictor, joined
from ._points import LOW_DIMENSION, deep_points, layer_points
from ._scaling import Scaling
from ._search import inner_peaks, search_boundary
from ._smooth import (
    MOST_QUADRATIC_COLUMNS,
    Descent,
    Equation,
    Model,
    Pool,
    QuadraticModel,
    RidgeModel,
    Rows,
    TanhModel,
    predictor,
)
from ._smooth_fit import FINE_ENOUGH, SmoothFit
from ._training_set import TrainingSet
from ._validation import Score, Validation

# The tanh model's parameters and nominal seconds: in 1-d, 2-d and 3-d, above, and for a family.
_SIZES = ((100, 1.0), (450, 7.0), (520, 10.0), (400, 8.0), (700, 25.0))
_MOST_PARAMETERS = 2600
_MOST_STAGES = 5
# Shares of the labels: for the first models, and added in each round where the error is largest.
_FIRST_SHARE = 0.05
_REFINED_SHARE = 0.012
_N_REFINEMENTS = 20
_FULL_STEPS = 250
_EXTREME_ROWS = 500
# Above 3-d no other model comes near these shares of u's range. A simple model that is within the
# first is kept at once, and within the second after its last pass.
_EXACT_ENOUGH = (1e-4, 2e-3)
# A ridge model first finds its directions with the lower degree, on most of the domain.
_DEGREES = (20, 48, 48)
_PROMISING = 0.1
_EQUATION_ROWS = 400
_CHECKED_ROWS = 1000
_BOUNDARY_TRIES = 10_000
# A point at which the error stands out by this factor becomes an input of the tanh model.
_OUTSTANDING = 12
_MOST_CENTRES = 8
_ROUNDS_PER_CENTRE = 2


def compiling_effort(settings: Hyperparameters) -> float:
    return min((settings.max_iter or _FULL_STEPS) / _FULL_STEPS, 1.0)


class Compilation(SmoothFit):
    """`is_exact` tells, after `run`, whether one of the simple models solves the problem."""

    def __init__(
        self,
        labeller: Labeller,
        directions: Directions,
        settings: Hyperparameters,
        deadline: Deadline,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(Pool(rng), settings.max_iter, settings.verbose)
        self._labeller = labeller
        self._directions = directions
        self._settings = settings
        self._deadline = deadline
        self._rng = rng
        self._effort = compiling_effort(settings)
        self._plan = plan = plan_for_compiling(labeller, self._effort, settings)
        self._walks = plan.n_walks
        self._n_rounds = 0
        self.validation = Validation(labeller, *plan, deadline.part(0.06), rng)
        self._set = TrainingSet(labeller, rng, faces_of(labeller, rng))
        self._set.follows_ridges = False  # The first ridge model's degree is too low for the ends.
        self._n_left = plan.n_interior - len(self.validation.interior.values)
        target = settings.target_error
        self._goal = FINE_ENOUGH * labeller.span if target is None else 0.6 * TARGET_MARGIN * target
        self._centres: list[Floats] = []
        self.is_exact = False
        self._solution: tuple[Predictor, float] | None = None

    @property
    def rows(self) -> Labels:
        return self._set.rows

    def run(self) -> Fit:
        # A user's own count of samples is labelled in full, whichever model takes it.
        n_first = self._n_left if self._settings.n_samples else _FIRST_SHARE * self._n_left
        self._extend(
            int(n_first) + 2, self._plan.n_boundary, 0.3 if self._settings.n_samples else 0.05
        )
        self._fit_quadratic()
        if not self.is_exact and self._labeller.dim > LOW_DIMENSION:
            self._fit_ridges()
        shortfall = None if self.is_exact else self._fit_tanh()
        network = self._network()
        n_samples = self._set.n_interior + len(self.validation.interior.values)
        return Fit(network, "compile", self.history, n_samples, shortfall, self._solution)

    def _network(self) -> ReluNetwork:
        """In many dimensions, a search may find corners beyond the range that was compiled."""
        known = joined(self.rows, self.validation.interior, self.validation.boundary)
        points = known.points
        target = self._settings.target_error

        def gaps(labels: Labels) -> Floats:
            return np.abs(network(labels.points) - self._best_predictor(labels.points))

        for n_tries in (_BOUNDARY_TRIES // 2,) * 3 * (self._labeller.dim > LOW_DIMENSION):
            network = self._compiled(points, self._labeller.span, target)
            starts = self.validation.boundary
            found = search_boundary(gaps, self._labeller, starts, n_tries, self._rng)
            if gaps(found).max(initial=0) <= 5 * gaps(self.validation.interior).max():
                return network
            points = np.vstack([points, found.points])
        return self._compiled(points, self._labeller.span, target)

    def _extend(self, n_interior: int, n_boundary: int, time: float) -> None:
        n_interior = min(n_interior, self._n_left)
        self._set.extend(n_interior, n_boundary, self._walks, self._deadline.part(time))
        self._n_left -= n_interior

    def _score(self, predict: Predictor) -> tuple[Score, float]:
        return self.validation.score(predict, self.rows), self.validation.mean_square(predict)

    def _units(self) -> Scaling:
        return Scaling.of(self.rows.points, self.rows.values, linear=False)

    def _equation(self, n: int) -> Equation | None:
        labeller = self._labeller
        problem = self._labeller.members[0].problem
        rng = self._rng
        if labeller.family is not None or not Equation.holds_for(problem):
            return None
        spread = [labeller.interior(f, n // 2, rng) for f in (deep_points, layer_points)]
        if self._set.follows_ridges and len(labeller.ridges):
            # Without rows at its very ends, a series of high degree ripples there.
            far = labeller.far_along(rng.choice(labeller.ridges, n // 2), rng)
            ends, admitted = labeller.moved_inside(far)
            spread.append(ends[admitted])
        return Equation(problem, np.vstack([*spread, inner_peaks(labeller)]))

    def _fit_quadratic(self) -> None:
        if self.rows.points.shape[1] <= MOST_QUADRATIC_COLUMNS:
            model = QuadraticModel(self._units())
            equation = self._equation(_EQUATION_ROWS // 8)
            self._judge(model, self._solve(model, equation, 3, len(self.rows.values)))

    def _fit_ridges(self) -> None:
        ridges = self._directions.ridges
        curved = [f for f in self._set.faces if len(f.signs)]
        n_terms = len(ridges) + len(curved)
        if not 0 < ridges.size + n_terms * _DEGREES[-1] <= _MOST_PARAMETERS:
            return
        # A row costs two points for each dimension.
        n_rows = int(np.clip(30_000 / self._labeller.dim, _EQUATION_ROWS, 2000))
        n_bulk = len(self.rows.values)
        for count, degree in enumerate(_DEGREES, 1):
            self._set.follows_ridges = count > 1
            equation = self._equation(n_rows)
            sample = np.vstack([self.rows.points, *([] if equation is None else [equation.points])])
            model = RidgeModel(self._units(), ridges, curved, degree, sample)
            n_steps = self._solve(model, equation, 15, n_bulk)
            ridges = model.directions
            if not self.validation.explains(predictor(model), _PROMISING * self._units().size):
                return
            self._add_extremes(ridges)
            self._judge(model, n_steps, is_last=count == len(_DEGREES))
            if self.is_exact or not self._deadline.left():
                return

    def _solve(self, model: Model, equation: Equation | None, most_steps: int, n_bulk: int) -> int:
        """Fit a nearly linear model: to exact labels and the equation, or else to all labels.

        Of the first `n_bulk` rows, a sample is enough.
        """
        descent = Descent(damping=1e-11, stalled=0.1)
        n_steps = 0
        rows = self.rows
        n = 3 * len(model.parameters) + 500
        time = self._deadline.part(0.2)
        if equation is not None:
            bulk = self._rng.permutation(np.flatnonzero(~self._set.is_interior[:n_bulk]))[:n]
            exact = rows.take(np.append(bulk, np.arange(n_bulk, len(rows.values))))
            factors = np.full(len(exact.values), len(exact.values) ** -0.5)
            return descent.run(model, Rows(*exact[:2], factors), most_steps, time, equation)
        pool = Pool(self._rng)
        for _ in range(3):
            drawn = pool.draw(rows, rows.errors(predictor(model)), n)
            n_steps += descent.run(model, drawn, most_steps // 3, time)
        return n_steps

    def _judge(self, model: Model, n_steps: int, is_last: bool = False) -> None:
        """Noisy labels cannot show that a model is exact, but the boundary and the equation can."""
        predict = predictor(model)
        score = self._consider(model, n_steps)
        tolerance = max(self._goal, 1e-14 * np.abs(self.rows.values).max())
        if self._labeller.dim > LOW_DIMENSION and self._settings.target_error is None:
            tolerance = max(tolerance, _EXACT_ENOUGH[is_last] * self._labeller.span)
        if not self.validation.explains(predict, tolerance):
            return
        if (equation := self._equation(_CHECKED_ROWS)) is None:
            self.is_exact = max(self.validation.searched_score(predict)) <= tolerance
            return
        bound = np.abs(equation.residuals(predict)).max() + self._boundary_error(predict)
        if bound <= tolerance:
            self.is_exact = True
            self._solution = (predict, float(bound))
            self._keep(model, Score(bound, min(score.rms, bound, self._goal)))

    def _boundary_error(self, predict: Predictor) -> float:
        def sizes(labels: Labels) -> Floats:
            return np.abs(labels.errors(predict))

        starts = joined(self.rows.take(~self._set.is_interior), self.validation.boundary)
        found = search_boundary(sizes, self._labeller, starts, _BOUNDARY_TRIES, self._rng)
        return float(sizes(found).max())

    def _add_extremes(self, directions: Floats) -> None:
        """Boundary points far along each direction, which fix the ends of its ridge function."""
        if len(directions):
            far = self._labeller.far_along(directions.repeat(_EXTREME_ROWS, axis=0), self._rng)
            self._set.add(Labels.none(far.shape[1]), self._labeller.on_boundary(far).known())

    def _fit_tanh(self) -> str | None:
        """With a target, in stages that each double the model. Returns why it was missed."""
        labeller = self._labeller
        target = self._settings.target_error
        deadline = self._deadline
        size, seconds = _SIZES[-1 if labeller.family else min(labeller.dim, 4) - 1]
        self._n_refined = int(_REFINED_SHARE * self._plan.n_interior)
        subspace = self._directions.subspace
        faces = [*self._set.faces, *self._around_peaks()]
        is_projected = len(subspace) + len(faces) > 0 and len(subspace) < 0.7 * subspace.shape[1]
        is_projected &= labeller.dim > LOW_DIMENSION
        self._set.follows_ridges = True
        n_boundary = self._plan.n_boundary // 2 if len(labeller.ridges) else 0
        self._extend(self._n_left - _N_REFINEMENTS * self._n_refined, n_boundary, 0.25)
        size = int(min(size * max(self._effort, 0.25), 20 + self._set.n_interior / 2))
        model = TanhModel.of_size(
            size,
            self._units(),
            subspace if is_projected else None,
            faces,
            self.rows.points,
            self._rng,
        )
        errors: list[float] = []
        while True:
            goals = self._goal, self._goal * (1 if target else 4)
            model = self._descend(model, seconds, goals, deadline)
            errors.append(max(self.score.sup, 2 * self.score.rms))
            if target is None or errors[-1] <= TARGET_MARGIN * target:
                return None
            if obstacle := self._obstacle(errors, target):
                return f"the sup-error on validation points is {errors[-1]:.3g}, and {obstacle}"
            self._extend_to_target()
            size = min(int(1.5 * size), _MOST_PARAMETERS)
            seconds = 2.5 * seconds
            model = model.grown(size=size)

    def _obstacle(self, errors: list[float], target: float) -> str | None:
        if self._deadline.share_used() > 0.8:
            return "max_time is used up"
        if self.history.n_steps >= self._most_steps:
            return "max_iter is used up"
        if len(errors) >= 2 and errors[-1] > 0.85 * errors[-2]:
            return "it has stopped falling"
        if errors[-1] > target * 4 ** (_MOST_STAGES - len(errors)):
            return "it falls too slowly to get there"
        return None

    def _extend_to_target(self) -> None:
        """More labels, and more precise ones if their noise is in the way."""
        plan = self._plan
        labeller = self._labeller
        if self._walks and labeller.deviation > self._goal / 4 * self._walks**0.5:
            self._walks = min(4 * self._walks, labeller.max_walks)
            time = self._deadline.part(0.1)
            self.validation = Validation(labeller, *plan[:2], self._walks, time, self._rng)
        self._n_left = plan.n_interior
        self._extend(self._n_left - _N_REFINEMENTS * self._n_refined, plan.n_boundary // 2, 0.25)

    def _refine(self, model: TanhModel, deadline: Deadline) -> TanhModel:
        # Each member of a family costs a call of its own, so their labels come in larger batches.
        period = 3 if self._labeller.family else 1
        n = 0 if self._n_rounds % period else min(period * self._n_refined, self._n_left)
        predict = predictor(model)
        if not deadline.left():
            return model
        n_boundary = int(2 * _REFINED_SHARE * self._plan.n_boundary)
        self._set.refine(predict, n, n_boundary, self._walks, deadline.part(0.02))
        self._n_left = self._n_left - n
        self._n_rounds = self._n_rounds + 1
        is_due = self._n_rounds >= 3 and not self._n_rounds % _ROUNDS_PER_CENTRE
        if not is_due or len(self._centres) >= _MOST_CENTRES or self._labeller.dim > LOW_DIMENSION:
            return model
        excess = self.rows.significant(self.rows.errors(predict))
        worst = self.rows.points[excess.argmax()]
        member = self._labeller.members[0]
        gaps = [np.linalg.norm(worst[: len(c)] - c) / member.size for c in self._centres]
        stands_out = excess.max() > _OUTSTANDING * np.quantile(excess, 0.9) + self._goal
        if not stands_out or min(gaps, default=1) < 0.02:
            return model
        self._centres.append(worst[: self._labeller.dim])
        return model.grown(face=Quadric.around(self._centres[-1][None], len(worst)))

    def _around_peaks(self) -> list[Quadric]:
        """Squared distances from the peaks of the data, which may move with the parameters."""
        members = self._labeller.members
        count = min(_MOST_CENTRES // 2, *(len(member.peaks) for member in members))
        design = np.array([np.append(1.0, member.parameters) for member in members])
        found = []
        for places in zip(*(member.peaks[:count] for member in members), strict=True):
            self._centres.append(places[0])
            motion = np.linalg.lstsq(design, np.array(places))[0]
            found.append(Quadric.around(motion, self.rows.points.shape[1]))
        return found
