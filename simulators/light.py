"""What every simulated light path has: a source behind a shutter, and a camera at its end."""

from pydantic import Field

from wfcontrol.arrays import HostArray
from wfcontrol.devices import Twin, Wiring
from wfcontrol.units import Rate

from .parts import own_random
from .shutter import SimShutter


class LightPath(Twin):
    output_shape: tuple[int, int] | None = None
    """None where a camera of any size will do."""

    class Settings(Twin.Settings):
        brightness: Rate = Field(default=4e4, le=1e15)
        flicker: float = Field(default=0.0, ge=0, le=1)

    settings: Settings

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self._shutter, self._random = wiring.opened.get("shutter"), own_random(wiring)

    def photons_on_camera(
        self, started: float, ended: float, shape: tuple[int, int], pixel: float | None = None
    ) -> HostArray:
        """The expected number on each pixel during an exposure."""
        raise NotImplementedError

    def _dose(self, exposure: float) -> float:
        if isinstance(self._shutter, SimShutter) and not self._shutter.is_open:
            return 0.0
        power = max(0.0, 1 + self.settings.flicker * self._random.standard_normal())
        return self.settings.brightness * exposure * power
