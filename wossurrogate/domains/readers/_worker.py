"""Calls OpenCASCADE. The STEP reader runs this file as a script, in a process of its own.

It writes the file on standard input as GLB, with a primitive for each face.
"""

import sys
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    result, memory, millimetres, angle = sys.argv[1:]
    if sys.platform == "linux":  # Other systems have no such limit, or do not enforce it.
        import resource

        inherited = resource.getrlimit(resource.RLIMIT_DATA)[0]
        limit = min(int(memory), inherited % 2**63)  # No limit is -1.
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    # cascadio would load trimesh if it could, which takes longer than most files do.
    sys.modules["trimesh"] = None  # type: ignore[assignment]
    import cascadio

    options: dict[str, Any] = {"merge_primitives": False, "use_parallel": False}
    glb = cascadio.load(
        sys.stdin.buffer.read(), "step", float(millimetres), float(angle), **options
    )
    Path(result).write_bytes(glb or sys.exit("OpenCASCADE cannot read it"))
