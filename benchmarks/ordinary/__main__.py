"""Errors, error bars and seconds on random ordinary problems, beside NGSolve's seconds.

The tasks are u at one point, one total, and u at 10,000 points (the field). A transient has its
total at 20 times, and its field at 1,000 points at each. Errors and `std` are root mean squares,
over the range of u, or for a flux over its largest value. Seconds are CPU seconds on one thread.
Ours include posing the problem and `fit`, and NGSolve's include meshing. NGSolve is timed at the
largest of `tol`, our error, our `std` and the reference's own error.
"""

from __future__ import annotations

import argparse
import json
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..harness import print_table
from . import ALL_KINDS, Case, draw, elements
from .runs import Run, run, warm_up

TOLERANCES = {"point": 1e-3, "total": 1e-4, "field": 1e-3}
# `tol` binds every point, but a field is judged by its RMS. So these multiples of it are tried in
# turn, and only the last run counts, as only the peer's best mesh does.
FIELD_SLACKS = (8, 4, 2, 1)
# By default the slow kinds get fewer than six seeds.
N_SEEDS = {"modules": 2, "transients": 4}


class Result(NamedTuple):
    """One run, judged. A run that was capped or failed has an infinite error and no scores."""

    run: Run
    error: float
    std: float
    reference_error: float
    scores: np.ndarray
    peer_seconds: float


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def our_run(case: Case, task: str, tol: float, options: argparse.Namespace) -> Run:
    """For a field, the run with the loosest `tol` whose RMS error and RMS `std` both meet `tol`."""
    truth, _, scale = elements.reference(case).of(task)
    settings = {"random_state": case.seed, "variance_reduction": not options.plain}
    if options.walks:
        settings["n_walks"] = options.walks
    for slack in FIELD_SLACKS if task == "field" and tol else [1]:
        ours = run(case, task, options.cap, settings | {"tol": slack * tol * scale or None})
        if ours.failure or max(rms(ours.values - truth), rms(ours.stds)) <= tol * scale:
            break
    return ours


def judge(case: Case, task: str, options: argparse.Namespace) -> Result:
    truth, truth_errors, scale = elements.reference(case).of(task)
    tol = TOLERANCES[task] if options.tol is None else options.tol
    ours = our_run(case, task, tol, options)

    reference_error = rms(truth_errors) / scale
    level = max(tol, reference_error)
    error = std = np.inf
    scores = np.empty(0)
    if not ours.failure:
        error = rms(ours.values - truth) / scale
        std = rms(ours.stds) / scale
        scores = np.abs(ours.values - truth) / np.hypot(ours.stds, truth_errors)
        level = max(level, error, std)
    peer = np.nan if options.no_peer else elements.peer_seconds(case, task, level, options.cap)
    return Result(ours, error, std, reference_error, scores, peer)


def print_run(case: Case, task: str, result: Result) -> None:
    ours = result.run
    words = [ours.failure]
    if not ours.failure:
        words = [f"error {result.error:.1e}", f"std {result.std:.1e}"]
        words.append(
            f"{np.mean(result.scores <= 1.96):.0%} covered, worst {result.scores.max():.1f}"
        )
        words.append(f"{ours.seconds:.2f} s")
    words.append(f"reference ± {result.reference_error:.0e}")
    if not np.isnan(result.peer_seconds):
        words.append(f"NGSolve {result.peer_seconds:.2f} s")
    words += filter(None, [ours.method, ours.warning[:100]])
    print(
        f"    {case.kind} {case.seed} {task} ({case.description}): {'; '.join(words)}", flush=True
    )


def spread(values: list[float], missing: str = "capped") -> str:
    """The median, and the least value of the worst tenth."""
    known = [value for value in values if not np.isnan(value)]
    if not known:
        return ""
    quantiles = np.quantile(known, [0.5, 0.9], method="higher")
    return "; ".join(f"{value:.2g}" if np.isfinite(value) else missing for value in quantiles)


def summary(results: list[Result], cap: float) -> list[str]:
    """A row of the table. Every run has the same weight in the coverage, whatever its points."""
    scores = [result.scores for result in results if len(result.scores)]
    coverage = [np.mean(each <= 1.96) for each in scores]
    # Where NGSolve does not finish, the cap stands for its time.
    ratios = [result.run.seconds / np.minimum(result.peer_seconds, cap) for result in results]
    return [
        f"{len(scores)} of {len(results)}",
        spread([result.error for result in results]),
        f"{np.mean(coverage):.0%}; {np.quantile(coverage, 0.1, method='lower'):.0%}"
        if scores
        else "",
        spread([np.median(each) for each in scores]),
        f"{max(map(np.max, scores)):.1f}" if scores else "",
        spread([result.run.seconds for result in results]),
        spread([result.peer_seconds for result in results]),
        spread(ratios),
    ]


def seeds(text: str) -> list[int]:
    if ":" in text:
        return list(range(*map(int, text.split(":"))))
    return [int(seed) for seed in text.split(",")]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.ordinary", description=__doc__)
    add = parser.add_argument
    add("--kinds", nargs="+", choices=ALL_KINDS, default=list(ALL_KINDS))
    add("--seeds", type=seeds, help="as 0:12 or 3,5,8 (default: up to six, from 100)")
    add("--tasks", nargs="+", choices=elements.TASKS, default=elements.TASKS)
    add("--cap", type=float, default=10, help="CPU seconds for one run (default: 10)")
    add("--tol", type=float, help="relative; 0 gives no tol (default: 1e-4 for a total, else 1e-3)")
    add("--walks", type=int, help="n_walks, in place of its default")
    add("--plain", action="store_true", help="with variance_reduction=False")
    add("--no-peer", action="store_true", help="leave out NGSolve's time")
    add("--retime-peer", action="store_true", help="do not take NGSolve's time from the cache")
    add("--json", type=argparse.FileType("w"), help="write a line for each run to this file")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    results: dict[tuple[str, str], list[Result]] = {}
    for kind in options.kinds:
        warm_up(draw(kind, 1))
        for seed in options.seeds or range(100, 100 + N_SEEDS.get(kind, 6)):
            case = draw(kind, seed)
            if options.retime_peer:
                elements.forget_peer(case)
            for task in options.tasks:
                result = judge(case, task, options)
                print_run(case, task, result)
                results.setdefault((kind, task), []).append(result)
                results.setdefault(("all", task), []).append(result)
                if options.json:
                    line = {"kind": kind, "seed": seed, "task": task, "method": result.run.method}
                    line |= {"error": result.error, "std": result.std}
                    line |= {"seconds": result.run.seconds, "peer_seconds": result.peer_seconds}
                    print(json.dumps(line), file=options.json, flush=True)

    print(
        f"\nEach cell has the median (for coverage the mean), then the worst tenth. Runs are capped"
        f" at {options.cap:g} s. Exact error bars give an error/std of 0.67.\n"
    )
    header = ["Kind", "Task", "Finished", "Error", "Within 1.96 std", "Error/std", "Largest"]
    kinds = [*options.kinds, "all"] if len(options.kinds) > 1 else options.kinds
    print_table(
        [*header, "Seconds", "NGSolve's seconds", "Ratio"],
        [
            [kind, task, *summary(results[kind, task], options.cap)]
            for kind in kinds
            for task in options.tasks
        ],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
