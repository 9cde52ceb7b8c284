"""The one loop of every fit: propose functions and rows, solve, judge, and stop or go on.

A `Refiner` proposes each stage from the misfits of the last. A stage is a linear least-squares fit,
and its *loss* is operations × variance for one walk, which is what a given error costs. The
variance is that of the pilot's walks, plus m²/N for the largest misfit m at any row: a spike that
one of N walks meets widens the error bar by m/N. The control with the least loss is kept.

The `Pilot` is a few rough walks from all over the domain, which are run once. What they meet is
kept as `Rows`, so a walk's payoff under any control is the sum of its rows' misfits, plus what is
left of the source at its visits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtpqrt
from scipy.sparse import csr_array

from .._arguments import Floats, Integers
from .._costs import SECOND
from .._records import Record
from ..walks import Walker
from ._basis import Basis
from ._control import Control, Verdict
from ._rows import Rows, Sampler


@dataclass(frozen=True)
class StoppingRule:
    """How long a fit goes on. A *gain* is a ratio of losses.

    The number of points that the user will ask for is unknown, so a fit earns its operations: the
    more it has gained, the more it may spend, counted in the plain walks of one point.
    """

    #: What any fit may spend, however few the walks.
    free_operations: float = 0.025 * SECOND
    #: However much it gains, a fit earns no more than the walks of this many points,
    most_points: float = 48.0
    #: and no more than those of one point plus this.
    most_extra: float = 0.5 * SECOND
    #: With a tolerance a gain makes the points cheaper, and it earns no more than so many of those.
    points_with_tolerance: float = 48.0
    #: Where the first stages may resolve nothing: a gain that is credited in advance,
    credited_gain: float = 1.0
    #: and the walks of so many points on top.
    credited_points: float = 0.0

    #: A stage that gains less is *idle*, as that is within the noise of the pilot.
    noticeable_gain: float = 1.25
    #: The idle stages in a row that are allowed before and after the fit has gained so much.
    early_patience: int = 2
    patience: int = 1
    resolved_gain: float = 100.0
    #: Past about seven digits in each walk, a stage adds more to a walk's cost than it gains.
    largest_gain: float = 1e13
    #: A dearer stage must be repaid by the walks that it saves, at the recent rate of gain.
    cheap_stage: float = 0.1 * SECOND
    #: A control that gains less is dropped.
    least_gain: float = 1.25

    #: A large problem needs more than a fit can earn. So it may spend up to this many operations,
    overtime: float = 0.0
    #: less in proportion to the square of the walks below this many, so that few walks stay quick,
    overtime_walks: float = 4096.0
    #: while its *progress*, the gain of its last two stages together, is at least this,
    overtime_progress: float = 3.0
    #: until the variance has fallen by this times the progress: quick digits are cheap ones.
    overtime_goal: float = 2e6

    #: The rarest walk that counts is one in this many.
    most_rarity: float = 8192.0
    #: Normal equations fit about as well as QR, in under half the time, until a walk's deviation is
    #: this fraction of the data's size. They serve the stages that cost more than is free.
    rough_deviation: float = 3e-7


class Effort(NamedTuple):
    """The caller's settings, as `fit_control` takes them."""

    n_walks: float
    steps_per_walk: float
    has_tolerance: bool
    max_operations: float


class Budget:
    """The operations that a fit has spent, its gain so far, and what those allow."""

    def __init__(self, walker: Walker, effort: Effort, rule: StoppingRule) -> None:
        self.effort = effort
        self.rule = rule
        self.spent = 0.0
        self.gain = 1.0
        #: The number of walks among which one rare walk is taken to count.
        self.rarity = min(effort.n_walks, rule.most_rarity)
        self._one_point = effort.n_walks * walker.cost(effort.steps_per_walk)

    @property
    def earned(self) -> float:
        """The operations of the walks that the fit is taken to serve."""
        rule = self.rule
        gain = max(self.gain, rule.credited_gain)
        earned = self._points(min(0.1 + (gain - 1) / 2, rule.most_points), gain)
        earned = min(earned, self._one_point + rule.most_extra)
        return earned + min(rule.credited_points * self._one_point, rule.most_extra)

    @property
    def left(self) -> float:
        return min(self.rule.free_operations + self.earned, self.effort.max_operations) - self.spent

    @property
    def overtime_left(self) -> float:
        overtime = self.rule.overtime * min(self.effort.n_walks / self.rule.overtime_walks, 1) ** 2
        overtime = min(overtime, self._points(math.inf, self.gain))
        return min(overtime, self.effort.max_operations) - self.spent

    def _points(self, count: float, gain: float) -> float:
        """The operations of so many points. With a tolerance, a gain makes the points cheaper."""
        if self.effort.has_tolerance:
            count = min(count, self.rule.points_with_tolerance / gain)
        return count * self._one_point


class Proposal(NamedTuple):
    """One stage's problem: to add a combination of `bases` to a `known` control.

    Attributes
    ----------
    training, validation : Rows
        It is fitted on the first, and its largest misfit is sought on both.
    cost : float
        The operations of the stage.
    rounding : float
        The relative error in evaluating a term.
    ridge : float
        Relative to each column's largest entry, or to its `least_size` if that is more: a function
        that is tiny at every row may be large between them.
    """

    known: Control
    bases: Sequence[Basis]
    training: Rows
    validation: Rows
    cost: float
    rounding: float
    ridge: float = 1e-8
    least_size: Floats | float = 1.0


class Trial(NamedTuple):
    """A control on the pilot's walks. Variances are in units of the data's size, squared.

    `guarded_variance` includes the spike's term, and `source_fraction` is the source's part.
    """

    control: Control
    walk_cost: float
    variance: float
    guarded_variance: float
    source_fraction: float

    @property
    def loss(self) -> float:
        return self.walk_cost * self.guarded_variance


class Fit(NamedTuple):
    """A solved stage. `rows` are the training rows and then the validation rows.

    Entry k of `residuals` is the norm of the training misfits with only the first k functions.
    """

    proposal: Proposal
    trial: Trial
    rows: Rows
    misfits: Floats
    residuals: Floats

    @property
    def is_exact(self) -> bool:
        """Whether the misfits are down to rounding."""
        return np.abs(self.misfits).max() <= 30 * self.trial.control.rounding


class Refiner(Protocol):
    """A kind of control: which functions it combines, and where it adds more."""

    #: The name that `Control.method` gets.
    method: str

    def propose(self, last: Fit | None) -> Proposal | None:
        """The first stage or the one after `last`, unless no other can do better."""

    def next_cost(self, last: Fit) -> float:
        """About the operations of the stage after `last`: infinite if it would be too large."""


class Judge:
    """Tries controls on a pilot. `survey` holds rows from all over, however few walks go there."""

    def __init__(self, pilot: Pilot, survey: Rows, budget: Budget) -> None:
        self.pilot = pilot
        self.budget = budget
        self.scale = max(pilot.scale, float(np.abs(survey.values).max(initial=0.0))) or 1.0
        sampler = pilot.sampler
        steps = budget.effort.steps_per_walk
        self._plain_cost = sampler.walker.cost(steps)
        self._sourceless_cost = Walker(sampler.walker.problem, "nothing").cost(steps)
        # At each contact with a wall, a control's form takes about two values' operations.
        contacts = pilot.contacts_per_walk * max(steps / pilot.max_steps, 1.0)
        self.values_per_walk = 1 + 2 * contacts
        self.plain = self.trial(sampler.nothing, survey, sampler.centred(survey, survey.values))

    def trial(self, control: Control, rows: Rows, misfits: Floats) -> Trial:
        pilot = self.pilot
        met = pilot.sampler.centred(pilot.rows, pilot.rows.misfits(control))
        at_ends = float(np.abs(met[pilot.rows.is_value]).max(initial=0.0))
        largest = float(np.abs(misfits[~rows.is_interior]).max(initial=at_ends))
        spike = float(np.abs(misfits).max(initial=at_ends))

        from_source = pilot.source_deviations(control) / self.scale
        variance = float(np.mean((pilot.deviations(met) / self.scale + from_source) ** 2))
        variance += min(control.rounding / self.scale, 1e100) ** 2
        guarded = variance + min(spike / self.scale, 1e100) ** 2 / self.budget.rarity
        fraction = float(np.mean(from_source**2)) / (variance or 1.0)
        control = replace(control, largest_misfit=largest)
        return Trial(control, self.walk_cost(control), variance, guarded, fraction)

    def walk_cost(self, control: Control) -> float:
        cost = self._sourceless_cost if control.covers_source else self._plain_cost
        if control.bases:
            cost += control.cost(self.pilot.visits_per_walk)
            cost += (self.values_per_walk - 1) * control.cost(0.0)
        return cost


def fit_in_stages(refiner: Refiner, judge: Judge) -> Control | None:
    """The most efficient control that the budget's rule lets the refiner find, if any pays."""
    budget = judge.budget
    plain = judge.plain
    best = plain
    history = [plain]  # The trial with the least loss after each stage.
    proposal = refiner.propose(None)
    while proposal is not None:
        is_rough = history[-1].guarded_variance > budget.rule.rough_deviation**2
        fit = _solved(proposal, judge, is_rough and proposal.cost > budget.rule.free_operations)
        budget.spent += proposal.cost
        history.append(min(history[-1], fit.trial, key=lambda trial: trial.loss))
        if fit.trial.loss < best.loss and _is_no_worse(fit.trial, plain, budget.rule):
            best = fit.trial
        budget.gain = plain.loss / max(history[-1].loss, 1e-40 * plain.loss)
        if not _goes_on(history, refiner.next_cost(fit), budget):
            break
        proposal = refiner.propose(fit)
    if budget.rule.least_gain * best.loss >= plain.loss:
        return None
    verdict = Verdict(
        deviation=judge.scale * math.sqrt(best.guarded_variance),
        plain_deviation=judge.scale * math.sqrt(plain.guarded_variance),
        scale=judge.scale,
        walk_cost=best.walk_cost,
        fit_cost=budget.spent,
    )
    return replace(best.control, method=refiner.method, verdict=verdict)


def _is_no_worse(trial: Trial, plain: Trial, rule: StoppingRule) -> bool:
    """Narrower error bars are no gain if the error itself grows, beyond rounding."""
    allowed = plain.walk_cost * plain.variance + plain.loss / rule.largest_gain
    return trial.walk_cost * trial.variance <= allowed


def _goes_on(history: list[Trial], next_cost: float, budget: Budget) -> bool:
    rule = budget.rule
    if budget.gain > rule.largest_gain:
        return False
    losses = np.array([trial.loss for trial in history])
    is_idle = rule.noticeable_gain * losses[1:] >= losses[:-1]
    patience = rule.patience if budget.gain > rule.resolved_gain else rule.early_patience
    if len(is_idle) > patience and is_idle[-1 - patience :].all():
        return False
    # The first stage is not judged alone, as it has had no misfits to go by.
    progress = losses[-3] / losses[-1] if len(losses) > 2 else rule.overtime_progress
    goal = history[0].guarded_variance / (rule.overtime_goal * progress)
    earns_overtime = progress >= rule.overtime_progress and history[-1].guarded_variance > goal
    if earns_overtime and next_cost <= budget.overtime_left:
        return True
    # A stage that gains g saves 1 − 1/g of the walks. Early stages say too little of the next g.
    saving = 1 - progress**-0.5 if budget.gain > rule.resolved_gain else 1.0
    return next_cost <= min(budget.left, max(rule.cheap_stage, saving * budget.earned))


def _solved(proposal: Proposal, judge: Judge, is_rough: bool) -> Fit:
    training = proposal.training
    blocks = (training.left_sides(basis.apply) for basis in proposal.bases)
    system = np.vstack([*blocks, training.misfits(proposal.known) / judge.scale])
    columns = system[:-1]
    largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
    sizes = np.maximum(largest, proposal.least_size)
    columns /= sizes[:, None]
    coefficients, residuals = least_squares(system, proposal.ridge, is_rough)
    coefficients = judge.scale * coefficients / sizes

    ends = np.cumsum([basis.size for basis in proposal.bases], dtype=np.intp)
    bases = map(Basis.combined, proposal.bases, np.split(coefficients, ends))
    magnitude = largest @ np.abs(coefficients) + np.abs(training.values).max()
    known = proposal.known
    rounding = known.rounding + proposal.rounding * float(magnitude)
    control = replace(known, bases=(*known.bases, *bases), rounding=rounding)

    rows = Rows.joined(training, proposal.validation)
    misfits = judge.pilot.sampler.centred(rows, rows.misfits(control))
    return Fit(proposal, judge.trial(control, rows, misfits), rows, misfits, residuals)


def least_squares(system: Floats, ridge: float, is_rough: bool = False) -> tuple[Floats, Floats]:
    """The c that minimises |c @ system[:-1] − system[-1]|² + |ridge × c|², and `Fit.residuals`.

    Row j of `system`, which is overwritten, is a column: function j at every place. The ridge keeps
    the coefficients, and so the cancellation between terms, small. The triangular factor comes from
    QR or, if the fit `is_rough`, from the normal equations, whose rounding needs a larger ridge.
    """
    n = len(system) - 1
    needs_qr = True
    if is_rough:
        gram = system @ system.T
        gram[np.diag_indices(n + 1)] += np.maximum(1e-14 * gram.diagonal(), ridge**2)
        factor, needs_qr = dpotrf(gram.T, overwrite_a=1, clean=0)
    if needs_qr:
        triangle = np.diag(np.append(np.full(n, ridge), 0.0)).T
        factor = dtpqrt(0, min(32, n + 1), triangle, system.T, overwrite_a=1, overwrite_b=1)[0]
    residuals = np.hypot.accumulate(np.abs(factor[::-1, -1]))[::-1]
    if not n:
        return np.empty(0), residuals
    return solve_triangular(factor[:-1, :-1], factor[:-1, -1], check_finite=False), residuals


@dataclass(frozen=True)
class PilotTuning:
    #: The walks from each start, whose scatter gives the variance there.
    walks_per_start: int = 4
    #: In distances to the boundary. A control is judged by ratios of variances, which a thick shell
    #: and an early stop hardly change.
    shell: float = 0.02


PILOT = PilotTuning()


@dataclass(frozen=True, eq=False)
class Encounters(Record):
    """All of some walks' `Samples` of one field."""

    walks: Integers
    weights: Floats
    points: Floats | None
    times: Floats | None
    parts: Integers | None
    conormals: Floats | None


def rough_walks(walker: Walker, points: Floats, seed: int, max_steps: int) -> dict[str, Encounters]:
    """By field, what a few walks from each point meet."""
    shells = None
    if walker.problem.walls is None:
        radii = walker.radii(points)
        shells = PILOT.shell * np.minimum(radii, walker.scales.smallest)
    starts = walker.starts(points, seed, shell=shells)
    blocks: dict[str, list[Encounters]] = {}
    for samples in walker.run(starts, np.full(len(points), PILOT.walks_per_start), max_steps):
        if not len(samples.walks):
            continue
        weights = np.ones(len(samples.walks)) if samples.weights is None else samples.weights
        where = samples.points, samples.times, samples.parts, samples.conormals
        block = Encounters(samples.walks.astype(np.intp), weights, *where)
        # The walks go on to overwrite their arrays, and `take` copies them.
        blocks.setdefault(samples.field, []).append(block.take(np.arange(len(block))))
    return {field: Encounters.joined(*several) for field, several in blocks.items()}


class Pilot:
    """Payoffs are divided by the sampler's level at each walk's start.

    Attributes
    ----------
    rows : Rows
        The walks' ends and their contacts with walls, each with its walk's weight there.
    scale : float
        The largest payoff.
    lasting : float
        The mean weight with which walks reach the horizon.
    visits_per_walk, contacts_per_walk : float
        How often a walk of at most `max_steps` samples the source, and how often it meets a wall.
    """

    def __init__(self, sampler: Sampler, n_walks: int, max_steps: int) -> None:
        self.sampler = sampler
        self.max_steps = max_steps
        starts = sampler.inner(n_walks // PILOT.walks_per_start)
        self._levels = np.repeat(sampler.levels(starts), PILOT.walks_per_start)
        count = len(self._levels)
        points = sampler.operator.to_points(starts)
        seed = int(sampler.rng.integers(2**63))
        met = sampler.walker.attempt(
            partial(rough_walks, points=points, seed=seed, max_steps=max_steps)
        )
        self.lasting = met["terminal"].weights.sum() / count if "terminal" in met else 0.0
        self.contacts_per_walk = len(met.get("wall", ())) / count

        self._visits = met.pop("source", None)
        self.visits_per_walk = len(self._visits or ()) / count
        self._source_payoffs = self._given_source_payoffs()

        several = [sampler.dirichlet_rows(*sampler.project(starts[:0]))]
        owners: list[Integers] = [np.empty(0, np.intp)]
        for field, encounters in met.items():
            rows, walks = self._rows_of(field, encounters)
            several.append(rows)
            owners.append(walks)
        self.rows = Rows.joined(*several)
        n_rows = len(self.rows)
        entries = np.ones(n_rows), (np.concatenate(owners), np.arange(n_rows))
        self._sums_by_walk = csr_array(entries, shape=(count, n_rows))
        payoffs = np.append(self._sums_by_walk @ self.rows.values, self._source_payoffs)
        self.scale = float(np.abs(payoffs).max())

    def deviations(self, terms: Floats) -> Floats:
        """Each walk's sum of terms, which run over `rows`, about its mean."""
        return self._about_means(self._sums_by_walk @ terms)

    def source_deviations(self, control: Control) -> Floats:
        """The same for what the control leaves of the source."""
        if control.covers_source:
            return np.zeros(len(self._levels))
        payoffs = self._source_payoffs
        visits = self._visits
        if control.source is not None and visits is not None and visits.points is not None:
            payoffs = payoffs - self._over_visits(control.source(visits.points, visits.times))
        # Roulette on a walk's many samples divides their variance by about the fraction kept.
        return self._about_means(payoffs) / control.source_fraction**0.5

    def _rows_of(self, field: str, met: Encounters) -> tuple[Rows, Integers]:
        sampler = self.sampler
        if field == "boundary" and sampler.walls is not None:
            # A walk that is cut short beside a wall has no value there.
            met = met.take(~sampler.problem.data.boundary.is_wall[met.parts])
        assert met.points is not None
        if met.parts is None:
            rows = sampler.terminal_rows(met.points)
        elif met.conormals is None:
            rows = sampler.dirichlet_rows(met.points, met.parts, met.times)
        else:
            rows = sampler.wall_rows(met.points, met.parts, met.times, met.conormals)
        return rows.weighted(met.weights / self._levels[met.walks]), met.walks

    def _given_source_payoffs(self) -> Floats:
        source = self.sampler.problem.data.source
        if self._visits is None:
            return np.zeros(len(self._levels))
        if self._visits.points is None:
            return self._over_visits(source.constant or 0.0)
        return self._over_visits(source(self._visits.points.copy(), self._visits.times))

    def _over_visits(self, values: Floats | float) -> Floats:
        assert self._visits is not None
        terms = self._visits.weights * values
        return np.bincount(self._visits.walks, terms, len(self._levels)) / self._levels

    def _about_means(self, payoffs: Floats) -> Floats:
        """Less the mean at each start, and scaled so that their mean square is the variance."""
        if self.sampler.walls is not None and self.sampler.problem.horizon is None:
            return payoffs  # Roulette, later in these walks, turns their mean into variance.
        grouped = payoffs.reshape(-1, PILOT.walks_per_start)
        deviations = (grouped - grouped.mean(axis=1, keepdims=True)).ravel()
        return deviations * np.sqrt(PILOT.walks_per_start / (PILOT.walks_per_start - 1))
