"""The whole command's peak memory and processor time, for a run and for one ten times as long."""

import os
import subprocess
import sys
import tempfile

FOCUS = ["focus", "sim-scattering", "--sensor=detector", "--set=slm.size=32x32", "--segments=16x16"]
STACK = ["stack", "sim-telescope", "--from=-2mm", "--to=2mm", "--set=camera.size=1024x1024"]
RUNS = {
    "ga": ([*FOCUS, "--set=medium.decorrelation=none", "--method=ga", "--budget"], 100_000),
    "tracking": ([*FOCUS, "--track", "--budget"], 100_000),
    "stack": ([*STACK, "--planes"], 100),
}

for name, (arguments, count) in RUNS.items():
    for size in (count, 10 * count):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "wfcontrol", *arguments, str(size)]
            child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
        assert status == 0, command
        seconds = usage.ru_utime + usage.ru_stime
        print(f"{name}, {size}: {usage.ru_maxrss / 1024:.0f} MB, {seconds:.1f} s", flush=True)
