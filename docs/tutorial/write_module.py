"""Writes module.step: a silicon die on a copper spreader on an aluminium heat sink, in mm.

It needs netgen, from the extra ``bench``.
"""

from pathlib import Path

from netgen.occ import Box, Compound

sink = Box((0, 0, 12), (33, 24, 16))
for x in range(0, 33, 10):
    sink += Box((x, 0, 0), (x + 3, 24, 12))
for face in sink.faces:
    if face.center.z < 15:
        face.name = "fins"
solids = {
    "sink": sink,
    "spreader": Box((6, 4, 16), (24, 20, 19)),
    "die": Box((10, 8, 19), (18, 16, 20.5)),
}
for name, shape in solids.items():
    shape.solids.name = name
module = Compound([shape.solids[0] for shape in solids.values()])
module.WriteStep(str(Path(__file__).with_name("module.step")))
