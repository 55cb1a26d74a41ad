"""A simulated stage."""

from wfcontrol.devices import Stage, Wiring

from .carriage import Carriage, Mechanics


class SimStage(Stage):
    simulated = True

    class Settings(Stage.Settings, Mechanics):
        pass

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.carriage = Carriage(self.clock, sum(settings.limits) / 2, settings)

    def _position(self) -> float:
        return self.carriage.position

    def _start_move(self, position: float) -> None:
        self.carriage.go(position)

    def _start_homing(self) -> None:
        self.carriage.go(self.carriage.focus)

    def _is_moving(self) -> bool:
        return self.carriage.moving

    def _stop(self) -> None:
        self.carriage.stop()
