"""A simulated stage. Its encoder reads the motor, and the carriage lags by the backlash."""

import math

from pydantic import Field

from wfcontrol.devices import Stage, Wiring
from wfcontrol.units import Duration, Length


class SimStage(Stage):
    simulated = True

    class Settings(Stage.Settings):
        backlash: Length = Field(default=0.0, ge=0)
        time_per_mm: Duration = 0.5

    settings: Settings

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.focus = sum(settings.limits) / 2
        self._from = self._to = self._carriage = self.focus
        self._left = self._arrives = self.clock.now()

    def defocus_at(self, moment: float) -> float:
        """Where the carriage really is, from the focus. Moving up, it is where the encoder says."""
        motor = self._motor_at(moment)
        return min(max(self._carriage, motor), motor + self.settings.backlash) - self.focus

    def _motor_at(self, moment: float) -> float:
        if moment >= self._arrives:
            return self._to
        return self._from + (self._to - self._from) * max(0, moment - self._left) / (
            self._arrives - self._left or math.inf
        )

    def _position(self) -> float:
        return self._motor_at(self.clock.now())

    def _start_move(self, position: float) -> None:
        now = self.clock.now()
        self._carriage = self.defocus_at(now) + self.focus
        self._from, self._to, self._left = self._motor_at(now), position, now
        self._arrives = now + abs(self._to - self._from) * 1e3 * self.settings.time_per_mm

    def _is_moving(self) -> bool:
        return self.clock.now() < self._arrives

    def _stop(self) -> None:
        self._start_move(self._position())
