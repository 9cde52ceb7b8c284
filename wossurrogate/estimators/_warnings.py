"""Tells the user when an answer is worth less than it looks."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._arguments import Booleans, Floats, brief
from ._engine import Answer, Engine
from ._estimate import Estimate
from ._settings import WalkSettings
from ._survey import Survey
from ._tally import Tally

# Below this weight, killing rather than geometry is what makes a walk's payoff rare.
_STRONG_KILLING = 1e-3
# A variance rests on a few walks if it is less than this many times the largest one's share.
_LEAST_EFFECTIVE_COUNT = 4
# A narrow feature is worth a warning if it leaves fewer correct digits than this.
_ENOUGH_DIGITS = 4
# Its time is named if it lasts less than this share of the times searched.
_BRIEF = 0.1


class Diagnostics:
    """Collects the causes for a warning over the blocks of a call, to give each once."""

    def __init__(self, engine: Engine, settings: WalkSettings) -> None:
        self._engine = engine
        self._settings = settings
        self._n_unvarying = 0
        self._surprise = 0.0
        self._killed_std: Floats = np.empty(0)
        self._features: set[int] = set()

    def note(self, answer: Answer) -> None:
        tally = answer.tally
        bars = self._engine.error_bars
        solver = self._engine.solver
        self._surprise = max(self._surprise, bars.surprise(tally))
        if bars.features:
            std = answer.std.max(axis=0)
            size = np.abs(answer.value).max(axis=0)
            self._features |= set(answer.features[std * 10**_ENOUGH_DIGITS > size].tolist()) - {-1}
        if bars.looks_constant and not bars.is_trivial:
            self._n_unvarying += int((tally.spread[0] == 0).sum())
        is_value = len(tally.mean) == 1
        if (
            solver.walker.problem.killing > 0
            and is_value
            and self._settings.wants_relative_accuracy
        ):
            strong = solver.walker.law.largest_weight(answer.radii) < _STRONG_KILLING
            unresolved = strong & (tally.count >= 64) & (3 * answer.std > np.abs(answer.value))[0]
            killed = answer.std[0, unresolved & _rests_on_few_walks(tally)]
            self._killed_std = np.append(self._killed_std, killed)

    def warn(self, result: Estimate) -> None:
        settings = self._settings
        scales = self._engine.scales
        counts = result.n_walks
        of_all = f"of {len(counts)} points"
        std = result.std.reshape(len(counts), -1).max(axis=1)
        if n_truncated := int(result.n_truncated.sum()):
            _warn(
                f"{n_truncated} of {counts.sum()} walks reached max_steps={settings.max_steps} "
                "and were paid the nearest boundary value, if any, a bias that std leaves out. "
                "Raise max_steps or shell."
            )
        if settings.tol is not None:
            capped = (counts >= settings.max_walks) & (std > settings.tol)
            if capped.any():
                _warn(
                    f"{capped.sum()} {of_all} reached max_walks={settings.max_walks} with std up "
                    f"to {std[capped].max():.3g}, above tol={settings.tol:g}. "
                    "Raise max_walks or tol."
                )
            if (missed := ~capped & (std > 3 * settings.tol)).any():
                _warn(
                    f"{missed.sum()} {of_all} have std up to {std[missed].max():.3g}, above "
                    f"tol={settings.tol:g}, because of rounding or of an event too rare for the "
                    "pilot walks. Raise tol or n_walks."
                )
        if settings.shell is not None and scales.is_coarse(settings.shell, counts.max()):
            _warn(
                f"shell={settings.shell:g} is coarse for {counts.max()} walks and a smallest "
                f"length of {scales.smallest:.3g}: its bias, which std does not include, may be "
                "the larger error. Use shell=None or a smaller one.",
                UserWarning,
            )
        for index in sorted(self._features):
            # A control's residual has narrow features of its own, at corners.
            feature = self._engine.error_bars.features[index]
            own = self._engine.without_control
            if any(f.payment.field == feature.payment.field for f in own.error_bars.features):
                _warn(_describe(feature), UserWarning)
        if n_blind := int(((counts > 0) & (10 * counts * std < self._surprise)).sum()):
            _warn(
                f"Some walks were paid {self._surprise:.3g} beyond anything that a survey of the "
                f"data found, so the data have a very small feature. At {n_blind} {of_all} no walk "
                "met it, and the error may be that amount over n_walks, far above std. Raise "
                "n_walks, or replace a function by a formula, which is searched for such features.",
                UserWarning,
            )
        elif self._n_unvarying:
            _warn(
                f"At {self._n_unvarying} {of_all} every walk returned the same value, and a "
                "survey of the data found no other. If they are constant, give them as numbers. If "
                "they differ on a small set, the error is up to a few times that difference over "
                "n_walks.",
                UserWarning,
            )
        if len(self._killed_std):
            _warn(
                f"At {len(self._killed_std)} {of_all} killing leaves a few walks with all the "
                f"weight. The values there are good to std, at most {self._killed_std.max():.3g}, "
                "but not relative to their own size. Raise n_walks if that matters.",
                UserWarning,
            )


def warn_of_unfound_parts(engine: Engine) -> None:
    if names := engine.error_bars.unfound_parts:
        warnings.warn(
            f"boundary gives a value to {brief(names)}, none of which was found on the boundary. "
            "Check the shape's place and the Boolean's operator, or leave the part to 'default'.",
            UserWarning,
            stacklevel=3,
        )


def _rests_on_few_walks(tally: Tally) -> Booleans:
    return tally.spread[0] <= np.sqrt(_LEAST_EFFECTIVE_COUNT) * tally.farthest[0]


def _describe(feature: Survey) -> str:
    assert feature.width is not None
    field = feature.payment.field
    (first, last) = feature.payment.times
    # Coordinates are shown to the feature's size.
    decimals = int(np.clip(-np.log10(feature.width), 0, 14)) + 1
    place = ", ".join(f"{x:.15g}" for x in feature.points[feature.peak].round(decimals) + 0.0)
    is_brief = np.ptp(feature.times) < _BRIEF * (last - first)
    when = f" at t = {feature.times[feature.peak]:.6g}" if is_brief else ""
    remedy = "Raise n_walks, or set tol, until walks meet it."
    if field == "source" and not is_brief:
        remedy = "Give it as a GaussianSource, RegionSource or PointSource, which no walk can miss."
    elif not feature.payment.is_on_boundary:
        remedy += " Or widen it and keep its integral, which changes u little a few widths away."
    return (
        f"{'boundary' if field == 'wall' else field} has a feature near ({place}){when} that is "
        "too narrow for the walks to meet. The values miss its effect, and std has been widened to "
        f"cover that. {remedy}"
    )


def _warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    warnings.warn(message, category, stacklevel=5)
