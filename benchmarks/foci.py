"""Binary masks, several foci, a saved matrix and tracking: whole runs on the twins, at N = 1024."""

import os
import tempfile
from pathlib import Path

import numpy as np
from common import focus_twin

from wfcontrol.bench import open_bench
from wfcontrol.procedures import focus

N, SEEDS = 1024, range(5)
READING = 0.031  # seconds, on sim-scattering
SIX = [(x, y) for x in (10, 30, 50) for y in (15, 45)]


def tell(name, values):
    print(f"{name}: mean {np.mean(values):.3f}, {min(values):.3f} to {max(values):.3f}", flush=True)


def truths(overrides=(), **options):
    runs = [focus_twin(overrides, seed, **options).summary["truth"] for seed in SEEDS]
    return {key: [run[key] for run in runs] for key in runs[0]}


tell("Binary, 4N", truths(setup="sim-dmd", budget=4 * N)["fraction_of_optimum"])
tell("Lee holograms, 3N", truths(setup="sim-dmd-lee")["fraction_of_optimum"])
six = truths(targets=SIX)
tell("Six foci, 6N: their sum over one focus", six["share_of_one_focus"])
tell("  their spread", six["spread"])

with tempfile.TemporaryDirectory() as folder, open_bench("sim-scattering") as bench:
    saved = focus(bench, method="hadamard", window=(32, 32), out=Path(folder, "matrix"))
    points = np.random.default_rng(0).integers(16, 48, (20, 2)).tolist()
    runs = [
        focus(bench, matrix=saved.folder, targets=[point], out=Path(folder, str(number)))
        for number, point in enumerate(points)
    ]
    tell("20 points of one matrix", [run.summary["truth"]["fraction_of_optimum"] for run in runs])

held, ends = [], []
for seed in SEEDS:
    run = focus_twin([f"medium.decorrelation={10 * N * READING}s"], seed, track=True, budget=15 * N)
    truth = run.summary["truth"]
    # The measured enhancement shares its yardstick with the last, whose true fraction is known.
    held.append(
        run.summary["held_enhancement"] / run.summary["enhancement"] * truth["fraction_of_optimum"]
    )
    ends.append(truth["fraction_of_optimum"])
tell("Tracking from 3N to 15N, on average", held)
tell("  at the end", ends)

fibre, count = Path(os.environ["WFCONTROL_DATA"], "fibre"), 35 * 35
jump = [
    f"medium.matrix={fibre}/pressed-0.npy",
    f"medium.jolt_matrix={fibre}/pressed-3.npy",
    "camera.size=none",
]
for rounds in (0.1, 2, 3, 4):
    fractions = []
    for seed in SEEDS:
        with (
            tempfile.TemporaryDirectory() as folder,
            open_bench("sim-scattering", jump, seed=seed) as bench,
        ):

            def jolt_once(now, medium=bench.devices["medium"]):
                if now.measurements >= 4 * count and not medium.jolted:
                    medium.jolt()

            budget = int((4 + rounds) * count)
            run = focus(
                bench, segments=(35, 35), track=True, budget=budget, progress=jolt_once, out=folder
            )
            fractions.append(run.summary["truth"]["fraction_of_optimum"])
    tell(f"The fibre, {rounds}N after a jump", fractions)
