"""A self-contained HTML page for each run."""

from pathlib import Path

from ..runs import Run
from ..runs.run import REPORT
from .focusing import focus_page

__all__ = ["write_report"]


def write_report(run: Run) -> Path:
    path = run.folder / REPORT
    path.write_text(focus_page(run), "utf-8", errors="replace")
    return path
