"""From a setup file to open devices, and the loop that runs them."""

from .bench import Bench, open_bench

__all__ = ["Bench", "open_bench"]
