"""A shutter, or a light source that can be switched, for dark frames."""

from abc import ABC, abstractmethod

from ..units import Duration
from .device import Device


class Shutter(Device, ABC):
    class Settings(Device.Settings):
        settling: Duration

    settings: Settings

    def set_open(self, is_open: bool) -> float:
        """Returns when the light will have settled."""
        self._set_open(is_open)
        return self.clock.now() + self.settings.settling

    @abstractmethod
    def _set_open(self, is_open: bool) -> None: ...
