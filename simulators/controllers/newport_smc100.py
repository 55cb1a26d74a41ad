"""A Newport SMC100 at address 1."""

import re
import time

from .axis import Axis, End, Refusal
from .controller import StageController, number

_LETTERS = {Refusal.NOT_HOMED: "H", Refusal.DISABLED: "J", Refusal.OUTSIDE: "G", None: "@"}
_FOLLOWING_ERROR = 0x20
_RESET = 0.3  # seconds


class SMC100(StageController):
    baud = 57600

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self._letter, self._faults, self._wakes, self._last = "@", 0, 0.0, End.HOMED

    def finished(self, end: End) -> None:
        self._last = end
        self._faults |= _FOLLOWING_ERROR * (end is End.STALLED)

    def answer(self, command: str) -> str | None:
        match = re.fullmatch(r"0?1 *([A-Z]{2}) *(.*)", command.upper())
        if not match or time.monotonic() < self._wakes:
            return None
        verb, argument = match.groups()
        if argument in ("", "?") and (value := self._tell(verb)) is not None:
            return f"1{verb}{value}"
        if (letter := self._do(verb, argument)) != "@":
            self._letter = letter
        return None

    def _tell(self, verb: str) -> str | None:
        if verb == "TE":
            letter, self._letter = self._letter, "@"
            return letter
        if verb == "TS":
            faults, self._faults = self._faults, 0
            return f"{faults:04X}{self._state():02X}"
        lengths = {"TP": self.axis.position, "SL": self.axis.travel[0], "SR": self.axis.travel[1]}
        words = {"VE": " SMC_CC - emulated", "ID": "LTA-HS"}
        return f"{lengths[verb] * 1e3:.6f}" if verb in lengths else words.get(verb)

    def _do(self, verb: str, argument: str) -> str:
        axis = self.axis
        if verb in ("ST", "RS"):
            axis.stop()
            if verb == "RS":
                axis.homed, axis.enabled, self._wakes = False, True, time.monotonic() + _RESET
            return "@"
        if verb not in ("PA", "PR", "OR", "MM"):
            return "A"
        if axis.busy:
            return "L" if axis.homing else "M"
        if verb == "OR":
            if axis.homed:
                return "K" if axis.enabled else "J"
            axis.home()
            return "@"
        if (value := number(argument)) is None:
            return "C"
        if verb == "MM":
            axis.enabled = bool(value)
            return "@"
        return _LETTERS[axis.move(value * 1e-3 + axis.position * (verb == "PR"))]

    def _state(self) -> int:
        axis = self.axis
        if axis.busy:
            return 0x1E if axis.homing else 0x28
        if not axis.homed:
            return 0x0A
        if not axis.enabled:
            return 0x3D if self._last is End.STALLED else 0x3C
        return 0x32 if self._last is End.HOMED else 0x33
