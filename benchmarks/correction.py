"""`correct` on both imaging twins: true Strehl ratios over 20 seeds."""

import tempfile

import numpy as np

from wfcontrol.bench import open_bench
from wfcontrol.procedures import correct

CASES = [({}, 20), ({"diversity": "mirror"}, 20), ({"method": "modal"}, 5)]

print("| Twin | Options | Seeds | Before, at most | After, at least | Most frames | Trusted |")
for twin in ("sim-telescope", "sim-microscope"):
    for options, seeds in CASES:
        rows = []
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as out, open_bench(twin, seed=seed) as bench:
                before = bench.devices["medium"].wavefront_truth()["strehl"]
                summary = correct(bench, out=out, **options).summary
            rows.append((before, summary["truth"]["strehl"], summary["frames"], summary["trusted"]))
        before, after, frames, trusted = np.array(rows).T
        print(
            f"| `{twin}` | {options} | {seeds} | {before.max():.2f} | {after.min():.3f} "
            f"| {frames.max():.0f} | {trusted.sum():.0f} |",
            flush=True,
        )
