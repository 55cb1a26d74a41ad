"""A run's data, and the files that hold it."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import HostArray
from ..errors import InputError

FORMAT = 1
PARTIAL = "run.h5.partial"
JOURNAL, DATA, SUMMARY, REPORT = "journal.jsonl", "run.h5", "summary.json", "report.html"


@dataclass(frozen=True)
class Run:
    folder: Path
    header: dict[str, Any]
    """What was asked for: format, procedure, started, seed, options, setup and versions."""
    series: dict[str, HostArray]
    result: dict[str, HostArray]
    summary: dict[str, Any]

    def planes(self, name: str, indices: Iterable[int] | None = None) -> Iterator[HostArray]:
        """Frames of a stack, which may be too large for memory, one at a time."""
        path = self.folder / DATA
        try:
            with h5py.File(path if path.exists() else self.folder / PARTIAL, "r") as file:
                stack = file.get(name, ())
                for index in range(len(stack)) if indices is None else indices:
                    yield stack[index]
        except (OSError, IndexError) as error:
            raise InputError(
                f"The frames in {self.folder} cannot be read ({error}). Restore them from a copy."
            ) from error


def load_run(folder: str | Path) -> Run:
    """A run that was killed is read from its journal, as far as it got."""
    folder = Path(folder)
    if folder.is_file() and folder.name in (JOURNAL, DATA, SUMMARY, REPORT):
        folder = folder.parent
    if not (folder / DATA).is_file() and not (folder / JOURNAL).is_file():
        raise InputError(f"{folder} is not a run folder. Give a folder that holds {DATA}.")
    try:
        return _read_data(folder) if (folder / DATA).exists() else _read_journal(folder)
    except InputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"The run in {folder} is damaged ({error}). Restore it from a copy, or move {DATA} "
            "away to read the journal alone."
        ) from error


def save_run(run: Run) -> None:
    """Write beside the final name and then rename, so that no reader meets half a file."""
    partial = run.folder / PARTIAL
    with h5py.File(partial, "a") as file:
        for key, value in (run.header | {"summary": run.summary}).items():
            file.attrs[key] = value if key in ("format", "seed") else json.dumps(value)
        for name, values in run.series.items():
            file[name] = values
        results = file.create_group("result")
        for name, values in run.result.items():
            results[name] = values
    partial.replace(run.folder / DATA)
    (run.folder / SUMMARY).write_text(json.dumps(run.summary, indent=2) + "\n", "utf-8")


def _read_data(folder: Path) -> Run:
    with h5py.File(folder / DATA, "r") as file:
        _check_format(folder, file.attrs["format"])
        header: dict[str, Any] = {
            key: json.loads(value) if isinstance(value, str) else int(value)
            for key, value in file.attrs.items()
        }
        series = {
            name: values[()]
            for name, values in file.items()
            if name != "result" and values.ndim < 3
        }
        result = {name: values[()] for name, values in file["result"].items()}
    summary = header.pop("summary")
    return Run(folder, header, series, result, summary)


def _read_journal(folder: Path) -> Run:
    # The last piece is empty, or a line that the kill cut short.
    header, *entries = map(json.loads, (folder / JOURNAL).read_text("utf-8").split("\n")[:-1])
    _check_format(folder, header["format"])
    summary = {"run": str(folder), "trusted": False, "reason": "The run has not finished."}
    return Run(folder, header, *gather(entries), summary)


def gather(entries: Iterable[dict[str, Any]]) -> tuple[dict[str, HostArray], dict[str, HostArray]]:
    """The series and the results that a journal's entries add up to."""
    pieces = defaultdict(list)
    result: dict[str, Any] = {}
    for entry in entries:
        for name, values in entry.get("append", {}).items():
            pieces[name].append(values)
        result |= entry.get("result", {})
    series = {name: np.concatenate(values) for name, values in pieces.items()}
    return series, {name: np.asarray(values) for name, values in result.items()}


def _check_format(folder: Path, version: int) -> None:
    if version != FORMAT:
        raise InputError(
            f"The run in {folder} has format {version}, and this wfcontrol reads format {FORMAT}. "
            "Upgrade wfcontrol."
        )
