"""Finds a river's velocity and rate of decay from eight sensors downstream of an outfall."""

import numpy as np
from scipy.optimize import least_squares

from wossurrogate import EllipticProblem, PointSource, ProblemFamily, WoSEstimator
from wossurrogate.domains import Box


def river(velocity, decay):
    return EllipticProblem.convection_diffusion(
        Box([0, 0], [4, 1]),
        diffusivity=0.2,
        velocity=[velocity, 0],
        reaction=decay,
        source=PointSource([1, 0.4]),
    )


family = ProblemFamily(river, velocity=(0, 3), decay=(0, 2))
model = WoSEstimator(n_walks=256, random_state=0).fit(family)
sensors = np.array([[x, y] for x in (0.6, 1.4, 2, 2.8) for y in (0.3, 0.7)])


def rows(parameters):
    return np.hstack([sensors, np.tile(parameters, (len(sensors), 1))])


# The readings come from the true parameters, with a noise of 1%.
truth = [1.3, 0.5]
readings = model.predict(rows(truth))
noise = 0.01 * readings
readings += noise * np.random.default_rng(0).standard_normal(len(sensors))


def misfits(parameters):
    return (model.predict(rows(parameters)) - readings) / noise


def jacobian(parameters):
    # SciPy's own differences take steps of 1e-8, which would measure only the solver's error.
    return model.predict_gradient(rows(parameters))[:, 2:] / noise[:, None]


fit = least_squares(misfits, [0.5, 1], jacobian, bounds=family.bounds, xtol=1e-3)
errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
for name, found, error, true in zip(family.names, fit.x, errors, truth, strict=True):
    print(f"{name}: {found:.3f} ± {error:.3f} (true: {true})")
