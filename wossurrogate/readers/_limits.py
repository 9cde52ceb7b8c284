"""What keeps a small or damaged file from costing unbounded time or memory in a library."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)

# A scene can repeat a mesh any number of times, so a small file may stand for a huge surface.
MAX_TRIANGLES = 50_000_000
MAX_COPIES = 200_000


def expanded_size(
    root: Key, sizes: Mapping[Key, int], members: Mapping[Key, Sequence[tuple[Key, int]]]
) -> int:
    """The size of `root` with all that it refers to. `members` gives keys and numbers of copies."""
    graph = {key: [member for member, _ in own] for key, own in members.items()}
    totals: dict[Key, int] = {}
    try:
        for key in TopologicalSorter({root: [], **graph}).static_order():
            inner = sum(totals[member] * count for member, count in members.get(key, ()))
            totals[key] = min(sizes.get(key, 0) + inner, 10**18)
    except CycleError:
        raise ValueError("the file is damaged: one of its objects contains itself.") from None
    return totals[root]


def refuse_more(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"the file expands to {count:,} {what}, and the limit is {limit:,}.")


@contextmanager
def blaming(library: str) -> Iterator[None]:
    """Libraries let out whatever a damaged file causes."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise ValueError(f"the file is damaged, and {library} stopped at {cause}") from None


def run_apart(task: str, data: bytes, memory: int, *arguments: Any) -> Any:
    """What a function of `_worker` makes of the data, in a process of at most `memory` bytes.

    Its libraries allocate whatever a header claims, print to standard output, and can crash.
    """
    paths = os.pathsep.join(filter(None, sys.path))
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    with TemporaryDirectory() as folder:
        source = Path(folder, "input")
        result = Path(folder, "result")
        source.write_bytes(data)
        done = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("_worker.py"))],
            input=pickle.dumps((task, memory, str(source), str(result), arguments)),
            capture_output=True,
            env=environment,
        )
        if done.returncode == 0:
            return pickle.loads(result.read_bytes())
    cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
    if "MemoryError" in cause:
        raise ValueError(
            f"the file claims, or expands to, more than {memory / 1e6:,.0f} MB, which is too much "
            f"for its {len(data):,} bytes: it is damaged."
        )
    raise ValueError(
        f"the file is cut short or damaged, or uses a feature that is not read "
        f"({cause or 'its reader crashed'})."
    )
