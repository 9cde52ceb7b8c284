"""Runs the named families, or all of them, and fails if one misses its target."""

import sys

import numpy as np

from known_solutions.calibration import FAMILIES, LARGEST_SCORE, LEAST_COVERAGE, scores_of

from .harness import print_table

N_PROBLEMS = 20

if unknown := set(sys.argv[1:]) - set(FAMILIES):
    sys.exit(f"Unknown family {', '.join(sorted(unknown))}. Choose from {', '.join(FAMILIES)}.")
results = {family: scores_of(family, range(N_PROBLEMS)) for family in sys.argv[1:] or FAMILIES}
print(f"{N_PROBLEMS} problems in each family. Exact error bars give a median of 0.67.\n")
print_table(
    ["Family", "Values", "Within 1.96 std", "Median error/std", "Worst with no warning", "Warned"],
    [
        (
            family.replace("_", " "),
            len(scores.values),
            f"{scores.coverage:.1%}",
            f"{np.median(scores.values):.2g}",
            f"{scores.worst_unwarned:.2g}",
            f"{scores.warned.mean():.0%}",
        )
        for family, scores in results.items()
    ],
)
if missed := [
    family
    for family, scores in results.items()
    if not (scores.coverage >= LEAST_COVERAGE and scores.worst_unwarned <= LARGEST_SCORE)
]:
    sys.exit(f"Off target: {', '.join(missed)}.")
