"""Tells the user when an answer is worth less than it looks."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ._engine import Answer, Engine
from ._error_bars import rests_on_few_walks
from ._settings import Settings

# Below this weight, killing rather than geometry is what makes a walk's payoff rare.
_STRONG_KILLING = 1e-3


def warn_of_doubts(engine: Engine, answer: Answer, settings: Settings) -> None:
    tally, std, n_points = answer.tally, answer.std.max(axis=0), len(answer.radii)
    if n_truncated := int(tally.truncated.sum()):
        _warn(
            f"{n_truncated} of {tally.count.sum()} walks reached max_steps={settings.max_steps} "
            "and were paid the nearest boundary value, a bias that std does not include. "
            "Raise max_steps or shell."
        )
    if settings.tol is not None:
        capped = (tally.count >= settings.max_walks) & (std > settings.tol)
        if capped.any():
            _warn(
                f"{capped.sum()} of {n_points} points reached max_walks={settings.max_walks} with "
                f"std up to {std[capped].max():.3g}, above tol={settings.tol:g}. "
                "Raise max_walks or tol."
            )
        if (missed := ~capped & (std > 3 * settings.tol)).any():
            _warn(
                f"{missed.sum()} of {n_points} points have std up to {std[missed].max():.3g}, "
                f"above tol={settings.tol:g}, because of rounding or of an event too rare for the "
                "pilot walks. Raise tol or n_walks."
            )
    if settings.shell is not None and engine.scales.is_coarse(settings.shell, tally.count.max()):
        _warn(
            f"shell={settings.shell:g} is coarse for {tally.count.max()} walks and a smallest "
            f"length of {engine.scales.smallest:.3g}: its bias, which std does not include, may be "
            "the larger error. Use shell=None or a smaller one.",
            UserWarning,
        )
    bars = engine.error_bars
    if bars.looks_constant and not bars.is_trivial and (same := tally.spread[0] == 0).any():
        _warn(
            f"At {same.sum()} of {n_points} points every walk returned the same value, and a "
            "survey of the data found no other. If they are constant, give them as numbers. If "
            "they differ on a small set, the error is up to a few times that difference over "
            "n_walks.",
            UserWarning,
        )
    if engine.solver.problem.killing > 0 and len(answer.value) == 1:
        strong = engine.solver.law.largest_weight(answer.radii) < _STRONG_KILLING
        unresolved = strong & (tally.count >= 64) & (3 * std > np.abs(answer.value[0]))
        if (few := unresolved & rests_on_few_walks(tally)).any():
            _warn(
                f"At {few.sum()} of {n_points} points killing leaves a few walks with all the "
                f"weight. The values there are good to std, at most {std[few].max():.3g}, but not "
                "relative to their own size. Raise n_walks if that matters.",
                UserWarning,
            )


def _warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    warnings.warn(message, category, stacklevel=5)
