"""What the converters of pandapower's elements share."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from capalloc_cli.readers.case.rows import LARGEST, Row
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.pandapower.saved_net import SavedNet

_DEFAULT_SWITCH_R_OVER_X = 2.0


class Refusal(Exception):
    """Why the element at hand cannot be modelled."""


@dataclass(slots=True)
class Element:
    """One row of a pandapower table. Empty cells are None."""

    table: str
    index: Any
    cells: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.table} {self.index}"

    def number(self, key: str, default: float | None = None) -> float:
        value = self.cells.get(key)
        if type(value) is float and -LARGEST < value < LARGEST:
            return value
        if value is None and default is not None:
            return default
        if not isinstance(value, int | float) or not abs(value) <= LARGEST:
            found = "empty" if value is None else shown(value)
            raise Refusal(f"{key} is {found}; give it a finite number")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise Refusal(f"{key} is {value:g}; give it a number above 0")
        return value

    def limit(self, key: str) -> float | None:
        """None where the cell sets no limit."""
        value = self.cells.get(key)
        return float(value) if isinstance(value, int | float) and 0 < value < math.inf else None

    def flag(self, key: str, default: bool | None = False) -> bool:
        value = self.cells.get(key)
        value = default if value is None else value
        if value not in (True, False):
            raise Refusal(f"{key} is {shown(value)}; make it true or false")
        return bool(value)

    def allowed_loading(self) -> float:
        """The share of its rating that the element may carry."""
        return (self.limit("max_loading_percent") or 100) / 100 * self.number("df", 1)


def elements(net: SavedNet, name: str) -> list[Element]:
    table = net.tables.get(name)
    if table is None:
        return []
    return [
        Element(name, index, dict(zip(table.columns, row, strict=True)))
        for index, *row in zip(table.index, *table.columns.values(), strict=True)
    ]


class Conversion:
    """The rows made so far, and what is known of buses and switches."""

    def __init__(self, net: SavedNet) -> None:
        self.net = net
        self.options: dict[str, Any] = net.settings["user_pf_options"]
        settings = Element("network", "", {"f_hz": net.settings["f_hz"], **self.options})
        self.frequency_hz = settings.positive("f_hz")
        self.switch_r_over_x = settings.number("switch_rx_ratio", _DEFAULT_SWITCH_R_OVER_X)
        self.rows: defaultdict[str, list[Row]] = defaultdict(list)
        self.places: defaultdict[str, list[str]] = defaultdict(list)
        self.base_kv: dict[str, float] = {}
        self.dead_buses: set[str] = set()
        self.open_switches: defaultdict[str, set[str]] = defaultdict(set)  # buses, by branch
        self.out_of_service: Counter[str] = Counter()
        self.idle_taps: list[str] = []

    def add(self, kind: str, element: Element, row: Row) -> None:
        self.rows[kind].append({key: value for key, value in row.items() if value is not None})
        self.places[kind].append(element.label)

    def bus(self, element: Element, key: str = "bus") -> str:
        label = str(int(element.number(key)))
        if label not in self.base_kv:
            raise Refusal(f"{key} is {label}, which is not in the bus table; correct it")
        return label

    def internal_bus(self, element: Element, label: str, like: str) -> str:
        self.base_kv[label] = self.base_kv[like]
        self.add("buses", element, {"bus": label, "base_kv": self.base_kv[like], "internal": True})
        return label

    def angle(self, degrees: float) -> float:
        """Of a source or a winding. A tap's angle counts whatever the options say."""
        return degrees if self.options.get("calculate_voltage_angles", True) else 0

    def switch_state(self, from_open: bool, to_open: bool, *, by_switch: bool = True) -> Row:
        if not (from_open or to_open):
            return {}
        is_neglected = by_switch and self.options.get("neglect_open_switch_branches")
        if (from_open and to_open) or is_neglected:
            return {"closed": False}
        return {"open_at": "from" if from_open else "to"}

    def characteristic(self, element: Element, table: str, step_key: str) -> Element:
        """The row of a characteristic table for the element's present step."""
        wanted = (element.number("id_characteristic_table"), element.number(step_key))
        for row in elements(self.net, table):
            if (row.cells.get("id_characteristic"), row.cells.get("step")) == wanted:
                return row
        raise Refusal(f"{table} has no step {wanted[1]:g} for characteristic {wanted[0]:g}; add it")
