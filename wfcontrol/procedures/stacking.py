"""Capture a focal stack."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..arrays import Backend, HostArray, choose_backend
from ..bench import Bench
from ..bench.capture import (
    SATURATED,
    approach,
    illuminate,
    in_the_dark,
    position_of,
    take_picture,
)
from ..bench.metrics import Sharpness
from ..devices import Camera, Stage
from ..errors import DeviceError, InputError, whole_number
from ..images import write_ome_tiff
from ..runs import Run
from ..runs.recorder import Recorder
from .recording import Count, record_on, truth

TIFF = "stack.ome.tif"


def stack(
    bench: Bench,
    start: float,
    stop: float,
    planes: int,
    *,
    absolute: bool = False,
    average: int = 1,
    dark: int = 0,
    prompt: Callable[[str], object] | None = None,
    device: str | Backend = "auto",
    out: str | Path | None = None,
    progress: Count = lambda done, total: None,
) -> Run:
    """Record evenly spaced planes, from the lowest up, and return the stage to where it was.

    `start` and `stop` count from there, unless `absolute`. `dark` frames are taken behind the
    shutter; without one, `prompt` must ask the operator to block the light, and wait.
    """
    camera, stage = bench.require("camera", Camera), bench.require("stage", Stage)
    bench.calibrated.use("camera", "stage")
    planes, average = (
        whole_number("The number of planes", planes, 2),
        whole_number("The number of frames to average", average, 1),
    )
    if whole_number("The number of dark frames", dark, 0) and not (
        prompt or "shutter" in bench.devices
    ):
        raise InputError(
            "Dark frames need a shutter, or someone to block the light. "
            "Add a [shutter] table, or run this in a terminal."
        )
    if start == stop:
        raise InputError("The first plane and the last are the same. Give a range to scan.")
    home = position_of(bench, stage)
    wanted = np.sort(np.linspace(start, stop, planes)) + (0 if absolute else home)
    for position in (wanted[0], wanted[-1]):
        stage.check(position)
    table, pixel = bench.setup.optics, camera.settings.pixel
    pitch = table.with_pixel(pixel).pitch if table.na and table.wavelength and pixel else 0.25
    sharpness = Sharpness(camera.shape, pitch, choose_backend(device))
    options = {
        "from": start,
        "to": stop,
        "planes": planes,
        "absolute": absolute,
        "average": average,
        "dark": dark,
    }

    def work(recorder: Recorder) -> None:
        recorder.keep(origin=wanted.mean() if absolute else home, full_scale=camera.full_scale)
        if len(hot := bench.calibrated.hot_pixels(camera)):
            recorder.images["hot_pixels"] = hot
        if dark:
            with in_the_dark(bench, prompt):
                recorder.images["dark"] = take_picture(
                    bench, camera, camera.usual_exposure, dark
                ).mean
        illuminate(bench)
        positions, values, errors, clipped = np.zeros((4, planes))
        step, always_clipped = wanted[1] - wanted[0], np.ones(camera.shape, bool)
        for index, position in enumerate(wanted):
            progress(index, planes)
            positions[index] = approach(bench, stage, position, step)
            if (miss := abs(positions[index] - position)) > step / 2:
                raise DeviceError(
                    f"The stage missed a plane by {miss * 1e6:.3g} um, which is over half a step. "
                    "Take larger steps, or lengthen stage.settling."
                )
            picture = take_picture(bench, camera, camera.usual_exposure, average)
            recorder.stream(
                frames=picture.mean, **({} if picture.noise is None else {"noise": picture.noise})
            )
            values[index], errors[index] = sharpness.measure(picture.mean)
            top = picture.mean >= SATURATED * camera.full_scale
            clipped[index], always_clipped = top.sum(), always_clipped & top
            recorder.append(positions=positions[index], sharpness=values[index])
        approach(bench, stage, float(np.clip(home, *stage.limits)), step)
        progress(planes, planes)
        recorder.summary |= {
            "planes": planes,
            "saturated_planes": int(
                np.count_nonzero(clipped > min(always_clipped.sum(), 1e-3 * always_clipped.size))
            ),
            "best_focus": _peak(positions, values) if np.ptp(values) > 8 * errors.max() else None,
            "tiff": str(recorder.folder / TIFF),
            "trusted": True,
        } | truth(bench, lambda twin: twin.wavefront_truth())

    run = record_on(bench, out, "stack", options, work)
    dtype = next(run.planes("frames")).dtype
    write_ome_tiff(
        run.folder / TIFF,
        run.planes("frames"),
        (planes, *camera.shape),
        dtype,
        run.series["positions"],
        pixel,
    )
    return run


def _peak(positions: HostArray, values: HostArray) -> float | None:
    """The top of a parabola through the highest planes; None if the highest is at an end."""
    top = int(values.argmax())
    if top in (0, len(values) - 1):
        return None
    reach = max(1, int(np.sum(values > 0.9 * values[top])) // 2)
    near = slice(max(0, top - reach), top + reach + 1)
    curve, slope, _ = np.polyfit(positions[near] - positions[top], values[near], 2)
    return float(
        np.clip(
            positions[top] - (slope / (2 * curve) if curve < 0 else 0), *positions[near][[0, -1]]
        )
    )
