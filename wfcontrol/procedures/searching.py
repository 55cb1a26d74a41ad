"""One focus run on the bench: the dark, the speckle, the search, and the proof of the focus."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..bench import Bench
from ..bench.meter import Meter, measure_dark
from ..bench.metrics import Spots, Target
from ..bench.modulator import Modulator
from ..devices import Camera, Twin
from ..errors import Cancelled, WfcontrolError
from ..runs import Run
from ..runs.recorder import Recorder
from ..shaping import Shaper
from ..shaping.foci import spread_of
from ..shaping.matrix import MatrixMeasurement
from ..shaping.tracking import Tracker
from .aiming import Aim
from .recording import record_on, truth
from .speckle import Speckle, enhancement_limit

_CHECKPOINTS = 20
_REPEATS = 32
_SLICE = 0.8  # seconds of readings between two entries in the journal
_MOST_IN_JOURNAL = 64  # spots; of more, only the mean is kept


@dataclass(frozen=True)
class Progress:
    measurements: int
    budget: int | None
    """None while tracking until stopped."""
    enhancement: float


class FocusJob:
    """The search reads the `watched` spots, which are the aim's unless a matrix is measured."""

    def __init__(
        self,
        bench: Bench,
        modulator: Modulator,
        aim: Aim,
        watched: Spots,
        shaper: Shaper,
        options: dict[str, Any],
    ) -> None:
        self._bench, self._modulator, self._aim, self._watched = bench, modulator, aim, watched
        self._shaper, self.options = shaper, options
        self._limit = enhancement_limit(shaper.segments, modulator.binary, len(aim.spots))
        self._meters: list[Meter] = []
        self._slice, self._enhancement = 1, 1.0
        self._held, self._holds = 0.0, 0
        self._random = np.random.default_rng([bench.seed, *b"speckle"])

    def record(self, out: str | Path | None, progress: Callable[[Progress], None]) -> Run:
        bench, self._progress = self._bench, progress
        return record_on(bench, out, "focus", self.options, self._work)

    def _work(self, recorder: Recorder) -> None:
        self._recorder, shaper = recorder, self._shaper
        recorder.summary |= self.options
        try:
            recorder.summary |= self._run()
        except BaseException:
            if (
                shaper.measurements
            ):  # save the best mask and, if the display answers, leave it there
                self._keep_best()
                with suppress(WfcontrolError):
                    self._modulator.show(shaper.best)
            raise
        finally:
            frames = sum(meter.frames_taken for meter in self._meters)
            recorder.summary |= {
                "measurements": shaper.measurements,
                "other_readings": frames - shaper.measurements,
                "limit": self._limit,
            } | ({"held_enhancement": self._held / self._holds} if self._holds else {})
        recorder.summary |= truth(self._bench, self._truth)

    def _run(self) -> dict[str, Any]:
        shaper, sensor, backend = self._shaper, self._aim.sensor, self._shaper.brief.backend
        self._tell(0)
        targets = [Target(spots, backend) for spots in (self._watched, self._aim.spots)]
        dark = measure_dark(self._bench, sensor, targets[1])
        # The best mask is brighter than the probes, so each keeps an exposure of its own.
        self._meters = [Meter(self._bench, self._modulator, sensor, each, dark) for each in targets]
        probes, checks = self._meters

        speckle = self._measure_speckle(checks, dark.error)
        try:
            self._search(probes, checks, speckle)
        except (Cancelled, KeyboardInterrupt):
            if not self._holding:  # else it is how tracking ends
                raise
        self._keep_best()
        masks = self._modulator.random_masks(_REPEATS, self._random)
        masks[1::2] = shaper.best
        readings = self._read(checks, masks, "final_readings")
        between, final = readings.mean(axis=1).reshape(-1, 2).T
        self._photograph(checks, "after", shaper.best)

        self._enhancement, sigma = speckle.enhancement(final)
        self._note_enhancement()
        self._progress(Progress(shaper.measurements, shaper.measurements, self._enhancement))
        verdict: dict[str, Any] = {"enhancement": self._enhancement, "enhancement_sigma": sigma}
        if len(foci := readings[1::2].mean(axis=0)) > 1:
            verdict |= {
                "enhancements": (foci / speckle.mean).tolist(),
                "spread": float(spread_of(foci)),
            }
        doubt = speckle.doubt(final, between, self._limit)
        if doubt and self.options["matrix"]:
            doubt = "No focus formed: the medium has changed since the matrix. Measure a new one."
        return verdict | {"trusted": not doubt} | ({"reason": doubt} if doubt else {})

    @property
    def _holding(self) -> bool:
        return isinstance(self._shaper, Tracker) and self._shaper.holding

    def _measure_speckle(self, meter: Meter, dark_error: float) -> Speckle:
        count = int(np.clip(self._shaper.segments // 4, 100, 400))
        masks = self._modulator.random_masks(count, self._random)
        readings = self._read(meter, masks, "speckle_readings")
        repeats = self._read(meter, np.tile(masks[0], (_REPEATS, 1)), "repeat_readings")
        self._photograph(meter, "before", masks[0])
        speckle = Speckle(
            readings.mean(axis=1),
            repeats.mean(axis=1),
            dark_error,
            "shutter" not in self._bench.devices,
            self._modulator.display.role.upper(),
        )
        speckle.check(self._recorder.images.get("before"))
        self._recorder.keep(mean_speckle=speckle.mean, limit=self._limit)
        if self.options["area"] or self.options["image"]:
            self._recorder.images["target_pixels"] = self._aim.spots.pixels[:, ::-1]
        return speckle

    def _search(self, probes: Meter, checks: Meter, speckle: Speckle) -> None:
        shaper, checked = self._shaper, 0
        tracks = isinstance(shaper, Tracker)
        interval = max(shaper.segments / 4, 50) if tracks else shaper.budget / _CHECKPOINTS
        while not shaper.done:
            masks = shaper.ask()
            self._recorder.append(batch_sizes=len(masks), batch_digests=zlib.crc32(masks.data))
            shaper.tell(self._read(probes, masks, "readings", shaper.measurements))
            if shaper.measurements - checked >= interval and not shaper.done:
                checked = shaper.measurements
                self._keep_best()
                self._enhancement = float(checks.read(shaper.best[None]).mean() / speckle.mean)
                self._note_enhancement()
        if isinstance(shaper, MatrixMeasurement):
            corner, last = self._watched.pixels[[0, -1]]
            matrix = shaper.matrix.reshape(*(last - corner + 1), -1)
            self._recorder.images |= {"matrix": matrix, "matrix_corner": corner[::-1]}

    def _read(
        self, meter: Meter, masks: HostArray, series: str, spent: int | None = None
    ) -> HostArray:
        """In slices, so that the journal and the progress keep up with a slow bench."""
        clock, pieces, done = self._bench.clock, [], 0
        while done < len(masks):
            began = clock.now()
            pieces.append(values := meter.read(masks[done : done + self._slice]))
            self._slice = max(1, int(_SLICE * len(values) / max(clock.now() - began, 1e-6)))
            whole = 1 < values.shape[1] <= _MOST_IN_JOURNAL
            self._recorder.append(**{series: values if whole else values.mean(axis=1)})
            done += len(values)
            if spent is not None:
                self._tell(spent + done)
        return np.vstack(pieces)

    def _tell(self, measurements: int) -> None:
        self._progress(Progress(measurements, self.options["budget"], self._enhancement))

    def _note_enhancement(self) -> None:
        self._recorder.append(
            curve_measurements=self._shaper.measurements, curve_enhancement=self._enhancement
        )
        if self._holding:
            self._held, self._holds = self._held + self._enhancement, self._holds + 1

    def _photograph(self, meter: Meter, name: str, mask: HostArray) -> None:
        if isinstance(self._aim.sensor, Camera):
            self._recorder.images[name] = meter.image(mask)

    def _keep_best(self) -> None:
        self._recorder.keep(mask=self._modulator.segments.to_grid(self._shaper.best))

    def _truth(self, twin: Twin) -> dict[str, float]:
        spots, modulator = self._aim.spots, self._modulator
        pixels = spots.pixels - np.array(self._aim.sensor.shape) // 2
        weights = np.eye(len(pixels)) if spots.weights is None else spots.weights
        return twin.focus_truth(modulator.segments.pixel_map(), pixels, weights, modulator.binary)
