"""Wall time of the two commands that a new user types first."""

import subprocess
import sys
import tempfile

from common import median_seconds

with tempfile.TemporaryDirectory() as folder:
    for argument, repeats in (("--help", 9), ("demo", 3)):

        def run(argument=argument):
            command = [sys.executable, "-m", "wfcontrol", argument]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

        print(f"wfcontrol {argument}: {median_seconds(run, repeats):.2f} s")
