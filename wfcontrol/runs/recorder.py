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

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import HostArray
from ..errors import InputError
from .run import FORMAT, JOURNAL, PARTIAL, Run, gather, save_run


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
        self._stacks: h5py.File | None = None
        self.summary: dict[str, Any] = {}
        self.images: dict[str, HostArray] = {}
        """Results too large for the journal."""
        self._write(self._header)

    def append(self, **series: ArrayLike) -> None:
        """Add values to the end of each named series."""
        self._record("append", series)

    def keep(self, **result: ArrayLike) -> None:
        """Set results, so that they outlive a kill."""
        self._record("result", result)

    def stream(self, **planes: HostArray) -> None:
        """Add a frame to each named stack, straight to disk."""
        if self._stacks is None:
            self._stacks = h5py.File(self.folder / PARTIAL, "w")
        for name, plane in planes.items():
            if name not in self._stacks:
                self._stacks.create_dataset(
                    name,
                    (0, *plane.shape),
                    plane.dtype,
                    maxshape=(None, *plane.shape),
                    chunks=(1, *plane.shape),
                )
            stack = self._stacks[name]
            stack.resize(len(stack) + 1, axis=0)
            stack[-1] = plane
        self._stacks.flush()

    def finish(self) -> Run:
        self._journal.close()
        if self._stacks is not None:
            self._stacks.close()
        series, result = gather(self._entries)
        summary = {
            "run": str(self.folder),
            "seconds": time.perf_counter() - self._began,
        } | self.summary
        run = Run(self.folder, self._header, series, result | self.images, summary)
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
    folder = unused(Path(str(out)))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def unused(folder: Path) -> Path:
    folder = folder.expanduser().absolute()
    if folder.is_dir() and any(folder.iterdir()):
        raise InputError(
            f"{folder} already exists and is not empty; a run never overwrites. "
            "Name a new folder with --out."
        )
    return folder
