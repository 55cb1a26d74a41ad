"""Focus light through a scattering medium."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Backend, HostArray, choose_backend
from ..bench import Bench
from ..bench.meter import Meter, measure_dark
from ..bench.metrics import Target, disc
from ..bench.rendering import Renderer
from ..bench.segments import Segments
from ..devices import SLM, Camera
from ..devices.sensors import Sensor
from ..errors import InputError, WfcontrolError, unknown, whole_number
from ..runs import Run
from ..runs.recorder import Recorder
from ..shaping import Shaper, make_shaper
from ..units import Extent, Point
from .recording import record, truth
from .showing import show
from .speckle import Speckle, enhancement_limit

_CHECKPOINTS = 20
_REPEATS = 32
_SLICE = 0.8  # seconds of readings between two entries in the journal


@dataclass(frozen=True)
class Progress:
    measurements: int
    budget: int
    enhancement: float


def focus(
    bench: Bench,
    *,
    method: str = "adaptive",
    segments: tuple[int, int] | None = None,
    budget: int | None = None,
    targets: Sequence[tuple[int, int]] = (),
    radius: float = 0,
    sensor: str | None = None,
    device: str | Backend = "auto",
    out: str | Path | None = None,
    progress: Callable[[Progress], None] = lambda progress: None,
) -> Run:
    """Find the mask that brightens the target most, leave it on the SLM, and record the run.

    `segments` is (width, height) and a target is (x, y); `sensor` is "camera" or "detector".
    A run that fails or is stopped is saved as far as it got, and then its error is raised.
    """
    backend = choose_backend(device)
    grid = None if segments is None else Extent(*_pair(segments, least=1))
    layout = Segments(bench.require("slm", SLM), grid)
    aim = _aim(bench, sensor, targets, radius)
    shaper = make_shaper(
        method,
        segments=layout.count,
        budget=budget,
        targets=max(1, len(targets)),
        seed=bench.seed,
        device=backend,
    )
    job = _Focusing(bench, layout, aim, shaper, backend, progress)
    options = {
        "method": method,
        "segments": str(layout.grid),
        "budget": shaper.budget,
        "sensor": aim.sensor.role,
        "targets": [] if aim.centre is None else [list(aim.centre)],
        "radius": float(radius),
        "device": backend.name,
    }

    def work(recorder: Recorder) -> None:
        recorder.summary |= options
        try:
            recorder.summary |= job.run(recorder)
        except BaseException:
            job.salvage()
            raise
        finally:
            recorder.summary |= job.counts()
        target = aim.pixels if aim.centre else None
        recorder.summary |= truth(bench, lambda twin: twin.focus_truth(layout.pixel_map(), target))

    return record(out, "focus", bench.seed, options, bench.setup.as_used(), work)


@dataclass(frozen=True)
class _Aim:
    sensor: Sensor
    centre: Point | None
    pixels: HostArray


def _aim(bench: Bench, role: str | None, targets: Sequence[tuple[int, int]], radius: float) -> _Aim:
    roles = ("camera", "detector")
    role = role or next(filter(bench.devices.__contains__, roles), "camera")
    if role not in roles:
        raise unknown("sensor", role, roles)
    sensor = bench.require(role, Sensor)
    if role == "detector":
        if len(targets) or radius:
            raise InputError("A detector has no pixels to choose. Drop the target and its radius.")
        return _Aim(sensor, None, np.ones((1, 1), bool))
    height, width = sensor.shape
    centre = Point(*_pair(targets[0])) if len(targets) else Point(width // 2, height // 2)
    return _Aim(sensor, centre, disc(sensor.shape, centre, radius))


def _pair(values: tuple[int, int], least: int = -(10**9)) -> list[int]:
    if np.asarray(values).shape != (2,):
        raise InputError(
            f"{values!r} is not a pair. Give segments=(width, height) and targets=[(x, y)]."
        )
    return [whole_number(f"Each of {values!r}", value, least) for value in values]


class _Focusing:
    def __init__(
        self,
        bench: Bench,
        layout: Segments,
        aim: _Aim,
        shaper: Shaper,
        backend: Backend,
        progress: Callable[[Progress], None],
    ) -> None:
        self._bench, self._layout, self._aim, self._shaper = bench, layout, aim, shaper
        self._backend, self._progress = backend, progress
        self._renderer = Renderer(bench.require("slm", SLM), layout)
        self._meters: list[Meter] = []
        self._slice = 1
        self._random = np.random.default_rng([bench.seed, *b"speckle"])

    def run(self, recorder: Recorder) -> dict[str, Any]:
        self._recorder, shaper, sensor = recorder, self._shaper, self._aim.sensor
        self._progress(Progress(0, shaper.budget, 1.0))
        target = Target(self._aim.pixels, self._backend)
        dark = measure_dark(self._bench, sensor, target)
        # The best mask is brighter than the probes, so each keeps an exposure of its own.
        self._meters = [Meter(self._bench, self._renderer, sensor, target, dark) for _ in range(2)]
        probes, checks = self._meters

        speckle = self._measure_speckle(checks, dark.error)
        self._search(probes, checks, speckle)
        self._keep_best()
        masks = self._random_masks(_REPEATS)
        masks[1::2] = shaper.best
        between, final = self._read(checks, masks, "final_readings").reshape(-1, 2).T
        self._photograph(checks, "after", shaper.best)

        enhancement, sigma = speckle.enhancement(final)
        recorder.append(curve_measurements=shaper.measurements, curve_enhancement=enhancement)
        self._progress(Progress(shaper.measurements, shaper.measurements, enhancement))
        doubt = speckle.doubt(final, between, shaper.segments)
        verdict = {"enhancement": enhancement, "enhancement_sigma": sigma, "trusted": not doubt}
        return verdict | ({"reason": doubt} if doubt else {})

    def salvage(self) -> None:
        """Save the best mask so far and, if the SLM still answers, leave it there."""
        if self._shaper.measurements:
            self._keep_best()
            with suppress(WfcontrolError):
                show(self._bench, self._layout.to_grid(self._shaper.best))

    def counts(self) -> dict[str, Any]:
        measurements = self._shaper.measurements
        return {
            "measurements": measurements,
            "other_readings": sum(meter.frames_taken for meter in self._meters) - measurements,
            "limit": enhancement_limit(self._shaper.segments),
        }

    def _measure_speckle(self, meter: Meter, dark_error: float) -> Speckle:
        segments = self._shaper.segments
        masks = self._random_masks(int(np.clip(segments // 4, 100, 400)))
        readings = self._read(meter, masks, "speckle_readings")
        repeats = self._read(meter, np.tile(masks[0], (_REPEATS, 1)), "repeat_readings")
        self._photograph(meter, "before", masks[0])
        speckle = Speckle(readings, repeats, dark_error, "shutter" not in self._bench.devices)
        speckle.check(self._recorder.images.get("before"))
        self._recorder.keep(mean_speckle=speckle.mean, limit=enhancement_limit(segments))
        return speckle

    def _search(self, probes: Meter, checks: Meter, speckle: Speckle) -> None:
        shaper, checked = self._shaper, 0
        self._enhancement = 1.0
        while not shaper.done:
            masks = shaper.ask()
            self._recorder.append(batch_sizes=len(masks), batch_digests=zlib.crc32(masks.data))
            shaper.tell(self._read(probes, masks, "readings", shaper.measurements))
            if shaper.measurements - checked >= shaper.budget / _CHECKPOINTS and not shaper.done:
                checked = shaper.measurements
                self._keep_best()
                self._enhancement = float(checks.read(shaper.best[None])[0] / speckle.mean)
                self._recorder.append(
                    curve_measurements=checked, curve_enhancement=self._enhancement
                )

    def _read(
        self, meter: Meter, masks: HostArray, series: str, spent: int | None = None
    ) -> HostArray:
        """In slices, so that the journal and the progress keep up with a slow bench."""
        clock, readings = self._bench.clock, np.empty(len(masks))
        done = 0
        while done < len(masks):
            began = clock.now()
            values = meter.read(masks[done : done + self._slice])
            self._slice = max(1, int(_SLICE * len(values) / max(clock.now() - began, 1e-6)))
            self._recorder.append(**{series: values})
            readings[done : done + len(values)] = values
            done += len(values)
            if spent is not None:
                self._progress(Progress(spent + done, self._shaper.budget, self._enhancement))
        return readings

    def _random_masks(self, count: int) -> HostArray:
        return self._random.uniform(0, 2 * np.pi, (count, self._shaper.segments))

    def _photograph(self, meter: Meter, name: str, mask: HostArray) -> None:
        if isinstance(self._aim.sensor, Camera):
            self._recorder.images[name] = meter.image(mask)

    def _keep_best(self) -> None:
        self._recorder.keep(mask=self._layout.to_grid(self._shaper.best))
