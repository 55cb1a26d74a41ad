"""Thorlabs PM100 power meters. Readings are in watts."""

from pydantic import Field

from wfcontrol.errors import InputError
from wfcontrol.units import Length, Power

from .scpi import InstrumentSettings, Meter

_MEASURES_POWER, _TAKES_WAVELENGTH = 1, 32


class PM100(Meter):
    class Settings(InstrumentSettings):
        wavelength: Length | None = Field(default=None, gt=0)
        range: Power | None = Field(default=None, gt=0)
        averages: int = Field(default=1, ge=1, le=10000)

    settings: Settings

    def _meet(self) -> None:
        super()._meet()
        settings = self.settings
        head, flags = self.line.ask("SYST:SENS:IDN?", r"([^,]*),.*, *(\d{1,9})").groups()
        if "no sensor" in head.lower() or not int(flags) & _MEASURES_POWER:
            raise InputError(f"{self.line.who} has no power head ({head!r}). Plug one in.")
        self.identity += f", head {head}"
        wavelength = settings.wavelength or self._wiring.optics.wavelength
        if wavelength and int(flags) & _TAKES_WAVELENGTH:
            self._set_wavelength(round(wavelength * 1e9, 3))
        for command in (
            "SENS:POW:UNIT W",  # it may have been left in dBm
            f"SENS:POW:RANG:AUTO {int(not settings.range)}",
            *([f"SENS:POW:RANG {settings.range:g}"] if settings.range else []),
            f"SENS:AVER:COUN {settings.averages}",
            "CONF:POW",
        ):
            self._order(command)

    def facts(self) -> dict[str, str]:
        return {"unit": "W"}

    def _set_wavelength(self, nanometres: float) -> None:
        low, high = (self._number(f"SENS:CORR:WAV? {end}") for end in ("MIN", "MAX"))
        if not low <= nanometres <= high:
            raise InputError(
                f"{self.line.who} has a head for {low:g} nm to {high:g} nm, not for "
                f"{nanometres:g} nm. Correct the wavelength, or change the head."
            )
        self._order(f"SENS:CORR:WAV {nanometres:g}")

    def _read(self) -> float:
        return self._measure("READ?")
