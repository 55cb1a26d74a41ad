"""A Zaber stage: device 1, axis 1, with microsteps of 47.625 nm, checksums and alerts."""

import re

from .axis import Axis, End, Refusal
from .controller import StageController

_MICROSTEP = 47.625e-9


class Zaber(StageController):
    baud = 115200

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self._flag = "--"

    def finished(self, end: End) -> None:
        self._flag = {End.STALLED: "FS", End.STOPPED: "NI"}.get(end, self._flag)
        self.send(f"{_sealed(f'!01 1 IDLE {self._warning()}')}{self.ending}".encode())

    def answer(self, command: str) -> str | None:
        match = re.fullmatch(
            r"/(?:(\d+) ?)?(?:(\d+) ?)?(?:(\d\d?)(?: |$))?([^:]*)(?::..)?", command
        )
        if not match or int(match[1] or 0) > 1:
            return None
        axis = int(match[2] or 0)
        data = self._do(match[4].split()) if axis <= 1 else "BADAXIS"
        number = f" {int(match[3]):02}" if match[3] else ""
        verdict = "RJ" if data.isalpha() else "OK"
        state = "BUSY" if self.axis.busy else "IDLE"
        return _sealed(f"@01 {axis}{number} {verdict} {state} {self._warning()} {data}")

    def _do(self, words: list[str]) -> str:
        axis = self.axis
        lengths = {"pos": axis.position, "limit.min": axis.travel[0], "limit.max": axis.travel[1]}
        match words:
            case []:
                pass
            case ["get", "deviceid"]:
                return "50081"
            case ["get", name] if name in lengths:
                return str(round(lengths[name] / _MICROSTEP))
            case ["warnings", "clear"]:
                self._flag, axis.enabled = "--", True
            case ["home"]:
                axis.home()
            case ["stop"]:
                axis.stop()
            case ["move", "abs" | "rel" as how, steps] if re.fullmatch(r"-?\d{1,9}", steps):
                goal = int(steps) * _MICROSTEP + axis.position * (how == "rel")
                if refusal := axis.move(goal):
                    return "DRIVERDISABLED" if refusal is Refusal.DISABLED else "BADDATA"
                self._flag = self._flag.replace("NI", "--")
            case _:
                return "BADCOMMAND"
        return "0"

    def _warning(self) -> str:
        if self._flag != "FS" and not self.axis.enabled:
            return "FD"
        return self._flag if self._flag == "FS" or self.axis.homed else "WR"


def _sealed(message: str) -> str:
    return f"{message}:{(256 - sum(map(ord, message[1:]))) % 256:02X}"
