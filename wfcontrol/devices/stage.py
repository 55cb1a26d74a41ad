"""One linear axis, in metres."""

from abc import ABC, abstractmethod

from pydantic import Field, field_validator

from ..errors import DeviceError, InputError
from ..units import Duration, Length
from .device import Device

_POLL = 0.01  # seconds


class Stage(Device, ABC):
    """It never homes by itself."""

    class Settings(Device.Settings):
        timeout: Duration = Field(default=60.0, gt=0)
        limits: tuple[Length, Length]
        tolerance: Length = Field(default=1e-6, gt=0)
        approach: Length | None = Field(default=None, ge=0)
        settling: Duration = 0.0

        @field_validator("limits")
        @classmethod
        def _ascending(cls, limits: tuple[float, float]) -> tuple[float, float]:
            if limits[0] >= limits[1]:
                raise InputError("The limits leave no room. Write the lower one first.")
            return limits

    settings: Settings

    @property
    def position(self) -> float:
        """As the controller reads it back."""
        return self._position()

    def check(self, position: float) -> None:
        low, high = self.settings.limits
        if not low <= position <= high:
            raise InputError(
                f"{position * 1e3:g} mm is outside the limits of the {self.role}. "
                f"Stay within {low * 1e3:g} mm to {high * 1e3:g} mm."
            )

    def move_to(self, position: float) -> float:
        """Move, wait, and confirm arrival. Returns the position read back."""
        self.check(position)
        deadline = self.clock.now() + self.settings.timeout
        try:
            self._start_move(position)
            while self._is_moving():
                if self.clock.now() > deadline:
                    raise DeviceError(
                        f"The {self.role} was still moving after {self.settings.timeout:g} s, and "
                        f"was stopped. Check that it is free, or raise {self.role}.timeout."
                    )
                self.clock.wait_until(self.clock.now() + _POLL)
        except BaseException:
            self._stop()
            raise
        self.clock.wait_until(self.clock.now() + self.settings.settling)
        reached = self.position
        if not abs(reached - position) <= self.settings.tolerance:
            raise DeviceError(
                f"The {self.role} stopped at {reached * 1e3:g} mm, not at {position * 1e3:g} mm. "
                "Check that it is homed and free."
            )
        return reached

    @abstractmethod
    def _position(self) -> float: ...

    @abstractmethod
    def _start_move(self, position: float) -> None: ...

    @abstractmethod
    def _is_moving(self) -> bool: ...

    @abstractmethod
    def _stop(self) -> None: ...
