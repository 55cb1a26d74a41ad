"""A Newport XPS with one positioner, Group1.Pos. The password is the factory's."""

import re

from .axis import Axis, End, Refusal
from .controller import Send, StageController, number

_GROUP, _POSITIONER, _LOGIN = "Group1", "Group1.Pos", ["Administrator", "Administrator"]
_ERRORS = {
    -4: "Unknown command",
    -7: "Wrong format in the command string",
    -17: "Parameter out of range or incorrect",
    -19: "Group name does not exist",
    -22: "Not allowed action",
    -25: "Following error",
    -27: "Move aborted",
    -106: "Wrong user name or password",
}
_CODES = {End.ARRIVED: 0, End.HOMED: 0, End.STALLED: -25, End.STOPPED: -27}


class XPS(StageController):
    serial = False
    request = rb"[^)]*\)"
    ending = ",EndOfAPI"

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self._initialised, self._last = axis.homed, End.HOMED
        self._waiting: Send | None = None

    def finished(self, end: End) -> None:
        waiting, self._waiting, self._last = self._waiting, None, end
        if waiting:
            waiting(f"{_CODES[end]},{self.ending}".encode())

    def answer(self, command: str) -> str | None:
        match = re.fullmatch(r"(\w+) *\((.*)\)", command)
        result = (
            self._call(match[1], [word.strip() for word in match[2].split(",")]) if match else -7
        )
        if result is None:
            self._waiting = self.send
            return None
        return f"{result},{command}" if isinstance(result, int) else f"0,{result}"

    def _call(self, name: str, words: list[str]) -> str | int | None:
        """Values, an error's code, or None for a motion that has begun."""
        if name == "Login":
            return "" if words == _LOGIN else -106
        if name == "FirmwareVersionGet":
            return "XPS-D emulated"
        if name == "ErrorListGet":
            return ";".join(f"Error {code} : {text}" for code, text in _ERRORS.items())
        if name == "ErrorStringGet":
            return _ERRORS.get(int(number(words[0]) or 0), -17)
        if not name.startswith(("Group", "Positioner")):
            return -4
        if words[0] not in (_GROUP, _POSITIONER):
            return -19
        values = {
            "GroupPositionCurrentGet": f"{self.axis.position * 1e3:.9g}",
            "GroupStatusGet": str(self._state()),
            "PositionerUserTravelLimitsGet": ",".join(f"{end * 1e3:g}" for end in self.axis.travel),
        }
        return values.get(name) or self._do(name.removeprefix("Group"), words[-1])

    def _do(self, verb: str, argument: str) -> str | int | None:
        axis, state = self.axis, self._state()
        match verb:
            case "Kill":
                axis.stop()
                self._initialised = axis.homed = False
            case "Initialize" if state == 7:
                self._initialised = axis.enabled = True
            case "MotionEnable" if state == 20:
                axis.enabled = True
            case "HomeSearch" if state == 42:
                axis.home()
                return None
            case "MoveAbort" if state == 44:
                axis.stop()
            case "MoveAbsolute" | "MoveRelative" if not axis.busy:
                if (value := number(argument)) is None:
                    return -7
                refusal = axis.move(value * 1e-3 + axis.position * (verb == "MoveRelative"))
                return refusal and (-17 if refusal is Refusal.OUTSIDE else -22)
            case "Initialize" | "HomeSearch" | "MoveAbort" | "MoveAbsolute" | "MoveRelative":
                return -22
            case _:
                return -4
        return ""

    def _state(self) -> int:
        axis = self.axis
        if axis.busy:
            return 43 if axis.homing else 44
        if not axis.homed:
            return 42 if self._initialised else 7
        return {End.STOPPED: 10, End.HOMED: 11}.get(self._last, 12) if axis.enabled else 20
