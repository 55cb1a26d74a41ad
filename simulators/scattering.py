"""The light path of the scattering twin: laser, shutter, SLM, medium, sensors."""

import math
from pathlib import Path

import numpy as np
from pydantic import Field

from wfcontrol.arrays import HostArray
from wfcontrol.devices import Wiring
from wfcontrol.units import Duration

from .light import LightPath
from .media import MeasuredMedium, Medium, RandomMedium
from .parts import partner
from .slm import SimSLM

_DRIFT_STEP = 1e-3  # of the decorrelation time


class SimMedium(LightPath):
    class Settings(LightPath.Settings):
        matrix: Path | None = None
        grain: float = Field(default=4.0, ge=1)
        unmodulated: float = Field(default=0.0, ge=0, le=1)
        decorrelation: Duration | None = Field(default=None, gt=0)

    settings: Settings

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self._slm = partner(wiring, "slm", SimSLM)
        self._medium: Medium = (
            MeasuredMedium(self._slm.shape, settings.matrix)
            if settings.matrix
            else RandomMedium(self._slm.shape, settings.grain, self._random)
        )
        self.output_shape = self._medium.output_shape
        self._modulated = math.sqrt(1 - settings.unmodulated)
        self._unmodulated = math.sqrt(settings.unmodulated)
        self._drifted = self.clock.now()
        self._aim_detector()

    def photons_on_camera(
        self, started: float, ended: float, shape: tuple[int, int], pixel: float | None = None
    ) -> HostArray:
        self._drift(started)
        speckles = [
            abs(self._medium.propagate(self._modulated * field + self._unmodulated, shape)) ** 2
            for field in self._slm.fields(started, ended)
        ]
        return np.asarray(sum(speckles) * (self._dose(ended - started) / len(speckles)))

    def photons_on_detector(self, started: float, ended: float) -> float:
        """The detector sees what the camera's central pixel sees."""
        self._drift(started)
        speckles = [
            abs(self._modulated * complex(field @ self._detector_row) + self._detector_rest) ** 2
            for field in self._slm.fields(started, ended)
        ]
        return sum(speckles) * self._dose(ended - started) / len(speckles)

    def focus_truth(self, segment_map: HostArray, target: HostArray | None) -> dict[str, float]:
        outputs = [(0, 0)] if target is None else np.argwhere(target) - np.array(target.shape) // 2
        field, labels = self._modulated * self._slm.settled_field(), segment_map.ravel() + 1
        # What each segment sends to each output now. The first column is the light that stays put.
        parts = np.zeros((len(outputs), labels.max() + 1), complex)
        for part, (y, x) in zip(parts, outputs, strict=True):
            row = self._medium.row(y, x)
            np.add.at(part, labels, (row * field).astype(complex))
            part[0] += self._unmodulated * row.sum()
        focus = np.sum(abs(parts.sum(axis=1)) ** 2)
        speckle = np.sum(abs(parts) ** 2)
        return {
            "fraction_of_optimum": float(focus / _best_focus(parts)) if speckle else 0.0,
            "enhancement": float(focus / speckle) if speckle else 0.0,
        }

    def _drift(self, moment: float) -> None:
        lifetime, elapsed = self.settings.decorrelation, moment - self._drifted
        if lifetime and elapsed > _DRIFT_STEP * lifetime:
            self._medium.drift(math.exp(-elapsed / lifetime), self._random)
            self._drifted = moment
            self._aim_detector()

    def _aim_detector(self) -> None:
        self._detector_row = self._medium.row(0, 0)
        self._detector_rest = self._unmodulated * complex(self._detector_row.sum())


def _best_focus(parts: HostArray) -> float:
    """Exact for one output. For several, the better climb: from here, or from the top mode."""
    top_mode = np.linalg.svd(parts, full_matrices=False).Vh[0].conj()
    phasors = np.stack([np.ones_like(top_mode), top_mode], axis=1)
    for _ in range(100):
        phasors = np.exp(1j * np.angle(parts.conj().T @ (parts @ phasors)))
    return float(np.sum(abs(parts @ phasors) ** 2, axis=0).max())
