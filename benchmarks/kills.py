"""50 kills at random moments of `focus` and `stack` on the default twins, each then resumed."""

import multiprocessing
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np

from wfcontrol.bench import open_bench
from wfcontrol.procedures import focus, resume, stack
from wfcontrol.runs import journal, load_run

FORK = multiprocessing.get_context("fork")
JOBS = {
    "sim-scattering": lambda bench, out: focus(bench, segments=(16, 16), out=out),
    "sim-telescope": lambda bench, out: stack(bench, -2e-3, 2e-3, 101, dark=4, out=out),
}


def work(setup, out, latest):
    """`latest` follows the bench's time of the newest frame."""
    with open_bench(setup, seed=1) as bench:
        camera = bench.devices["camera"]
        trigger = camera.trigger

        def noted():
            latest.value = bench.clock.now()
            return trigger()

        camera.trigger = noted
        JOBS[setup](bench, out)


def lost_seconds(folder, latest, whole):
    """Of the search or the scan. The checks before and after it are always taken afresh."""
    ends = [
        [entry["bookmark"]["time"] for entry, _ in journal.read(each) if "bookmark" in entry]
        for each in (folder, whole.folder)
    ]
    return max(0, min(latest, ends[1][-1]) - ends[0][-1]) if ends[0] else 0


def same(run, whole):
    stacks = [list(each.planes("frames")) for each in (run, whole)]
    try:
        np.testing.assert_equal(
            (run.series, run.result, stacks[0]), (whole.series, whole.result, stacks[1])
        )
    except AssertionError:
        return False
    return run.finished and (run.folder / "report.html").exists()


def trial(setup, name, delay):
    latest = FORK.Value("d", 0, lock=False)
    (child := FORK.Process(target=work, args=(setup, name, latest))).start()
    while not Path(name).exists():
        time.sleep(0.001)
    began = time.perf_counter()
    child.join(delay)
    child.kill()
    child.join()
    return latest.value, time.perf_counter() - began


random = np.random.default_rng(0)
for setup in JOBS:
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        work(setup, "whole", FORK.Value("d"))
        whole, (_, seconds) = load_run("whole"), trial(setup, "timed", None)
        losses, equal, cut = [], 0, 0
        for number in range(25):
            latest, _ = trial(setup, str(number), random.uniform(0, 0.9 * seconds))
            run = load_run(str(number))
            losses.append(lost_seconds(run.folder, latest, whole))
            if not run.finished:
                with open_bench(run.setup, seed=1) as bench:
                    run, cut = resume(bench, run), cut + 1
            equal += same(run, whole)
        print(
            f"{setup}: 25 opened, {cut} cut short, {equal} equal; at most {max(losses):.2f} s lost"
        )
