"""A small tanh network of a few directions, and of logarithmic distances from faces and centres.

A face or a centre with the equation q = 0 gives the input c × asinh(q eˢ + t), where s and t are
fitted. That is how a few hundred parameters resolve corners, boundary layers and hot spots.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._arguments import Floats
from .._costs import MULTIPLY_ADD, SECOND
from ..networks import SmoothLayer, SmoothNetwork, identity
from ._faces import Quadric, feature_layers
from ._fit import Candidate, LabelSource, StagingRule
from ._labels import Scaling
from ._points import LOW_DIMENSION
from ._settings import Deadline
from ._smooth import BestModel, LevenbergMarquardt, RowSampler, goal_of, predictor
from ._sources import ProblemSource


@dataclass(frozen=True)
class TanhTuning:
    #: The parameters and the nominal seconds of a first stage: in 1-d, 2-d, 3-d, and above or for
    #: rows; and for a family. They are about where more of either stops paying.
    sizes: tuple[tuple[int, float], ...] = ((100, 1.0), (450, 7.0), (520, 10.0), (400, 8.0))
    family_size: tuple[int, float] = (700, 25.0)
    #: A round draws new rows, 3.5 for each parameter, and takes up to this many steps on them.
    steps_per_round: int = 16
    #: A stage ends when this many rounds have together gained less than this fraction.
    patience: int = 6
    least_gain: float = 0.05
    #: A point at which the error is this many times its 90th percentile becomes a centre.
    outstanding: float = 12.0
    most_centres: int = 8
    #: c keeps a face's input about as large as a coordinate, and s is capped above rounding.
    face_scale: float = 0.3
    most_sharpness: float = 16.0
    #: How far beyond the sample points' range a compiled unit holds, as a fraction of that range.
    margin: float = 0.15


_TUNING = TanhTuning()


class TanhLearner:
    """A `Learner` that fits in rounds, with more labels after each. Each stage widens the model.

    `subspace` holds, as rows, the directions on which u may depend.
    """

    method = "compile"
    rule = StagingRule(most_stages=5, greatest_gain=4.0, least_gain=0.15)

    def __init__(
        self,
        best: BestModel,
        effort: float,
        verbose: int,
        rng: np.random.Generator,
        subspace: Floats,
    ) -> None:
        self.history = best.history
        self._best = best
        self._effort = effort
        self._verbose = verbose
        self._rng = rng
        self._subspace = subspace
        self._sampler = RowSampler(rng)
        self._centres: list[Floats] = []
        self._model: TanhModel | None = None
        self._size, self._seconds = _TUNING.sizes[-1]

    def improve(self, source: LabelSource, target: float | None, deadline: Deadline) -> Candidate:
        source.extend(deadline.part(0.25))
        if self._model is None:
            model = self._first_model(source)
        else:
            self._size = int(1.5 * self._size)
            self._seconds *= 2.5
            model = self._model.grown(size=self._size)
        self._model = self._run_rounds(model, source, target, deadline)
        return self._best.candidate(source, target)

    def _first_model(self, source: LabelSource) -> TanhModel:
        faces: list[Quadric] = []
        projection = None
        most = len(source.rows) // 4
        if isinstance(source, ProblemSource):
            dim = source.labeller.dim
            sizes = _TUNING.sizes[min(dim, 4) - 1]
            size, self._seconds = _TUNING.family_size if source.labeller.family else sizes
            self._size = int(size * max(self._effort, 0.25))
            most = 20 + source.n_samples // 2
            faces = [*source.labeller.faces, *self._around_peaks(source)]
            if dim > LOW_DIMENSION and self._is_worth_projecting(len(faces)):
                projection = self._subspace
        self._size = min(self._size, most)
        points = source.rows.points
        n_inputs = len(faces) + (points.shape[1] if projection is None else len(projection))
        hidden = _widths(self._size, n_inputs)
        return TanhModel(Scaling.of(source.rows), projection, faces, hidden, points, self._rng)

    def _is_worth_projecting(self, n_faces: int) -> bool:
        n_directions, n_columns = self._subspace.shape
        return n_directions + n_faces > 0 and n_directions < 0.7 * n_columns

    def _run_rounds(
        self, model: TanhModel, source: LabelSource, target: float | None, deadline: Deadline
    ) -> TanhModel:
        """For the stage's nominal seconds, or until the error stalls or is down to the goal."""
        from tqdm.auto import tqdm

        goal = goal_of(source, target)
        solver = LevenbergMarquardt()
        losses = list[float]()
        progress = 0.0
        shown = "{l_bar}{bar}| {elapsed}{postfix}"
        with tqdm(total=1.0, desc="fitting", bar_format=shown, disable=not self._verbose) as bar:
            while progress < 1 and self.history.n_steps < self.history.most_steps:
                size = len(model.parameters)
                rows = self._sampler.draw(source, model, max(int(3.5 * size), 600))
                most = min(_TUNING.steps_per_round, self.history.most_steps - self.history.n_steps)
                n_steps = solver.run(model, rows, int(most), deadline)
                progress += _round_cost(n_steps, len(rows.values), size) / SECOND / self._seconds
                if deadline.left():
                    source.refine(predictor(model), deadline.part(0.02))
                score = self._best.consider(model, n_steps, source)
                losses.append(score.loss)
                bar.set_postfix(error=f"{self._best.score.sup:.2g}", refresh=False)
                bar.update(min(progress, 1) - bar.n)
                earlier = min(losses[: -_TUNING.patience], default=math.inf)
                has_stalled = min(losses) > (1 - _TUNING.least_gain) * earlier
                # Without a target, a fit that has been slow settles for up to four times the goal.
                enough = goal if target else goal * (1 + 3 * min(progress, 1))
                if has_stalled or score.error <= enough or not deadline.left():
                    break
                if len(losses) >= 3 and len(losses) % 2 == 0:
                    model = self._with_centre(model, source, goal)
        return model

    def _with_centre(self, model: TanhModel, source: LabelSource, goal: float) -> TanhModel:
        """The model with one more centre, if its error stands out at a new point."""
        if not isinstance(source, ProblemSource) or source.labeller.dim > LOW_DIMENSION:
            return model
        excess = source.rows.significant(source.rows.errors(predictor(model)))
        worst = source.rows.points[excess.argmax(), : source.labeller.dim]
        stands_out = excess.max() > _TUNING.outstanding * np.quantile(excess, 0.9) + goal
        least_gap = 0.02 * source.labeller.members[0].size
        is_new = all(np.linalg.norm(worst - centre) >= least_gap for centre in self._centres)
        if not (stands_out and is_new and len(self._centres) < _TUNING.most_centres):
            return model
        self._centres.append(worst)
        return model.grown(face=Quadric.around(worst[None], source.labeller.n_columns))

    def _around_peaks(self, source: ProblemSource) -> list[Quadric]:
        """Squared distances from the peaks of the data, which may move with the parameters."""
        members = source.labeller.members
        count = min(_TUNING.most_centres // 2, *(len(member.peaks) for member in members))
        design = np.array([np.append(1.0, member.parameters) for member in members])
        found = []
        for places in zip(*(member.peaks[:count] for member in members), strict=True):
            self._centres.append(places[0])
            motion = np.linalg.lstsq(design, np.array(places))[0]
            found.append(Quadric.around(motion, source.labeller.n_columns))
        return found


def _round_cost(n_steps: int, n_rows: int, n_parameters: int) -> float:
    """JᵀJ in each step, whose rest is like 1,200 more rows; then finding errors and adding rows."""
    return (n_steps + 2) * MULTIPLY_ADD * (n_rows + 1200) * n_parameters**2 * 0.6 + 0.06 * SECOND


class TanhModel:
    """A `SmoothModel`. Its trainable projection starts at the rows `directions`; None keeps x."""

    def __init__(
        self,
        units: Scaling,
        directions: Floats | None,
        faces: Sequence[Quadric],
        hidden: Sequence[int],
        sample: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.units = units
        self._dim = sample.shape[1]
        self._is_projected = directions is not None
        self._arguments = directions, faces, hidden, sample, rng
        self._faces = [face.normalised(sample) for face in faces]
        projection = np.zeros((0, self._dim)) if directions is None else directions
        blocks = [units.scaled_directions(projection), np.zeros((2, len(faces)))]
        blocks[1][0] = [_first_sharpness(face, sample) for face in self._faces]
        units_in = self._features(blocks, self.inputs(sample[:: len(sample) // 2000 + 1]))[0]
        for width in hidden:
            # Each unit starts with its steepest part among the points.
            weight = rng.normal(size=(width, len(units_in) - 1))
            weight *= 0.7 / (np.std(weight @ units_in[:-1], axis=1, keepdims=True) + 1e-3)
            centres = units_in[:-1, rng.integers(units_in.shape[1], size=width)]
            blocks.append(np.column_stack([weight, -0.7 * np.einsum("ij,ji->i", weight, centres)]))
            units_in = _with_ones(np.tanh(blocks[-1] @ units_in))
        blocks.append(0.1 * rng.normal(size=(1, len(units_in))))
        self._shapes = [block.shape for block in blocks]
        self._slices = [slice(*p) for p in pairwise(np.cumsum([0, *(b.size for b in blocks)]))]
        self.parameters = np.concatenate([block.ravel() for block in blocks])

    def grown(self, size: int = 0, face: Quadric | None = None) -> TanhModel:
        """The same function, with wider layers or one more input."""
        directions, faces, hidden, sample, rng = self._arguments
        hidden = np.maximum(hidden, _widths(size, self._shapes[2][1] - 1)).tolist()
        faces = [*faces, *([] if face is None else [face])]
        larger = TanhModel(self.units, directions, faces, hidden, sample, rng)
        old = self._blocks(self.parameters)
        new = larger._blocks(larger.parameters)
        new[0][:], new[1][:, : old[1].shape[1]] = old[:2]
        for before, after in zip(old[2:], new[2:], strict=True):
            after[: len(before)] = 0.0
            after[: len(before), : before.shape[1] - 1] = before[:, :-1]
            after[: len(before), -1] = before[:, -1]
        return larger

    def inputs(self, points: Floats) -> Floats:
        return np.vstack([self.units.scaled(points), *(face(points) for face in self._faces)])

    def values(self, parameters: Floats, inputs: Floats) -> Floats:
        blocks = self._blocks(parameters)
        values = self._features(blocks, inputs)[0][:-1]
        for layer in blocks[2:-1]:
            values = layer[:, :-1] @ values
            values += layer[:, -1:]
            np.tanh(values, out=values)
        return blocks[-1][0, :-1] @ values + blocks[-1][0, -1]

    def jacobian(self, inputs: Floats) -> Floats:
        blocks = self._blocks(self.parameters)
        n = inputs.shape[1]
        features, arguments = self._features(blocks, inputs)
        layers = [features]
        for layer in blocks[2:-1]:
            layers.append(_with_ones(np.tanh(layer @ layers[-1])))
        out = np.empty((len(self.parameters), n))
        adjoint = np.ones((1, n))
        views = [
            out[s].reshape(*shape, n) for s, shape in zip(self._slices, self._shapes, strict=True)
        ]
        for k in range(len(layers) - 1, -1, -1):
            np.multiply(adjoint[:, None], layers[k], out=views[k + 2])
            adjoint = blocks[k + 2][:, :-1].T @ adjoint
            if k:
                adjoint *= 1 - layers[k][:-1] ** 2
        np.multiply(adjoint[: len(blocks[0]), None], inputs[: self._dim], out=views[0])
        views[1][1] = (
            adjoint[len(adjoint) - len(arguments) :] * _TUNING.face_scale / np.hypot(1, arguments)
        )
        is_free = blocks[1][0, :, None] < _TUNING.most_sharpness
        views[1][0] = views[1][1] * (arguments - blocks[1][1, :, None]) * is_free
        return out

    def network(self) -> SmoothNetwork:
        projection, (sharpness, offsets), *hidden, last = self._blocks(self.parameters)
        projection = projection if self._is_projected else np.eye(self._dim)
        layers, matrix, shift = feature_layers(self.units, projection, self._faces)
        factors = np.append(np.ones(len(projection)), _steepness(sharpness))
        matrix = factors[:, None] * matrix
        shift = factors * shift
        if self._faces:
            shift[len(projection) :] += offsets
            curves = [identity] * len(projection) + [_face_input] * len(self._faces)
            layers.append(SmoothLayer(matrix, shift, curves, _TUNING.margin / 3))
            matrix = np.eye(len(shift))
            shift = 0 * shift
        for layer in hidden:
            weight = layer[:, :-1] @ matrix
            bias = layer[:, :-1] @ shift + layer[:, -1]
            layers.append(SmoothLayer(weight, bias, [np.tanh] * len(layer), _TUNING.margin))
            matrix = np.eye(len(layer))
            shift = np.zeros(len(layer))
        size = self.units.size
        level = self.units.level
        return SmoothNetwork(layers, size * last[0, :-1], size * last[0, -1] + level)

    def _blocks(self, parameters: Floats) -> list[Floats]:
        """The projection, the faces' s and t, and the layers with their biases last."""
        pairs = zip(self._slices, self._shapes, strict=True)
        return [parameters[rows].reshape(shape) for rows, shape in pairs]

    def _features(self, blocks: list[Floats], inputs: Floats) -> tuple[Floats, Floats]:
        """The first layer's inputs with a row of ones, and the arguments of asinh."""
        linear = blocks[0] @ inputs[: self._dim] if self._is_projected else inputs[: self._dim]
        arguments = inputs[self._dim :] * _steepness(blocks[1][0, :, None]) + blocks[1][1, :, None]
        return _with_ones(linear, _face_input(arguments)), arguments


def _first_sharpness(face: Quadric, sample: Floats) -> float:
    return 9.0 if face.is_point else 11.0 if face.cuts_through(sample) else 3.0


def _widths(size: int, n_inputs: int) -> tuple[int, ...]:
    """Three layers in the ratio 1 : 1 : 0.7."""
    linear = n_inputs + 3.4
    width = max(round((np.sqrt(linear**2 + 6.8 * size) - linear) / 3.4), 3)
    return width, width, round(0.7 * width)


def _steepness(sharpness: Floats) -> Floats:
    return np.exp(np.minimum(sharpness, _TUNING.most_sharpness))


def _face_input(arguments: Floats) -> Floats:
    return _TUNING.face_scale * np.arcsinh(arguments)


def _with_ones(*rows: Floats) -> Floats:
    return np.vstack([*rows, np.ones(rows[0].shape[1])])
