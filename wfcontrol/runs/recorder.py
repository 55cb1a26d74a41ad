"""Writes a run as it goes, to a folder that held nothing before."""

import json
import platform
import time
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import HostArray
from ..errors import InputError
from .run import FORMAT, JOURNAL, Run, gather, save_run


class Recorder:
    def __init__(self, out: str | Path | None, procedure: str, **header: Any) -> None:
        started, self._began = datetime.now().astimezone(), time.perf_counter()
        try:
            self.folder = _make_folder(out, f"{procedure}-{started:%Y%m%d-%H%M%S}")
            self._journal = (self.folder / JOURNAL).open("x", encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"Cannot start a run in {out or 'runs'}: {error.strerror}. "
                "Name another folder with --out."
            ) from error
        self._header = {
            "format": FORMAT,
            "procedure": procedure,
            "started": started.isoformat(timespec="seconds"),
            "versions": {name: version(name) for name in ("wfcontrol", "numpy")}
            | {"python": platform.python_version()},
        } | header
        self._entries: list[dict[str, Any]] = []
        self._write(self._header)

    def append(self, **series: ArrayLike) -> None:
        """Add values to the end of each named series."""
        self._record("append", series)

    def keep(self, **result: ArrayLike) -> None:
        """Set results, so that they outlive a kill."""
        self._record("result", result)

    def finish(self, summary: dict[str, Any], **images: HostArray) -> Run:
        """`images` are results too large for the journal."""
        self._journal.close()
        series, result = gather(self._entries)
        summary = {"run": str(self.folder), "seconds": time.perf_counter() - self._began} | summary
        run = Run(self.folder, self._header, series, result | images, summary)
        save_run(run)
        return run

    def _record(self, kind: str, arrays: dict[str, ArrayLike]) -> None:
        self._entries.append({kind: {name: np.array(a, ndmin=1) for name, a in arrays.items()}})
        self._write(self._entries[-1])

    def _write(self, entry: dict[str, Any]) -> None:
        self._journal.write(json.dumps(entry, default=np.ndarray.tolist) + "\n")
        self._journal.flush()


def _make_folder(out: str | Path | None, name: str) -> Path:
    if out is None:
        Path("runs").mkdir(exist_ok=True)
        for number in count(1):
            folder = Path("runs", name if number == 1 else f"{name}-{number}").absolute()
            with suppress(FileExistsError):
                folder.mkdir()
                return folder
    folder = Path(str(out)).expanduser().absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise InputError(
            f"{folder} already exists and is not empty; a run never overwrites. "
            "Name a new folder with --out."
        )
    return folder
