"""SLMs and DMDs: panels of pixels that each show one of a few levels."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Literal

import numpy as np

from ..arrays import HostArray
from ..errors import InputError
from ..units import Duration, Position, Size
from .device import Device


class Display(Device, ABC):
    """Closing a display does not blank it."""

    class Settings(Device.Settings):
        settling: Duration

    settings: Settings
    shape: tuple[int, int]
    levels: int

    def show(self, frame: HostArray) -> float:
        """Upload a frame of whole levels, [y, x]. Returns when the panel will have settled."""
        if frame.shape != self.shape or frame.dtype.kind not in "biu":
            raise InputError(
                f"The {self.role} shows whole numbers of shape {self.shape}, "
                f"not {frame.dtype} of shape {frame.shape}. Render the mask to a frame first."
            )
        always_fits = frame.dtype.kind == "u" and 256**frame.itemsize <= self.levels
        if not always_fits and not 0 <= frame.min() <= frame.max() < self.levels:
            raise InputError(
                f"A level is out of range. Give the {self.role} 0 to {self.levels - 1}."
            )
        self._show(frame.astype(np.uint8 if self.levels <= 256 else np.uint16, copy=False))
        return self.clock.now() + self.settings.settling

    @abstractmethod
    def _show(self, frame: HostArray) -> None:
        """Return once the panel has the frame."""


class SLM(Display):
    """A phase modulator. Its frames are grey levels; the bench renders phases to them."""

    class Settings(Display.Settings):
        grey_table: Path | None = None
        flatness: Path | None = None
        pupil: Literal["rectangle", "disc"] = "rectangle"
        pupil_size: Size | None = None
        pupil_centre: Position | None = None

    settings: Settings


class DMD(Display):
    """Micromirrors: 0 is off and 1 is on."""

    levels = 2
