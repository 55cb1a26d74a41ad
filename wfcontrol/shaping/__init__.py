"""Ask/tell optimisers that focus light through a scattering medium."""

from ..arrays import Backend, choose_backend
from ..errors import InputError, unknown, whole_number
from .adaptive import Adaptive
from .shaper import Shaper
from .stepping import DualReference, Sequential

__all__ = ["Shaper", "make_shaper"]

_METHODS: dict[str, type[Shaper]] = {
    "adaptive": Adaptive,
    "hadamard": DualReference,
    "sequential": Sequential,
}


def make_shaper(
    method: str = "adaptive",
    *,
    segments: int,
    budget: int | None = None,
    modulation: str = "phase",
    targets: int = 1,
    seed: int = 0,
    device: str | Backend = "cpu",
) -> Shaper:
    """A shaper that asks for at most `budget` readings; by default about three per segment."""
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if modulation != "phase":
        raise InputError(f"{method} cannot use {modulation!r} modulation. Use 'phase'.")
    if targets != 1:
        raise InputError(f"{method} focuses on one target, not {targets}. Give one target.")
    kind = _METHODS[method]
    segments = whole_number("The number of segments", segments, least=2)
    budget = kind.usual_budget(segments) if budget is None else budget
    budget, seed = whole_number("The budget", budget, 3), whole_number("The seed", seed, 0)
    return kind(segments, budget, seed, choose_backend(device))
