"""The operator's jobs. Each is one call."""

from .calibrating import calibrate
from .checking import check
from .comparing import compare
from .correcting import correct
from .focusing import focus
from .retrieving import retrieve
from .searching import Progress
from .showing import show
from .stacking import stack

__all__ = [
    "Progress",
    "calibrate",
    "check",
    "compare",
    "correct",
    "focus",
    "retrieve",
    "show",
    "stack",
]
