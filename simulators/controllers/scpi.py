"""SCPI instruments: a voltmeter with a switched output, and a Thorlabs PM100D."""

import math
import re
from collections import deque
from collections.abc import Callable

from .controller import Controller, number
from .faults import Faults

_OVER_RANGE = "9.9E37"


class Multimeter(Controller):
    """Reads 1 V for each milliwatt. Its output switches the light."""

    ending = "\n"
    name = "wfcontrol,emulated meter,0,1"

    def __init__(self, power: float, faults: Faults) -> None:
        self.light: Callable[[], float] = lambda: power
        self.state = {"OUTP": "1"}
        self._faults, self._errors = faults, deque[str](maxlen=20)

    def answer(self, command: str) -> str | None:
        header, _, argument = command.upper().removeprefix(":").partition(" ")
        # The long form of a keyword is cut to its short one.
        header = re.sub(r"([A-Z]{3})(?:[AEIOU][A-Z]+|([A-Z])[A-Z]*)", r"\1\2", header)
        if header == "*IDN?":
            return self.name
        if header == "SYST:ERR?":
            return self._errors.popleft() if self._errors else '+0,"No error"'
        if header == "READ?" or (header.startswith("MEAS") and header.endswith("?")):
            self._faults.count()
            if self._faults.take("refuse"):
                return self._refuse('-221,"Settings conflict"')
            return self._reading(self.light() * (self.state["OUTP"] == "1"))
        return self._setting(header, argument.strip())

    def _reading(self, watts: float) -> str:
        return f"{watts * 1e3:+.6E}" if watts < 1 else _OVER_RANGE

    def _setting(self, header: str, argument: str) -> str | None:
        if header.removesuffix("?") not in self.state:
            return self._refuse('-113,"Undefined header"')
        if header.endswith("?"):
            return self.state[header[:-1]]
        self.state[header] = {"ON": "1", "OFF": "0"}.get(argument, argument)
        return None

    def _refuse(self, error: str) -> str | None:
        self._errors.append(error)
        return None


class PM100(Multimeter):
    """Its last user left it in dBm."""

    name = "Thorlabs,PM100D,P0000001,emulated"

    def __init__(self, power: float, faults: Faults) -> None:
        super().__init__(power, faults)
        self.state |= {
            "CONF:POW": "",
            "SENS:AVER:COUN": "1",
            "SENS:CORR:WAV": "1064",
            "SENS:POW:RANG": "0.05",
            "SENS:POW:RANG:AUTO": "1",
            "SENS:POW:UNIT": "DBM",
            "SYST:SENS:IDN": "S120C,0001,emulated,1,18,289",
        }

    def _reading(self, watts: float) -> str:
        automatic = self.state["SENS:POW:RANG:AUTO"] == "1"
        if watts > (0.05 if automatic else number(self.state["SENS:POW:RANG"]) or 0):
            return _OVER_RANGE
        in_watts = self.state["SENS:POW:UNIT"] == "W"
        return f"{watts if in_watts else 10 * math.log10(max(watts, 1e-15) * 1e3):.6E}"

    def _setting(self, header: str, argument: str) -> str | None:
        if header == "SENS:CORR:WAV?" and argument:
            return "4.000000E+02" if argument.startswith("MIN") else "1.100000E+03"
        if header == "SENS:CORR:WAV" and not 400 <= (number(argument) or 0) <= 1100:
            return self._refuse('-222,"Data out of range"')
        return super()._setting(header, argument)
