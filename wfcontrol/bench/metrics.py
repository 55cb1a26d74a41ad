"""What is read off a frame, on NumPy or CuPy."""

import numpy as np

from ..arrays import Backend, HostArray
from ..errors import InputError
from ..units import Point, size_of


def disc(shape: tuple[int, int], centre: Point, radius: float) -> HostArray:
    """The pixels within `radius` of `centre`, all of which must lie on the sensor."""
    if not 0 <= radius < np.inf:
        raise InputError(f"The target's radius is {radius}. Give 0 pixels or more.")
    (height, width), reach = shape, int(radius)
    if not (reach <= centre.x < width - reach and reach <= centre.y < height - reach):
        raise InputError(
            f"The target {centre}{f' with radius {radius:g}' if radius else ''} is off the "
            f"{size_of(shape)} sensor. Keep it within 0,0 and {width - 1},{height - 1}."
        )
    y, x = np.ogrid[:height, :width]
    return np.asarray(np.hypot(x - centre.x, y - centre.y) <= radius)


class Target:
    """A set of pixels. Only the box around them is ever uploaded."""

    def __init__(self, pixels: HostArray, backend: Backend) -> None:
        self._box = tuple(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(pixels))
        self._backend = backend
        self._weights = backend.upload(pixels[self._box].astype(np.float32))

    def measure(self, frame: HostArray) -> tuple[float, float]:
        """The sum and the peak of the target's pixels, in one transfer each way."""
        xp, pixels = self._backend.xp, frame[self._box]
        if pixels.size == 1:  # not worth the journey
            return float(pixels.item()), float(pixels.item())
        values = self._backend.upload(pixels.astype(np.float32)) * self._weights
        total, peak = self._backend.download(xp.stack([xp.sum(values), xp.max(values)])).tolist()
        return total, peak
