"""The adaptive shaper's own time and memory for 3N readings."""

import time
import tracemalloc

import numpy as np
from common import fraction, gaussian_medium, light

from wfcontrol.shaping import make_shaper


def run(segments):
    t, measuring = gaussian_medium(segments, np.random.default_rng(0)), 0
    began = time.perf_counter()
    shaper = make_shaper(segments=segments, budget=3 * segments)
    while not shaper.done:
        masks = shaper.ask()
        paused = time.perf_counter()
        readings = light(masks, t)
        measuring += time.perf_counter() - paused
        shaper.tell(readings)
    return time.perf_counter() - began - measuring, fraction(shaper.best, t)


for segments in (1024, 4096, 16384):
    seconds, reached = run(segments)
    tracemalloc.start()  # in a second run, since tracing slows it
    run(segments)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"N = {segments}: {seconds:.1f} s, {megabytes:.0f} MB at most, fraction {reached:.3f}")
