"""The operator's jobs. Each is one call."""

from .calibrating import calibrate
from .checking import check
from .coherence import coherence
from .comparing import compare
from .correcting import correct
from .focusing import focus
from .lenses import lens
from .resuming import resume
from .retrieving import retrieve
from .searching import Progress
from .showing import show
from .stacking import stack

__all__ = [
    "Progress",
    "calibrate",
    "check",
    "coherence",
    "compare",
    "correct",
    "focus",
    "lens",
    "resume",
    "retrieve",
    "show",
    "stack",
]
