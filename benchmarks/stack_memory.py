"""Peak memory of `stack` with frames of 1024 x 1024. It needs 9 GB of disk, and POSIX."""

import resource
import subprocess
import sys
import tempfile

for planes in (20, 2000):
    with tempfile.TemporaryDirectory() as out:
        flags = f"--from -2mm --to 2mm --planes {planes} --set camera.size=1024x1024"
        command = [sys.executable, "-m", "wfcontrol", "stack", "sim-telescope", *flags.split()]
        command += ["--out", out]
        subprocess.run(command, check=True, capture_output=True)
    print(f"{planes} planes: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3:.0f} MB")
