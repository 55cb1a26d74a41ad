"""What can be made to go wrong, and when."""

from typing import Literal, TypeAlias

Fault: TypeAlias = Literal[
    "refuse",  # the controller refuses a move or a reading
    "drop",  # it loses a move, and knows of no error
    "stall",  # a move ends halfway, in a fault
    "late",  # one reply is late, and those after it wait their turn
    "pieces",  # replies come byte by byte from now on
    "noise",  # junk comes before one reply
    "garbage",  # junk comes in place of one reply
    "mute",  # the cable is out at the far end: nothing passes, and the port stays open
    "unplug",  # the cable is out at this end: the port vanishes
]


class Faults:
    """One fault at a time. It strikes at a move, or at a meter's reading."""

    def __init__(self, lateness: float) -> None:
        self.lateness = lateness
        self.inject(None)

    def inject(self, fault: Fault | None, after: int = 0) -> None:
        """`after` moves or readings still go well. None repairs the last fault."""
        self.active: Fault | None = None
        self._coming, self._countdown = fault, after

    def count(self) -> None:
        if self._coming and not self._countdown:
            self.active, self._coming = self._coming, None
        self._countdown -= 1

    def take(self, *once: Fault) -> Fault | None:
        """The active fault if it is one of these, which strike only once."""
        if (fault := self.active) not in once:
            return None
        self.active = None
        return fault
