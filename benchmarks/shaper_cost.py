"""The shapers' own time, and the adaptive one's memory."""

import time
import tracemalloc

import numpy as np
from common import fraction, gaussian_medium, light

from wfcontrol.shaping import make_shaper


def run(segments, method="adaptive", targets=1):
    t, measuring = gaussian_medium(segments, np.random.default_rng(0)), 0
    began = time.perf_counter()
    shaper = make_shaper(method, segments=segments, budget=3 * segments, targets=targets)
    while not shaper.done:
        masks = shaper.ask()
        paused = time.perf_counter()
        readings = light(masks, t)
        measuring += time.perf_counter() - paused
        shaper.tell(readings[:, None] + np.arange(targets) * masks[:, :1])
    return time.perf_counter() - began - measuring, fraction(shaper.best, t)


for name in ("ga", "pso", "aco", "sa", "nsga2"):
    for method in (name, f"{name}-gm"):
        seconds, _ = run(4096, method, targets=6 if name == "nsga2" else 1)
        print(f"{method} at N = 4096: {seconds / (3 * 4096) * 1e3:.3f} ms a reading")

for segments in (1024, 4096, 16384):
    seconds, reached = run(segments)
    tracemalloc.start()  # in a second run, since tracing slows it
    run(segments)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"N = {segments}: {seconds:.1f} s, {megabytes:.0f} MB at most, fraction {reached:.3f}")
