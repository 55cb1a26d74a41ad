"""Progress goes to standard error, and results to standard output."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as rich
from rich.console import Console

from ..errors import SignalError
from ..procedures import Progress
from ..reports.focusing import headline
from ..runs import Run
from ..runs.run import REPORT


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    """It appears with the first event, so a refused request prints its message alone."""
    bar = rich.Progress(
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TextColumn("readings, enhancement {task.fields[enhancement]:.1f}"),
        rich.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        refresh_per_second=5,
    )
    task = bar.add_task("", enhancement=1.0)

    def update(state: Progress) -> None:
        bar.update(
            task, completed=state.measurements, total=state.budget, enhancement=state.enhancement
        )
        bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


def print_result(run: Run, as_json: bool) -> None:
    summary, report = run.summary, run.folder / REPORT
    if as_json:
        print(json.dumps(summary))
    if not summary["trusted"]:
        raise SignalError(f"Not trusted. {summary['reason']} The report is {report}")
    if not as_json:
        print(headline(run))
        if "truth" in summary:
            print(f"That is {summary['truth']['fraction_of_optimum']:.3f} of this twin's optimum.")
        print(f"The best mask is on the SLM. The report:\n{report}")
