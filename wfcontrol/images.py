"""Images and stacks of frames, from and to files."""

import logging
import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, UnidentifiedImageError

from .arrays import HostArray
from .errors import InputError
from .files import read_array, unreadable


def read_frames(path: Path) -> HostArray:
    """(frames, y, x) from a TIFF, a .npy file or a single picture."""
    frames = read_array(path, finite=False) if path.suffix.lower() == ".npy" else _read_image(path)
    if (
        frames.ndim < 2
        or frames.dtype.kind not in "iuf"
        or sum(n > 1 for n in frames.shape[:-2]) > 1
    ):
        raise InputError(
            f"{path} holds {frames.dtype} of shape {frames.shape}. "
            "Give one stack of grey frames, from one channel and one time."
        )
    return frames.reshape(-1, *frames.shape[-2:])


def read_phases(path: Path, levels: int = 0) -> HostArray:
    """A map in radians: from a .npy file, or from an image whose grey range spans one wave.

    A 16-bit image that stays below the `levels` of a deep panel has those for its range.
    """
    if path.suffix.lower() == ".npy":
        phases = read_array(path)
    elif (phases := _read_image(path)).dtype.kind == "u":
        fits_panel = phases.itemsize > 1 and levels > max(256, int(phases.max()))
        phases = phases * (math.tau / (levels if fits_panel else 256**phases.itemsize))
    else:
        raise InputError(f"{path} has no grey range. Give 8 or 16 bits, or a .npy file.")
    if phases.ndim != 2 or phases.dtype.kind not in "if":
        raise InputError(
            f"{path} holds {phases.dtype} of shape {phases.shape}. "
            "Give rows and columns of radians; save grey levels as an image."
        )
    return phases


def write_ome_tiff(
    path: Path,
    frames: Iterable[HostArray],
    shape: tuple[int, ...],
    dtype: np.dtype[np.generic],
    z: HostArray,
    pixel: float | None,
) -> None:
    """One frame at a time. OME's lengths are in micrometres."""
    metadata = {"axes": "ZYX", "PhysicalSizeZ": float(np.ptp(z)) / (len(z) - 1) * 1e6}
    metadata["Plane"] = {
        "PositionZ": (z * 1e6).tolist(),
        "PositionZUnit": ["\N{MICRO SIGN}m"] * len(z),
    }
    if pixel:
        metadata |= {"PhysicalSizeX": pixel * 1e6, "PhysicalSizeY": pixel * 1e6}
    tifffile.imwrite(
        path,
        iter(frames),
        shape=shape,
        dtype=dtype,
        ome=True,
        bigtiff=math.prod(shape) * dtype.itemsize > 2**31,
        photometric="minisblack",
        metadata=metadata,
        # Readers that ignore OME take the pixel size from here.
        resolution=(0.01 / pixel,) * 2 if pixel else None,
        resolutionunit="CENTIMETER" if pixel else None,
    )


def _read_image(path: Path) -> HostArray:
    try:
        if path.suffix.lower() in (".tif", ".tiff"):
            return _read_tiff(path)
        with Image.open(path) as image:
            deep = image.mode.startswith(("I", "F"))
            return np.asarray(image if deep else image.convert("L"))
    except (UnidentifiedImageError, ValueError, LookupError, ImportError, struct.error) as error:
        raise InputError(
            f"{path} is not an image that can be read ({error}). "
            "Copy it again if it is cut short, or save it as .npy, PNG or uncompressed TIFF."
        ) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _read_tiff(path: Path) -> HostArray:
    with _no_complaints(), tifffile.TiffFile(path) as tiff:
        # A stack that was written page by page is one series for each.
        alike = [series for series in tiff.series if series.shape == tiff.series[0].shape]
        stack, colour = (
            np.stack([series.asarray() for series in alike]),
            alike[0].axes.endswith("S"),
        )
    if colour and stack.shape[-1] <= 4:
        stack = stack[..., :3].mean(axis=-1).astype(stack.dtype)
    return stack[0] if len(stack) == 1 else stack


@contextmanager
def _no_complaints() -> Iterator[None]:
    """tifffile only logs that pages are missing, and lost planes would shift every position."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(errors[0])
