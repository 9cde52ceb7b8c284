"""Calls OpenCASCADE. The STEP reader runs this file as a script, in a process of its own."""

from __future__ import annotations

import io
import sys
from pathlib import Path


def tessellate(data: bytes, millimetres: float, fraction: float, angle: float) -> bytes:
    """A STEP file as GLB, with a primitive for each face.

    The triangles keep within `millimetres` or that `fraction` of the size, whichever is more.
    """
    import cascadio
    import trimesh

    def as_glb(distance: float) -> bytes:
        options = {"merge_primitives": False, "use_parallel": False}
        glb = cascadio.load(data, "step", distance, angle, **options)  # type: ignore[arg-type]
        return glb or sys.exit("OpenCASCADE cannot read it")

    if fraction == 0:
        return as_glb(millimetres)
    rough = as_glb(1e9)
    scene = trimesh.load_scene(io.BytesIO(rough), "glb")
    return rough if scene.is_empty else as_glb(max(millimetres, 1000 * fraction * scene.scale))


if __name__ == "__main__":
    result, memory, *fineness = sys.argv[1:]
    if sys.platform == "linux":  # Other systems have no such limit, or do not enforce it.
        import resource

        inherited = resource.getrlimit(resource.RLIMIT_DATA)[0]
        limit = min(int(memory), inherited % 2**63)  # No limit is -1.
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    Path(result).write_bytes(tessellate(sys.stdin.buffer.read(), *map(float, fineness)))
