"""Extended scenes: 0.15 waves rms over 15 modes, 256 x 256 pixels, 500 photons a pixel."""

import numpy as np
import oracle as o
from common import retrieve_quietly

print("| Planes | Within 1/30 wave | Trusted | Wrong but trusted | Median error | Longest time |")
for z in ([0, 1e-6], [-1e-6, 0, 1e-6], np.linspace(-1.5e-6, 1.5e-6, 5)):
    oracle, rows = o.Oracle(o.MICROSCOPE, z, (141, 141)), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        truth, scene = (
            o.random_wavefront(15, 0.15, rng),
            o.make_scene(("beads", "clouds", "blocks")[seed % 3], rng),
        )
        frames = oracle.scene_frames(truth, scene, 500, rng)
        run = retrieve_quietly(frames, **o.MICROSCOPE, z=z, object="extended", modes=18)
        rows.append(
            (np.linalg.norm(o.errors(run, truth)), run.summary["trusted"], run.summary["seconds"])
        )
    error, trusted, seconds = np.array(rows).T
    print(
        f"| {len(z)} | {np.sum(error < 1 / 30)} | {trusted.sum():.0f} | "
        f"{trusted @ (error >= 1 / 30):.0f} "
        f"| {np.median(error):.4f} waves | {seconds.max():.1f} s |"
    )
