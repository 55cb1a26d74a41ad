"""A simulated deformable mirror: Gaussian influence functions, uneven gains and hysteresis."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from wfcontrol.arrays import HostArray
from wfcontrol.devices import Mirror, Wiring
from wfcontrol.optics.pupil import Pupil
from wfcontrol.optics.zernike import Mode, modes_in
from wfcontrol.units import Length

from .parts import own_random

_REACH = 1.15  # of the outermost actuators, in pupil radii
_PLAYS = np.array([[0.01], [0.04], [0.16]])  # the dead bands that make up the hysteresis


class SimMirror(Mirror):
    simulated = True

    class Settings(Mirror.Settings):
        across: int = Field(default=9, ge=3, le=20)
        stroke: Length = 2e-6
        coupling: float = Field(default=0.4, gt=0, lt=1)
        gain_spread: float = Field(default=0.0, ge=0, le=1)
        hysteresis: float = Field(default=0.0, ge=0, le=1)

    settings: Settings

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        line = np.linspace(-_REACH, _REACH, settings.across)
        places, self._spacing = np.add.outer(1j * line, line).ravel(), line[1] - line[0]
        self._places = places[abs(places) < _REACH + self._spacing / 2]
        self.actuators = len(self._places)
        near = abs(np.subtract.outer(self._places, self._places)) < 1.1 * self._spacing
        self.neighbours = [(i, j) for i, j in np.argwhere(np.triu(near, 1)).tolist()]
        self._gains = own_random(wiring).normal(1, settings.gain_spread, self.actuators)
        self._lagging = np.zeros((len(_PLAYS), self.actuators))
        self.heights: HostArray = np.zeros(self.actuators)

    def influences(self, pupil: Pupil) -> HostArray:
        """The optical path from a height of 1 on each actuator."""
        distances = abs(np.subtract.outer(self._places, pupil.x + 1j * pupil.y)) / self._spacing
        return np.asarray(self.settings.stroke * self.settings.coupling ** (distances**2))

    def factory_control(self) -> Mapping[Mode, HostArray] | None:
        """From the design alone: it knows neither this mirror's gains nor its hysteresis."""
        pupil, modes = Pupil(48), modes_in("noll", 2, 28)
        inside = pupil.aperture > 0.5
        shapes = self.influences(pupil)[:, inside]
        shapes -= shapes.mean(axis=1, keepdims=True)
        commands = pupil.modes(modes)[:, inside] @ np.linalg.pinv(shapes, rcond=0.01)
        return dict(zip(modes, commands, strict=True))

    def _apply(self, command: HostArray) -> None:
        self._lagging = self._lagging.clip(command - _PLAYS, command + _PLAYS)
        lag = self.settings.hysteresis * (self._lagging.mean(axis=0) - command)
        self.heights = self._gains * (command + lag)
