"""What every procedure does around its work: a run folder and a report, however it ends."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from ..bench import Bench
from ..devices import Twin
from ..errors import Cancelled, WfcontrolError
from ..reports import write_report
from ..runs import Run
from ..runs.recorder import Recorder

Count: TypeAlias = Callable[[int, int], None]
"""Is told how many frames are done, and of how many."""


def record(
    out: str | Path | None,
    procedure: str,
    seed: int,
    options: dict[str, Any],
    setup: dict[str, Any],
    work: Callable[[Recorder], None],
) -> Run:
    """A run that fails or is stopped is saved as far as it got, and then its error is raised."""
    recorder = Recorder(out, procedure, seed=seed, options=options, setup=setup)
    try:
        work(recorder)
    except (WfcontrolError, KeyboardInterrupt) as error:
        failure = error if isinstance(error, WfcontrolError) else Cancelled("The run was stopped.")
        recorder.summary |= {"trusted": False, "reason": str(failure)}
        write_report(recorder.finish())
        raise type(failure)(f"{failure} The run so far is in {recorder.folder}") from error
    run = recorder.finish()
    write_report(run)
    return run


def record_on(
    bench: Bench,
    out: str | Path | None,
    procedure: str,
    options: dict[str, Any],
    work: Callable[[Recorder], None],
) -> Run:
    """With the bench's seed and setup, and the calibrations in use."""

    def noted(recorder: Recorder) -> None:
        recorder.summary["calibrations"] = used
        work(recorder)

    used, setup = bench.calibrated.record(), bench.setup.as_used()
    return record(out, procedure, bench.seed, options | {"calibrations": used}, setup, noted)


def truth(bench: Bench, ask: Callable[[Twin], dict[str, Any]]) -> dict[str, Any]:
    """For the summary alone, once the verdict stands."""
    twin = bench.find("medium", Twin)
    return {"truth": answer} if twin is not None and (answer := ask(twin)) else {}
