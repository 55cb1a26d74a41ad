"""The operator's jobs. Each is one call."""

from .batching import retrieve_many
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
    "retrieve_many",
    "show",
    "stack",
]
