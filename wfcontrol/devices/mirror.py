"""A deformable mirror. A command that could harm it is refused whole, never clipped."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ..arrays import HostArray
from ..errors import InputError
from ..optics.zernike import Mode
from ..units import Duration, Length
from .device import Device


class Mirror(Device, ABC):
    """A command gives each actuator -1 to 1. All zeros is rest, where `close` leaves it."""

    class Settings(Device.Settings):
        settling: Duration
        max_command: float = Field(default=1.0, gt=0, le=1)
        max_difference: float | None = Field(default=None, gt=0)
        max_total: float | None = Field(default=None, gt=0)
        control_matrix: Path | None = None
        control_order: Literal["noll", "ansi", "fringe"] = "noll"
        control_first: int = Field(default=2, ge=0, le=10)
        control_unit: Length = 1e-6

    settings: Settings
    actuators: int
    neighbours: Sequence[tuple[int, int]] = ()
    """Pairs of adjacent actuators. Without them, `max_difference` holds between any two."""
    _moved = False

    def factory_control(self) -> Mapping[Mode, HostArray] | None:
        """The command for a metre rms of optical path in each mode, if the maker gives one."""
        return None

    def check(self, command: ArrayLike) -> HostArray:
        values = np.array(command, dtype=float)
        if values.shape != (self.actuators,) or not np.isfinite(values).all():
            raise InputError(
                f"The command has shape {values.shape}, or holds NaN. "
                f"Give the {self.role} {self.actuators} finite numbers."
            )
        adjacent = values[np.array(self.neighbours)] if len(self.neighbours) else values[None]
        demands = {
            "max_command": np.abs(values).max(),
            "max_difference": np.ptp(adjacent, axis=1).max(),
            "max_total": np.abs(values).sum(),
        }
        for name, demand in demands.items():
            limit = getattr(self.settings, name)
            if limit is not None and demand > limit:
                raise InputError(
                    f"The command needs {demand:g}, over {self.role}.{name} = {limit:g}. "
                    "Scale it down."
                )
        return values

    def apply(self, command: ArrayLike) -> float:
        """Returns when the surface will have settled."""
        values = self.check(command)
        self._moved = True
        self._apply(values)
        return self.clock.now() + self.settings.settling

    def hold(self) -> None:
        """Let the present shape outlast `close`."""
        self._moved = False

    def _make_safe(self) -> None:
        if self._moved:
            self._apply(np.zeros(self.actuators))

    @abstractmethod
    def _apply(self, command: HostArray) -> None: ...
