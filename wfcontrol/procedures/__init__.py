"""The operator's jobs. Each is one call."""

from .focusing import Progress, focus
from .showing import show

__all__ = ["Progress", "focus", "show"]
