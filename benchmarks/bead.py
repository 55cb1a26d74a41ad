"""The measured stack in $WFCONTROL_DATA/bead-stack, beside pyOTF on the same crops."""

import os
from pathlib import Path

import numpy as np
import tifffile
from common import median_seconds, retrieve_quietly
from pyotf.phaseretrieval import retrieve_phase
from pyotf.utils import prep_data_for_PR

stack = tifffile.imread(next(Path(os.environ["WFCONTROL_DATA"], "bead-stack").glob("*.tif")))


def ours(frames):
    return retrieve_quietly(frames, wavelength=520e-9, na=0.85, pixel=130e-9, z_step=300e-9).summary


def radians(summary):
    found = {(row["n"], row["m"]): row["rms_nm"] * 2 * np.pi / 520 for row in summary["zernike"]}
    return np.array([found[mode] for mode in ((2, 2), (3, 1), (4, 0), (6, 0))])


def peer(frames):
    """As in its own example."""
    optics = {"wl": 520, "na": 0.85, "ni": 1.0, "res": 130, "zres": 300}
    prepared = prep_data_for_PR(frames, frames.shape[1], 1.1)
    retrieve_phase(prepared, optics, 100, 1e-4, 1e-4).fit_to_zernikes(22)


for side in (64, 128, 256):
    crop = (
        stack[:, 128 - side // 2 : 128 + side // 2, 131 - side // 2 :][..., :side]
        if side < 256
        else stack
    )
    summary, raised = ours(crop), ours(crop + 500.0)
    times = [(ours(crop)["seconds"], median_seconds(lambda c=crop: peer(c), 1)) for _ in range(5)]
    mine, theirs = np.median(times, axis=0)
    print(
        f"{side} pixels: {radians(summary).round(3)} rad, trusted {summary['trusted']}, moved by "
        f"{abs(radians(raised) - radians(summary)).max():.4f} with 500 counts more; "
        f"wfcontrol {mine:.2f} s, pyOTF {theirs:.2f} s"
    )
