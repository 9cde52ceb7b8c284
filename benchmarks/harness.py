"""Timing and reporting that the benchmarks share."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence


def best_seconds(*jobs: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each job's least wall time. Jobs take turns, so a slow spell hits them all."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def run_sections(sections: Sequence[Callable[[], None]], names: Sequence[str]) -> None:
    """Run the functions with these names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(names) - set(by_name):
        sys.exit(f"Unknown section {', '.join(sorted(unknown))}. Choose from {', '.join(by_name)}.")
    for name in names or by_name:
        by_name[name]()


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()
