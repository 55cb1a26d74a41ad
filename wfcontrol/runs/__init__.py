"""Run folders: a journal while a run goes, and one HDF5 file when it ends."""

from .run import Run, load_run

__all__ = ["Run", "load_run"]
