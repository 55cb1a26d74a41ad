"""Fit the medium to every reading so far, and probe around the focus that the fit predicts.

A probe gives each segment one of two phases, and a Hadamard row chooses between them. Their
common part is a reference that forms the best focus known; their difference swings a share of the
light against it. The brighter the focus grows, the more it amplifies the next signal.
"""

import numpy as np

from ..arrays import HostArray
from .basis import Hadamard
from .estimate import Estimate
from .fit import Block
from .shaper import Search, Shaper

_GROWTH = 1 / 12  # of the readings so far, added between two fits
_FIRST_BLOCK = 12
_WORTH_A_REPEAT = 6  # a block this long reads its first mask again, to learn the noise
_SHARES = 1 - np.geomspace(0.01, 0.9, 40)  # of the light, to swing
_UNMODULATED = 0.3  # its prior intensity, in mean speckles


class Adaptive(Shaper):
    def _search(self) -> Search[None]:
        self._basis = Hadamard(self.segments)
        self._estimate = Estimate(self._basis, self._backend, self._rng)
        self._fitted = 0
        yield from self._sweep(self._rng.uniform(0, 2 * np.pi, self.segments), quadratures=2)
        while self._remaining:
            # Now only the phase error matters. Random signs spread it evenly over the rows.
            signs = np.pi * self._rng.integers(0, 2, self.segments)
            yield from self._sweep(signs - np.angle(self._transmission), quadratures=1)

    @property
    def _transmission(self) -> HostArray:
        return self._estimate.transmission[: self.segments]

    def _sweep(self, axes: HostArray, quadratures: int) -> Search[None]:
        """Every Hadamard row, with each segment's reference forwards or backwards on its axis."""
        order = self._basis.order
        direction = self._padded(1j * np.exp(1j * axes))[:-1]
        sweeps = [self._estimate.new_sweep(direction) for _ in range(quadratures)]
        row, smallest = 0, int(np.clip(order // 8, 2, _FIRST_BLOCK))
        while row < order and self._remaining:
            size = max(smallest, int(_GROWTH * self.measurements / quadratures))
            rows = np.arange(row, min(row + size, order))
            for quadrature, sweep in enumerate(sweeps):
                if self._remaining:
                    yield from self._probe(sweep, rows, axes, turn=(-1j) ** quadrature)
            row += size
            if not self._remaining or self.measurements > self._fitted * (1 + _GROWTH / 2):
                self._refit()

    def _probe(self, sweep: int, rows: HostArray, axes: HostArray, turn: complex) -> Search[None]:
        along = self._transmission * np.exp(1j * axes) * turn
        signs = np.where(along.real < 0, -1, 1)
        angle = np.arcsin(np.sqrt(self._best_share(abs(signs @ along) ** 2 / self.segments)))
        # A piston moves the probes against any unmodulated light, and around the grey curve.
        piston = self._rng.uniform(0, 2 * np.pi)
        centre = (axes + piston).astype(np.float32)
        swing = np.where(signs > 0, angle, np.pi - angle).astype(np.float32)

        repeat = min(len(rows), self._remaining - 1) >= _WORTH_A_REPEAT
        rows = rows[: self._remaining - repeat]
        shown = np.append(rows, rows[0]) if repeat else rows
        readings = np.empty(len(shown))
        for first in range(0, len(shown), self._batch):
            batch = slice(first, first + self._batch)
            readings[batch] = yield centre + swing * self._basis.rows(shown[batch])
        difference = readings[-1] - readings[0] if repeat else None
        if difference is not None:
            readings[0] += difference / 2

        reference = self._padded(signs * np.cos(angle) * np.exp(1j * axes))
        reference[-1] = np.sqrt(_UNMODULATED) * np.exp(-1j * piston)
        block = Block(sweep, rows[0], reference, np.sin(angle), readings[: len(rows)], difference)
        self._estimate.add(block)

    def _best_share(self, focus: float) -> float:
        """The share of the light to swing for the best signal to noise, given the full focus."""
        noise, speckle = self._estimate.noise, self._estimate.speckle
        if noise is None:
            return 0.5
        reference, swung = (1 - _SHARES) * (focus + speckle), _SHARES * speckle
        # The swung light's own speckle is noise too, until the medium is known.
        unknown = max(0.05, 1 - float(np.mean(abs(self._transmission) ** 2)) / speckle)
        variance = noise.variance(reference + swung) + unknown * swung**2 + 0.01 * speckle**2
        return float(_SHARES[np.argmax(swung * reference / variance)])

    def _padded(self, field: HostArray) -> HostArray:
        padded = np.zeros(self._basis.order + 1, np.complex64)
        padded[: self.segments] = field / np.sqrt(self.segments)
        return padded

    def _refit(self) -> None:
        self._estimate.refit()
        self._fitted = self.measurements
        unmodulated = self._estimate.transmission[-1]
        self._best = np.angle(unmodulated * self._transmission.conj()).astype(float)
