"""A Newport ESP301 with one stage, on axis 1. Its motor is off at power-up."""

import re
from collections import deque

from .axis import Axis, End, Refusal
from .controller import StageController, number

_ERRORS = {
    0: "NO ERROR DETECTED",
    6: "COMMAND DOES NOT EXIST",
    9: "AXIS NUMBER OUT OF RANGE",
    38: "COMMAND PARAMETER MISSING",
    103: "FOLLOWING ERROR THRESHOLD EXCEEDED",
    106: "POSITIVE SOFTWARE LIMIT DETECTED",
    107: "NEGATIVE SOFTWARE LIMIT DETECTED",
    113: "MOTOR NOT ENABLED",
}


class ESP301(StageController):
    baud = 19200
    request = rb"[^\r;]*[\r;]"

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        axis.enabled = False
        self._errors: deque[int] = deque(maxlen=10)

    def finished(self, end: End) -> None:
        if end is End.STALLED:
            self._errors.append(103)

    def answer(self, command: str) -> str | None:
        match = re.fullmatch(r"(\d?) *([A-Z]{2}) *(.*?);?", command.upper())
        address, verb, argument = match.groups() if match else ("1", "", "")
        if verb == "VE":
            return "ESP301 Version 3.0.1 emulated"
        if verb in ("TB", "TE"):
            code = self._errors.popleft() if self._errors else 0
            return f"{code}, 451322, {_ERRORS[code]}" if verb == "TB" else str(code)
        if address == "1" and (argument == "?" or verb == "TP") and (value := self._tell(verb)):
            return value
        if code := self._do(verb, argument) if address == "1" else 9:
            self._errors.append(code)
        return None

    def _tell(self, verb: str) -> str | None:
        axis = self.axis
        lengths = {"TP": axis.position, "SL": axis.travel[0], "SR": axis.travel[1]}
        words = {
            "ID": "UTS50CC, SN1",
            "SN": "2",
            "MD": f"{not axis.busy:d}",
            "MO": f"{axis.enabled:d}",
        }
        return f"{lengths[verb] * 1e3:.5f}" if verb in lengths else words.get(verb)

    def _do(self, verb: str, argument: str) -> int:
        axis = self.axis
        if verb in ("PA", "PR"):
            if (value := number(argument)) is None:
                return 38
            goal = value * 1e-3 + axis.position * (verb == "PR")
            if (refusal := axis.move(goal, blind=True)) is Refusal.OUTSIDE:
                return 106 if goal > axis.position else 107
            return 113 if refusal else 0
        if verb in ("MO", "MF"):
            axis.enabled = verb == "MO"
        elif verb == "ST":
            axis.stop()
        elif verb != "OR":
            return 6
        elif not axis.enabled:
            return 113
        else:
            axis.home()
        return 0
