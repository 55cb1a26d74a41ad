"""Put a saved mask on the SLM, or a saved shape on the mirror."""

import numpy as np
from numpy.typing import ArrayLike

from ..bench import Bench
from ..bench.rendering import Renderer
from ..bench.segments import Segments
from ..devices import SLM, Mirror
from ..errors import InputError
from ..units import Extent


def show(bench: Bench, mask: ArrayLike) -> None:
    """`mask` holds the phase of each segment, [row, column], in radians."""
    phases = np.asarray(mask)
    if phases.ndim != 2 or phases.dtype.kind not in "iuf":
        raise InputError(
            f"The mask is {phases.dtype} of shape {phases.shape}. Give rows and columns of radians."
        )
    slm = bench.require("slm", SLM)
    segments = Segments(slm, Extent(phases.shape[1], phases.shape[0]))
    [frame] = Renderer(slm, segments).frames(segments.from_grid(phases.astype(float))[None])
    bench.command(slm, slm.show, frame)


def hold_shape(bench: Bench, command: ArrayLike) -> None:
    """Give the mirror a saved command, to keep after the bench closes."""
    mirror = bench.require("mirror", Mirror)
    bench.command(mirror, mirror.apply, command)
    mirror.hold()
