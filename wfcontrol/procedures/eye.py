"""What a correction sees: how sharp the image is, and what wavefront blurs it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import HostArray
from ..bench import Bench
from ..bench.capture import SATURATED, approach, illuminate, position_of, take_picture
from ..bench.metrics import Sharpness
from ..devices import Camera, Stage
from ..diversity.answer import Answer
from ..diversity.frames import noise_of, without_spikes
from ..diversity.known import Diversity
from ..diversity.solver import Solver
from ..errors import InputError, SignalError
from ..optics.pupil import Optics, Pupil
from ..optics.zernike import DEFOCUS
from .correctors import Corrector
from .recording import Count
from .sources import refuse_mosaic

DEFOCUS_STEPS = np.array([0, -1.5, 1.5])  # radians rms, in the three frames of a measurement


def planes_for(optics: Optics) -> HostArray:
    """The positions of the stage that make those steps."""
    pupil = Pupil(64)
    return np.asarray(DEFOCUS_STEPS / (optics.wavenumber * pupil.spread(optics.defocus(pupil.rho))))


@dataclass(frozen=True)
class View:
    frame: HostArray
    sharpness: float
    error: float

    def beats(self, other: "View") -> bool:
        return bool(self.sharpness > other.sharpness + np.hypot(self.error, other.error))


class Eye:
    def __init__(
        self,
        bench: Bench,
        solver: Solver,
        defocuser: Corrector | Stage,
        budget: int,
        progress: Count,
        broad: bool,
    ) -> None:
        self._bench, self._solver, self._defocuser = bench, solver, defocuser
        self._camera, self._budget, self._progress = (
            bench.require("camera", Camera),
            budget,
            progress,
        )
        refuse_mosaic(self._camera.settings.bayer)
        self._sharpness = Sharpness(self._camera.shape, solver.optics.pitch, solver.backend, broad)
        self._exposure, self.frames = self._camera.usual_exposure, 0
        self._z = planes_for(solver.optics)
        self._shapes = np.outer(DEFOCUS_STEPS, [mode == DEFOCUS for mode in solver.modes])
        if isinstance(defocuser, Stage):
            self._home = position_of(bench, defocuser)
            for z in self._z:
                defocuser.check(self._home + z)
        elif not (defocuser.makes[0] and all(map(defocuser.allows, self._shapes))):
            raise InputError(
                "The mirror cannot make 1.5 rad rms of defocus within its limits. Check its "
                "control matrix and mirror.control_unit, or take the diversity from the stage."
            )

    @property
    def remaining(self) -> int:
        return self._budget - self.frames

    def can_measure_at(self, shape: HostArray) -> bool:
        defocuser = self._defocuser
        return isinstance(defocuser, Stage) or all(map(defocuser.allows, shape + self._shapes))

    def begin(self) -> None:
        """Reach even the first position from below, as all later ones will be."""
        illuminate(self._bench)
        if isinstance(self._defocuser, Stage):
            approach(self._bench, self._defocuser, self._home, self._z[2])

    def look(self) -> View:
        """A frame that saturates is taken again, shorter, and so are all after it."""
        camera = self._camera
        while True:
            picture = take_picture(self._bench, camera, self._exposure)
            self.frames += 1
            self._progress(self.frames, self._budget)
            frame = picture.mean[None].astype(np.float32)
            level = np.median(frame)
            light, _ = without_spikes(frame - level, noise_of(frame), self._solver.optics.pitch)
            if light.max() + level < SATURATED * camera.full_scale:
                break
            if self._exposure <= camera.exposure_range[0]:
                raise SignalError("The camera saturates at its shortest exposure. Dim the light.")
            self._exposure = max(self._exposure / 4, camera.exposure_range[0])
        value, error = np.array(self._sharpness.measure(light[0])) / picture.exposure**2
        return View(frame[0], float(value), float(error))

    def measure(self, view: View, shape: HostArray) -> Answer:
        """The wavefront of `view`, from two more frames. The defocuser now holds `shape`."""
        defocuser, frames, optics = self._defocuser, [view.frame], self._solver.optics
        if isinstance(defocuser, Stage):
            reached = np.zeros(3)
            for index in (1, 2, 0):
                reached[index] = approach(
                    self._bench, defocuser, self._home + self._z[index], self._z[2]
                )
                frames += [self.look().frame] if index else []
            diversity = Diversity(reached - reached[0])
        else:
            for index in (1, 2, 0):
                defocuser.apply(shape + self._shapes[index])
                frames += [self.look().frame] if index else []
            diversity = Diversity(np.zeros(3), {DEFOCUS: DEFOCUS_STEPS / optics.wavenumber})
        try:
            return self._solver.solve(np.stack(frames), diversity)
        except InputError as error:  # here the frames come from the bench, not from the user
            raise SignalError(str(error)) from error
