"""The solution mode and the time step that a script sets."""

from dataclasses import dataclass
from typing import Literal

from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.opendss.data_files import finite_number, whole_number
from capalloc_cli.readers.formats.opendss.words import LineError

CLOCK_OPTIONS = ("mode", "stepsize", "h", "number")
# OpenDSS goes by the first letters, in this order.
_MODES = {
    "s": "snapshot",
    "y": "yearly",
    "du": "dutycycle",
    "di": "direct",
    "dy": "dynamic",
    "d": "daily",
    "t": "time",
    "h": "harmonic",
    "f": "faultstudy",
    "m": "Monte Carlo",
    "l": "load duration",
    "p": "peakday",
    "a": "autoadd",
}
_HOURS_PER_UNIT = {"h": 1.0, "m": 1 / 60, "s": 1 / 3600}


@dataclass
class Clock:
    mode: str = "snapshot"
    step_hours: float = 1.0
    step_count: int | None = None  # None: the mode's own

    @property
    def shapes_mode(self) -> Literal["daily", "yearly"] | None:
        return "daily" if self.mode == "daily" else "yearly" if self.mode == "yearly" else None

    def set(self, option: str, value: str) -> None:
        if option == "mode":
            mode = next((m for start, m in _MODES.items() if value.lower().startswith(start)), None)
            if mode is None:
                raise LineError(f"{shown(value)} is not a mode; write snapshot, daily or yearly")
            self.mode, self.step_hours, self.step_count = mode, 1.0, None
        elif self.shapes_mode is None:
            return
        elif option == "number":
            self.step_count = whole_number(value)
        elif option in CLOCK_OPTIONS:
            unit = value[-1].lower()
            step = finite_number(value[:-1] if unit in _HOURS_PER_UNIT else value)
            if step is None or step <= 0:
                raise LineError(f"{shown(value)} is not a time step; write one like 1h or 15m")
            self.step_hours = step * _HOURS_PER_UNIT.get(unit, _HOURS_PER_UNIT["s"])
