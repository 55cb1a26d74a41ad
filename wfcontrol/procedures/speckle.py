"""The speckle under random masks: the yardstick of a focus, and the proof that a bench is alive."""

from dataclasses import dataclass

import numpy as np

from ..arrays import HostArray
from ..errors import SignalError


def enhancement_limit(segments: int) -> float:
    """The mean best enhancement of one speckle grain (Vellekoop and Mosk)."""
    return np.pi / 4 * (segments - 1) + 1


@dataclass(frozen=True)
class Speckle:
    readings: HostArray
    """One for each random mask."""
    repeats: HostArray
    """All for one mask: their spread is noise alone."""
    dark_error: float

    @property
    def mean(self) -> float:
        return float(self.readings.mean())

    @property
    def error(self) -> float:
        return float(np.hypot(_standard_error(self.readings), self.dark_error))

    def check(self, image: HostArray | None) -> None:
        """Name a blocked beam or a dead SLM before the budget is spent on it."""
        if self.mean <= 4 * self.error:
            if image is not None and image.mean() > 4 * self.error:
                raise SignalError(
                    "The camera sees light, but none on the target: it lies outside the speckle, "
                    "or the SLM is dead and leaves it dark. Check the target and the SLM."
                )
            raise SignalError(
                "No light reaches the target: the beam is blocked, or too dim to tell from the "
                "dark. Check the laser, the shutter and the beam path, or lengthen the exposure."
            )
        noise = self.repeats.var()
        # Speckle varies about as much as its mean, so noise this small could not hide it.
        if self.readings.var() <= 4 * noise and noise < 0.05 * self.mean**2:
            raise SignalError(
                "The light does not respond to the SLM: the SLM is dead, or the beam misses it and "
                "only stray light arrives. Check its power, its cable and the polarisation."
            )

    def enhancement(self, focus: HostArray) -> tuple[float, float]:
        """From repeated readings of the focus, with its standard error."""
        value = float(focus.mean() / self.mean)
        return value, float(np.hypot(value * self.error, _standard_error(focus)) / self.mean)

    def doubt(self, focus: HostArray, segments: int) -> str | None:
        """Why these readings are no focus: a lucky mask, or noise, could have given them."""
        enhancement = self.enhancement(focus)[0]
        luck = min(5 * self.readings.std() / self.mean, (enhancement_limit(segments) - 1) / 2)
        noise = 5 * np.hypot(self.error, _standard_error(focus)) / self.mean
        if enhancement > 1 + max(luck, noise):
            return None
        return (
            f"No focus formed: the enhancement is {enhancement:.2g}. The SLM may be dead, the "
            "light too dim or the medium drifting. Check them, or try fewer segments."
        )


def _standard_error(values: HostArray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
