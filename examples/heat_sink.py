"""An aluminium heat sink from a mesh file: a chip puts 40 W in, and a fan's air takes it out."""

import numpy as np

from wossurrogate import EllipticProblem, Neumann, Robin, WoSEstimator, load_domain

CONDUCTIVITY, POWER, TRANSFER, AIR = 205, 40, 60, 25  # W/(m K), W, W/(m² K), °C


def voxels(size):
    """Cubes of this size in mm: a base of 60 × 60 × 8 mm, and five fins of 4 × 28 mm."""
    x, _, z = np.meshgrid(*(np.arange(size / 2, end, size) for end in (60, 60, 36)), indexing="ij")
    return (z < 8) | (x % 14 < 4)


def write_obj(path, size=2):
    """The cubes' outer faces, with the 20 × 20 mm under the middle of the base as the chip."""
    solid, corners = np.pad(voxels(size), 1), []
    for axis, (one, two, three) in enumerate(np.roll(np.eye(3), -k, axis=0) for k in range(3)):
        starts = np.argwhere(np.diff(solid, axis=axis)) - 1 + one
        corners.append(size * (starts[:, None] + [0 * one, two, two + three, three]))
    quads = np.concatenate(corners)
    is_chip = (np.abs(quads.mean(axis=1) - [30, 30, 0]) < [10, 10, 1e-9]).all(axis=1)
    with open(path, "w") as file:
        file.writelines("v {:g} {:g} {:g}\n".format(*corner) for corner in quads.reshape(-1, 3))
        for name, rows in (("chip", is_chip), ("fins", ~is_chip)):
            file.write(f"g {name}\n")
            faces = 4 * np.flatnonzero(rows)[:, None] + [1, 2, 3, 4]
            file.writelines("f {} {} {} {}\n".format(*face) for face in faces)


def heat_sink(path):
    sink = load_domain(path, scale=1e-3)
    walls = {"chip": Neumann(POWER / sink.area("chip")), "fins": Robin(TRANSFER, ambient=AIR)}
    return EllipticProblem.convection_diffusion(sink, diffusivity=CONDUCTIVITY, boundary=walls)


if __name__ == "__main__":
    write_obj("heat_sink.obj")
    problem = heat_sink("heat_sink.obj")
    model = WoSEstimator(n_jobs=-1, random_state=0).fit(problem)
    print("The chip is at {:.3f} ± {:.3f} °C.".format(*model.mean("chip", return_std=True)))
    for part in problem.domain.parts:
        print("{:+.3f} ± {:.3f} W flow in through the".format(*model.flux(part, True)), part)
