"""From a focal stack to the mutual intensity of its source."""

import numpy as np

from ..arrays import Backend, HostArray
from .answer import Answer
from .descent import published
from .geometry import Geometry
from .misfit import Misfit
from .operators import Dense

METHODS = ("growing", "published")


def solve(
    readings: HostArray,
    sigmas: HostArray | None,
    geometry: Geometry,
    backend: Backend,
    *,
    method: str = METHODS[0],
    seed: int = 0,
    fit_offsets: bool = True,
    iterations: int | None = None,
    rank: int | None = None,
) -> Answer:
    matrix = geometry.kernels(readings.shape[1]).reshape(-1, geometry.samples)
    weights = np.ones(readings.shape) if sigmas is None else sigmas**-2.0
    misfit = Misfit(Dense(matrix, backend), readings, weights)
    rank = rank or (geometry.samples if method == "published" else 6)
    steps = iterations or (500 if method == "published" else 200)
    history = np.sqrt(published(misfit, np.random.default_rng(seed), steps, rank))
    _, values, modes = np.linalg.svd(misfit.modes, full_matrices=False)
    power = values @ values
    optimal = bool(misfit.escapes(2)[1].sum() < 1e-3 * misfit.cost + 1e-8)
    fitted = misfit.fitted().reshape(readings.shape)
    return Answer(
        modes, values**2 / power, power * misfit.unit, fitted, history[-1], optimal, history
    )
