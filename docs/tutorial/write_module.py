"""Writes module.step: a silicon die on a copper spreader on an aluminium heat sink, in mm.

It needs netgen, from the extra ``bench``.
"""

from pathlib import Path

from netgen.occ import Box, Compound

sink = Box((0, 0, 14), (42, 30, 18))
for x in range(0, 42, 10):
    sink += Box((x, 0, 0), (x + 2, 30, 14))
for face in sink.faces:
    if face.center.z < 17:
        face.name = "fins"
solids = {
    "sink": sink,
    "spreader": Box((8, 5, 18), (30, 25, 20)),
    "die": Box((12, 9, 20), (20, 17, 21)),
}
for name, shape in solids.items():
    shape.solids.name = name
module = Compound([shape.solids[0] for shape in solids.values()])
module.WriteStep(str(Path(__file__).with_name("module.step")))
