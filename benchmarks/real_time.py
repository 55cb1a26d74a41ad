"""The rate on a twin that takes real time, and how many of its readings are stale.

The twin is noiseless, so each reading must equal that of the same run on virtual time with a
settling time ten times as long.
"""

import time

import numpy as np
from common import focus_twin

PERIOD = 0.016 + 0.010 + 0.005  # upload, settling, exposure; the readout can overlap the upload
NOISELESS = [
    "medium.flicker=0",
    "medium.decorrelation=none",
    "camera.shot_noise=false",
    "camera.read_noise=0",
    "medium.brightness=5/ms",  # too dim to shorten the exposure, which would flatter the rate
]

for method, side in (("adaptive", 32), ("adaptive", 16), ("hadamard", 16)):
    times = []

    def note_the_time(state, times=times):
        times.append((time.perf_counter(), state.measurements))

    options = {"method": method, "segments": (side, side)}
    run = focus_twin([*NOISELESS, "bench.realtime=true"], progress=note_the_time, **options)
    patient = focus_twin([*NOISELESS, "slm.settling=100ms"], **options)
    stale = sum(np.sum(run.series[k] != patient.series[k]) for k in run.series if "readings" in k)
    (began, first), (ended, last) = times[1], times[-2]
    share = PERIOD * (last - first) / (ended - began)
    print(f"{method}, {side}x{side}: {share:.1%} of {1 / PERIOD:.1f} Hz; {stale} stale readings")
