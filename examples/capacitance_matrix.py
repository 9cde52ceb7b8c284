"""The capacitance matrix of two electrodes in free space, which come as one mesh.

Column j holds the charges on both electrodes when electrode j is at 1 V and the other at 0 V.
"""

import sys

import numpy as np

from wossurrogate import EllipticProblem, WoSEstimator
from wossurrogate.domains import Mesh

quick = "--quick" in sys.argv
VACUUM = 8.8541878e-3  # pF/mm

corners = np.array([(x, y, z) for x in (0, 1) for y in (0, 1) for z in (0, 1)])
squares = np.array(
    [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
)
triangles = np.vstack([squares[:, [0, 1, 2]], squares[:, [0, 2, 3]]])
# A 10 mm cube and a smaller block. `load_domain("electrodes.stl")` names its bodies likewise.
vertices = np.vstack([10 * corners, [6, 6, 4] * corners + [17, 2, 3]])
electrodes = Mesh(vertices, np.vstack([triangles, triangles + 8]))
bodies = [part for part in electrodes.parts if part.startswith("body_")]

columns = []
for charged in bodies:
    problem = EllipticProblem.convection_diffusion(
        ~electrodes, diffusivity=VACUUM, boundary={charged: 1, "default": 0}
    )
    estimator = WoSEstimator(n_walks=4096 if quick else 500_000, n_jobs=-1, random_state=0)
    estimator.fit(problem)
    columns.append([estimator.flux(body, return_std=True) for body in bodies])

capacitance, std = np.transpose(columns)
for body, values, errors in zip(bodies, capacitance, std, strict=True):
    entries = (f"{value:9.5f} ± {error:.0e}" for value, error in zip(values, errors, strict=True))
    print(body, *entries, "pF")
# The matrix is symmetric, and nothing here has assumed so.
assert abs(capacitance[0, 1] - capacitance[1, 0]) < 4 * np.hypot(std[0, 1], std[1, 0])
