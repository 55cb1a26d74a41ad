"""A self-contained HTML page for each run."""

from pathlib import Path

from ..files import replacing
from ..runs import Run
from ..runs.run import REPORT
from . import (
    calibrating,
    checking,
    coherence,
    comparing,
    correcting,
    focusing,
    lenses,
    retrieving,
    stacking,
)
from .page import page

__all__ = ["write_report"]

_KINDS = {
    "calibrate": calibrating,
    "check": checking,
    "coherence": coherence,
    "compare": comparing,
    "focus": focusing,
    "lens": lenses,
    "stack": stacking,
    "retrieve": retrieving,
    "correct": correcting,
}


def write_report(run: Run) -> Path:
    procedure, path = run.header["procedure"], run.folder / REPORT
    html = page(run, procedure.capitalize(), verdict(run), *_KINDS[procedure].sections(run))
    with replacing(path) as partial:
        partial.write_text(html, "utf-8", errors="replace")
    return path


def verdict(run: Run) -> str:
    if not run.summary["trusted"]:
        return f"Not trusted. {run.summary['reason']}"
    return str(_KINDS[run.header["procedure"]].headline(run))
