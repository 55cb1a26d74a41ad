"""What all devices share: validated settings, the bench's clock, and an end."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from pydantic import BaseModel, ConfigDict, Field

from ..arrays import HostArray
from ..clock import Clock
from ..units import Duration


class Table(BaseModel):
    """One table of a setup file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True, kw_only=True)
class Wiring:
    """What the bench gives to a device that it opens."""

    role: str = "device"
    clock: Clock = field(default_factory=Clock)
    seed: int = 0
    opened: Mapping[str, "Device"] = field(default_factory=dict)


class Device:
    """Opening a device connects to it, and moves nothing."""

    simulated: ClassVar[bool] = False

    class Settings(Table):
        timeout: Duration = Field(default=10.0, gt=0)

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        self.settings = settings
        self.role = wiring.role
        self.clock = wiring.clock
        self._closed = False

    def close(self) -> None:
        """Leave the device safe, and let go of it. A second call does nothing."""
        if not self._closed:
            self._closed = True
            try:
                self._make_safe()
            finally:
                self._close()

    def _make_safe(self) -> None:
        """For contracts whose devices can come to harm when left alone."""

    def _close(self) -> None:
        """For drivers that hold a connection."""


class Twin(Device, ABC):
    """The simulated light path between simulated devices."""

    simulated = True

    @abstractmethod
    def focus_truth(self, segment_map: HostArray, target: HostArray | None) -> dict[str, float]:
        """How good the present focus really is. For summaries: no procedure may act on it.

        `segment_map` numbers the segment of each SLM pixel, and is -1 outside the pupil. `target`
        marks pixels of the camera; None stands for the detector.
        """
