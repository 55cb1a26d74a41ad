"""One focus run on the bench: the dark, the speckle, the search, and the proof of the focus."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..bench import Bench
from ..bench.meter import Meter, measure_dark
from ..bench.metrics import Spots, Target
from ..bench.modulator import Modulator
from ..devices import Camera, Twin
from ..errors import Cancelled, InputError, WfcontrolError
from ..runs import Run
from ..runs.recorder import Out, Recorder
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
        weights = b"" if aim.spots.weights is None else aim.spots.weights.tobytes()
        self._aim_digest = zlib.crc32(aim.spots.pixels.tobytes() + weights)
        self._meters: list[Meter] = []
        self._slice, self._enhancement = 1, 1.0
        self._held, self._holds = 0.0, 0
        self._random = np.random.default_rng([bench.seed, *b"speckle"])

    def record(self, out: Out, progress: Callable[[Progress], None]) -> Run:
        bench, self._progress = self._bench, progress
        return record_on(bench, out, "focus", self.options, self._work)

    def _work(self, recorder: Recorder) -> None:
        self._recorder, shaper = recorder, self._shaper
        recorder.summary |= self.options
        try:
            recorder.summary |= self._run()
        except BaseException:
            # Save the best mask and, if the display answers, leave it there.
            if shaper.measurements and recorder.touched:
                with suppress(OSError):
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
        if self._recorder.bookmark.get("aim", self._aim_digest) != self._aim_digest:
            raise InputError("The target image has changed. Put the old one back, or start anew.")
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
            if not (self._holding and self._recorder.touched):  # else it is how tracking ends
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
        resumed = bool(self._recorder.bookmark)
        readings = self._read(meter, masks, None if resumed else "speckle_readings")
        repeats = self._read(
            meter, np.tile(masks[0], (_REPEATS, 1)), None if resumed else "repeat_readings"
        )
        self._photograph(meter, "before", masks[0])
        speckle = Speckle(
            readings.mean(axis=1),
            repeats.mean(axis=1),
            dark_error,
            "shutter" not in self._bench.devices,
            self._modulator.display.role.upper(),
        )
        speckle.check(self._recorder.images.get("before"))
        if resumed:
            speckle = self._rejoin(speckle)
        else:
            self._recorder.keep(mean_speckle=speckle.mean, limit=self._limit)
        self._recorder.announce(limit=self._limit)
        if self.options["area"] or self.options["image"]:
            self._recorder.images["target_pixels"] = self._aim.spots.pixels[:, ::-1]
        return speckle

    def _rejoin(self, now: Speckle) -> Speckle:
        """Bring the bench back to an unfinished run, and the readings to its scale."""
        recorder, bookmark = self._recorder, self._recorder.bookmark
        readings, repeats = (
            np.concatenate(
                [piece.reshape(len(piece), -1).mean(axis=1) for piece in recorder.recall(name)]
            )
            for name in ("speckle_readings", "repeat_readings")
        )
        then = replace(now, readings=readings, repeats=repeats)
        if not isinstance(self._shaper, Tracker):
            then.check_unchanged(now)
        self._bench.return_to(recorder.bookmarks())
        self._slice = bookmark["slice"]
        for meter, state in zip(self._meters, bookmark["meters"], strict=True):
            meter.exposure, meter.frames_taken = state
            meter.gain = then.mean / now.mean
        return then

    def _bookmark(self) -> dict[str, Any]:
        meters = [(meter.exposure, meter.frames_taken) for meter in self._meters]
        return self._bench.bookmark() | {
            "slice": self._slice,
            "meters": meters,
            "aim": self._aim_digest,
        }

    def _search(self, probes: Meter, checks: Meter, speckle: Speckle) -> None:
        """An unfinished run's readings are told again, which brings the shaper to where it was."""
        shaper, recorder, checked = self._shaper, self._recorder, 0
        tracks = isinstance(shaper, Tracker)
        interval = max(shaper.segments / 4, 50) if tracks else shaper.budget / _CHECKPOINTS
        digests, curve = recorder.recall("batch_digests"), recorder.recall("curve_enhancement")
        earlier = recorder.recall("readings" if len(self._watched) <= _MOST_IN_JOURNAL else "spots")
        while not shaper.done:
            digest = zlib.crc32((masks := shaper.ask()).data)
            if (known := next(digests, None)) is None:
                recorder.append(batch_sizes=len(masks), batch_digests=digest)
            elif known[0] != digest:
                raise InputError(
                    "The search does not repeat itself. Resume it with the versions, the --device "
                    "and the number of threads that it had, or start it again."
                )
            shaper.tell(self._read(probes, masks, "readings", earlier))
            if shaper.measurements - checked >= interval and not shaper.done:
                checked = shaper.measurements
                if (known := next(curve, None)) is None:
                    self._keep_best()
                    self._enhancement = float(checks.read(shaper.best[None]).mean() / speckle.mean)
                    self._note_enhancement(self._bookmark())
                else:
                    self._enhancement = float(known[0])
                    recorder.announce(curve_measurements=[checked], curve_enhancement=known)
                if self._holding:
                    self._held, self._holds = self._held + self._enhancement, self._holds + 1
        if isinstance(shaper, MatrixMeasurement):
            corner, last = self._watched.pixels[[0, -1]]
            matrix = shaper.matrix.reshape(*(last - corner + 1), -1)
            self._recorder.images |= {"matrix": matrix, "matrix_corner": corner[::-1]}

    def _read(
        self,
        meter: Meter,
        masks: HostArray,
        series: str | None,
        earlier: Iterator[HostArray] | None = None,
    ) -> HostArray:
        """In slices, so that the journal and the progress keep up with a slow bench.

        Only the search has `earlier` slices, and can go on from any of its own.
        """
        clock, pieces, done = self._bench.clock, [], 0
        while done < len(masks):
            if earlier and (values := next(earlier, None)) is not None:
                values = values.reshape(len(values), -1)
            else:
                began = clock.now()
                values = meter.read(masks[done : done + self._slice])
                self._slice = max(1, int(_SLICE * len(values) / max(clock.now() - began, 1e-6)))
                if series:
                    self._journal(series, values, searching=earlier is not None)
            pieces.append(values)
            done += len(values)
            if earlier:
                self._tell(self._shaper.measurements + done)
        return np.vstack(pieces)

    def _journal(self, series: str, values: HostArray, searching: bool) -> None:
        spots = values.shape[1]
        entry = {series: values if 1 < spots <= _MOST_IN_JOURNAL else values.mean(axis=1)}
        if searching and spots > _MOST_IN_JOURNAL:  # kept only until the run has finished
            entry["spots"] = values[:, None]
        self._recorder.append(self._bookmark() if searching else None, **entry)

    def _tell(self, measurements: int) -> None:
        self._progress(Progress(measurements, self.options["budget"], self._enhancement))

    def _note_enhancement(self, bookmark: dict[str, Any] | None = None) -> None:
        self._recorder.append(
            bookmark,
            curve_measurements=self._shaper.measurements,
            curve_enhancement=self._enhancement,
        )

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
