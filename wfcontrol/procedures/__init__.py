"""The operator's jobs. Each is one call."""

from .checking import check
from .correcting import correct
from .focusing import Progress, focus
from .retrieving import retrieve
from .showing import show
from .stacking import stack

__all__ = ["Progress", "check", "correct", "focus", "retrieve", "show", "stack"]
