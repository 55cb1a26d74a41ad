"""The operator's jobs. Each is one call."""

from .checking import check
from .comparing import compare
from .correcting import correct
from .focusing import focus
from .retrieving import retrieve
from .searching import Progress
from .showing import show
from .stacking import stack

__all__ = ["Progress", "check", "compare", "correct", "focus", "retrieve", "show", "stack"]
