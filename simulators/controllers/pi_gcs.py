"""A PI motor controller with the one axis "1". Its servo is off at power-up."""

from .axis import Axis, End, Refusal
from .controller import StageController, number


class GCS(StageController):
    baud = 115200
    request = rb"[\x05\x07\x18]|[^\n]*\n"
    ending = "\n"

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        axis.enabled, self._error = False, 0
        self.unknown: set[str] = set()
        """Commands that this model lacks."""

    def finished(self, end: End) -> None:
        if end is End.STALLED:
            self._error = -1024

    def answer(self, command: str) -> str | None:
        axis, (verb, *words) = self.axis, command.upper().split() or [""]
        if verb == "ERR?":
            error, self._error = self._error, 0
            return str(error)
        general = {
            "*IDN?": "Physik Instrumente, C-863 emulated, 0, 1.0",
            "CSV?": "2.0",
            "SAI?": "1",
            "\x05": f"{axis.busy:d}",
            "\x07": "\xb0" if axis.homing else "\xb1",
        }
        of_axis = {
            "POS?": f"{axis.position * 1e3:.7f}",
            "TMN?": f"{axis.travel[0] * 1e3:.7f}",
            "TMX?": f"{axis.travel[1] * 1e3:.7f}",
            "FRF?": f"{axis.homed:d}",
            "SVO?": f"{axis.enabled:d}",
            "ONT?": f"{axis.enabled and not axis.busy:d}",
        }
        if verb in self.unknown:
            self._error = 2
        elif verb in general:
            return general[verb]
        elif words[:1] not in ([], ["1"]):
            self._error = 15
        elif verb in of_axis:
            return f"1={of_axis[verb]}"
        else:
            self._error = self._do(verb, number(words[1]) if words[1:] else None) or self._error
        return None

    def _do(self, verb: str, value: float | None) -> int:
        axis = self.axis
        if verb in ("STP", "HLT", "\x18"):
            axis.stop()
            return 10
        if verb == "FRF":
            if axis.enabled:
                axis.home()
            return 0 if axis.enabled else 5
        if verb not in ("SVO", "MOV", "MVR"):
            return 2
        if value is None:
            return 1
        if verb == "SVO":
            axis.enabled = bool(value)
            return 0
        refusal = axis.move(value * 1e-3 + axis.position * (verb == "MVR"))
        return 0 if refusal is None else 7 if refusal is Refusal.OUTSIDE else 5
