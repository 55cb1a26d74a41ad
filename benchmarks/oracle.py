"""Frames made by HCIPy, which shares no code with the solver. The tests use them too."""

import hcipy
import numpy as np
from scipy import ndimage, signal

TELESCOPE = {"wavelength": 632.8e-9, "na": 0.0256, "pixel": 5.5e-6}
MICROSCOPE = {"wavelength": 520e-9, "na": 1.0, "index": 1.33, "pixel": 110e-9}
PAIR = [0, 1.5e-3]  # the planes of both papers' experiments
# Fringe terms 4 to 27, as the papers count them.
FRINGE = [
    (2 * ring - abs(m), m)
    for ring in range(1, 6)
    for size in range(ring, -1, -1)
    for m in dict.fromkeys((size, -size))
][2:26]
NOLL = [hcipy.noll_to_zernike(index) for index in range(4, 38)]


class Oracle:
    """The pupil has radius 1, so the focal plane is in units of wavelength / NA."""

    def __init__(self, optics, z, shape=(128, 128), samples=160, hard=False):
        self.optics, self.shape = optics, shape
        self.grid = hcipy.make_pupil_grid(samples, 2)
        disc = hcipy.make_circular_aperture(2)
        self.aperture = disc(self.grid) if hard else hcipy.evaluate_supersampled(disc, self.grid, 4)
        self.rho, self._modes = self.grid.as_("polar").r, {}
        index, sine = optics.get("index", 1), optics["na"] * np.minimum(self.rho, 1)
        self.defocus = np.outer(z, np.sqrt(index**2 - sine**2) - index) / optics["wavelength"]
        extent = np.array(shape[::-1]) * optics["pixel"] * optics["na"] / optics["wavelength"]
        focal = hcipy.make_uniform_grid(shape[::-1], extent, has_center=True)
        self.propagate = hcipy.FraunhoferPropagator(self.grid, focal)

    def waves(self, coefficients):
        """From waves rms by (n, m)."""
        for mode in coefficients.keys() - self._modes.keys():
            self._modes[mode] = hcipy.zernike(*mode, 2, self.grid, radial_cutoff=False)
        return sum(value * self._modes[mode] for mode, value in coefficients.items())

    def frames(self, coefficients, amplitude=1, diversity=None):
        """The brightest pixel of a perfect spot is about 10,000."""
        added = self.defocus + [np.zeros(1) + self.waves(each) for each in diversity or [{}]]
        fields = amplitude * self.aperture * np.exp(2j * np.pi * (self.waves(coefficients) + added))
        images = [self.propagate(hcipy.Wavefront(hcipy.Field(f, self.grid))) for f in fields]
        return 1e3 * np.array([image.intensity.shaped for image in images])

    def scene_frames(self, coefficients, scene, photons, rng, side=256):
        """The scene is larger than the frames. They have shot noise and an offset."""
        psfs = self.frames(coefficients)
        blurred = [signal.fftconvolve(scene, psf / psf.sum(), "valid") for psf in psfs]
        return rng.poisson(photons * np.array(blurred)[:, :side, :side].clip(0)) + 100


def rim(mode):
    return np.sqrt((mode[0] + 1) * (2 if mode[1] else 1))


def from_fringe(values, first=4):
    return {m: v / rim(m) for m, v in zip(FRINGE[first - 4 :], values, strict=False)}


def last_noll(coefficients):
    return max(NOLL.index(mode) + 4 for mode in coefficients)


def random_wavefront(count, rms, rng):
    values = rng.normal(size=count)
    return dict(zip(NOLL, values * rms / np.linalg.norm(values), strict=False))


def with_noise(frames, share, rng):
    """The papers' noise: Gaussian, as a share of each frame's peak."""
    return rng.normal(frames, share * frames.max(axis=(1, 2), keepdims=True))


def errors(run, truth, key="rms_nm"):
    """In waves rms, for the modes of `truth`."""
    nm = run.header["options"]["wavelength"] * 1e9
    found = {(row["n"], row["m"]): row[key] / nm for row in run.summary["zernike"]}
    return np.array(
        [found[mode] - (value if key == "rms_nm" else 0) for mode, value in truth.items()]
    )


def fringe_rmse(run, truth):
    return np.sqrt(np.mean((errors(run, truth) * [rim(mode) for mode in truth]) ** 2))


def cramer_rao(oracle, truth, share):
    """Each mode's least standard error, where only the modes and the position are unknown."""
    frames, unknowns = oracle.frames(truth), truth | {(1, 1): 0, (1, -1): 0}
    sigmas = share * frames.max(axis=(1, 2), keepdims=True)
    nudged = (oracle.frames(unknowns | {mode: v + 1e-5}) for mode, v in unknowns.items())
    jacobian = np.array([((each - frames) / sigmas).ravel() / 1e-5 for each in nudged])
    return np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))[: len(truth)]


def make_scene(kind, rng, side=400):
    """With a mean of 1."""
    if kind == "beads":
        scene = ndimage.gaussian_filter(1.0 * (rng.random((side, side)) < 0.003), 0.7) + 5e-4
    elif kind == "clouds":
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)) + 0.005
        scene = np.fft.ifft2(np.fft.fft2(rng.normal(size=(side, side))) / frequency**1.3).real
        scene = np.exp(0.7 * scene / scene.std())
    else:
        scene = np.full((side, side), 0.2)
        for y, x, height, width in rng.integers([0, 0, 5, 5], [side, side, 90, 90], (60, 4)):
            scene[y : y + height, x : x + width] = rng.random()
    return scene / scene.mean()
