"""Runs the named families, or all of them, and fails if error bars are too narrow or too wide."""

import sys

from joblib import Parallel, delayed

from known_solutions import calibration
from known_solutions.calibration import FAMILIES, Scores

from .harness import print_table

N_PROBLEMS = 20


def faults(family: str, scores: Scores) -> list[str]:
    checks = {
        "a value or std is not finite": scores.is_finite,
        "too few values lie within 1.96 std": scores.coverage >= calibration.LEAST_COVERAGE,
        "a value is far off with no warning": scores.worst_unwarned <= calibration.LARGEST_SCORE,
        "the error bars are too wide": scores.median >= calibration.least_median(family),
    }
    return [f"{family}: {fault}" for fault, is_passed in checks.items() if not is_passed]


def main(families: list[str]) -> None:
    if unknown := set(families) - set(FAMILIES):
        sys.exit(f"Unknown family {', '.join(sorted(unknown))}. Choose from {', '.join(FAMILIES)}.")
    rows = []
    found = []
    jobs = (delayed(calibration.scores_of)(family, range(N_PROBLEMS)) for family in families)
    for family, scores in zip(families, Parallel(n_jobs=-1)(jobs), strict=True):
        found += faults(family, scores)
        rows.append(
            [
                family.replace("_", " "),
                len(scores.values),
                f"{scores.coverage:.1%}",
                f"{scores.median:.2g}",
                f"{scores.worst_unwarned:.2g}",
                f"{scores.warned.mean():.0%}",
            ]
        )
    print(f"{N_PROBLEMS} problems in each family. Exact error bars give a median of 0.67.\n")
    header = ["Values", "Within 1.96 std", "Median error/std", "Worst with no warning", "Warned"]
    print_table(["Family", *header], rows)
    if found:
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main(sys.argv[1:] or FAMILIES)
