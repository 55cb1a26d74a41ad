"""Factored form descent (Zhang et al. 2013): as published, and with a rank that grows."""

import numpy as np

from ..arrays import HostArray
from .misfit import Misfit


def published(misfit: Misfit, rng: np.random.Generator, iterations: int, rank: int) -> list[float]:
    """Algorithm 1: Polak-Ribiere conjugate gradients from random modes. Returns the costs."""
    start = rng.normal(size=(rank, misfit.operator.size, 2)) @ [1, 1j]
    misfit.move_to(0 * start)
    misfit.step(start)
    costs: list[float] = []
    direction = before = np.zeros_like(start)
    for _ in range(iterations):
        downhill = misfit.downhill()
        beta = _dot(downhill, downhill - before) / _dot(before, before) if before.any() else 0
        direction, before = downhill + max(beta, 0) * direction, downhill
        misfit.step(direction)
        costs.append(misfit.cost)
    return costs


def _dot(first: HostArray, second: HostArray) -> float:
    return float(np.vdot(first, second).real)
