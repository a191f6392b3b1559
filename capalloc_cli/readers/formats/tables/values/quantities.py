"""A table's columns in the units of the case format."""

import math
import re
from itertools import pairwise

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.readers.formats.tables.columns import headers
from capalloc_cli.readers.formats.tables.columns.naming import Column
from capalloc_cli.readers.formats.tables.columns.vocabulary import (
    FILLERS,
    LOAD,
    PER,
    SYMBOLS,
    UNITS,
)
from capalloc_cli.readers.formats.tables.options import TableOptions
from capalloc_cli.readers.formats.tables.structure.document import TableFindings
from capalloc_cli.readers.formats.tables.structure.layout import Table
from capalloc_cli.readers.formats.tables.values.cells import CellReader

_DEFAULT_UNITS = {
    **dict.fromkeys(("r_ohm", "x_ohm"), "ohm"),
    **dict.fromkeys(("p_kw", headers.GENERATION), "kw"),
    **dict.fromkeys(("q_kvar", headers.GENERATION_KVAR, headers.CAPACITOR), "kvar"),
    headers.APPARENT_POWER: "kva",
    headers.LENGTH: "km",
    "base_kv": "kv",
    "max_a": "a",
}
_PARTNERS = {"r_ohm": "x_ohm", "x_ohm": "r_ohm", "p_kw": "q_kvar", "q_kvar": "p_kw"}
_IMPEDANCES = ("r_ohm", "x_ohm")
_LOADS = ("p_kw", "q_kvar", headers.APPARENT_POWER)
_ADMITTANCES = ("b_us", "g_us")


class Quantities:
    def __init__(
        self, table: Table, cells: CellReader, options: TableOptions, findings: TableFindings
    ) -> None:
        self.table = table
        self.cells = cells
        self.options = options
        self.findings = findings
        self.units: dict[str, str] = {}  # of the columns read so far, as shown to the user
        self.assumed: list[str] = []  # the keys whose unit the header leaves out
        self._values: dict[str, Floats] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.table.used

    def __getitem__(self, key: str) -> Floats:
        """NaN where a cell is blank, and infinite where a fault was reported."""
        if key not in self._values:
            column = self.table.used[key]
            values = self.cells.numbers(self.table, column)
            with np.errstate(all="ignore"):
                is_nil = column.key in _ADMITTANCES and not np.nan_to_num(values).any()
                converted = values if is_nil else values * self._factor(column)
            self._values[key] = np.where(np.isfinite(values), converted, values)
        return self._values[key]

    def refuse(self, message: str) -> float:
        """Report a fault of the header, and give a factor with which reading can go on."""
        self.findings.problems.append(self.table.header_problem(message))
        return 1.0

    def refuse_rows(self, are_wrong: np.typing.ArrayLike, message: str) -> None:
        numbers = [self.table.row_numbers[index] for index in np.flatnonzero(are_wrong)]
        self.findings.problems += [self.table.sheet.problem(n, message) for n in numbers]

    def _factor(self, column: Column) -> float | Floats:
        key, unit, per_length = column.key, column.meaning.unit, column.meaning.per_length
        if unit is None:
            if key in _ADMITTANCES:
                return self.refuse(_ask_unit(column, f"{key[0]}_us", f"{key[0]}_pu"))
            if key not in _DEFAULT_UNITS:
                return 1.0
            unit = self._assumed_unit(column)
        base, factor = UNITS[unit]
        self.units[key] = SYMBOLS.get(unit, unit) + (f"/{per_length}" if per_length else "")
        if base == "kwh":
            return self.refuse(f"{column} is an energy; give the load's power, in kW")
        if column.meaning.phases == 1:
            factor *= 3
            self.units[key] += ", tripled"
        elif key in _LOADS and not column.meaning.phases and self._text_says_loads_per_phase():
            self.refuse(
                f"{column} may be per phase, as nearby text suggests; "
                "add `per phase` or `3-phase` to its header"
            )
        if base == "pu" and key != headers.POWER_FACTOR:
            factor *= self._per_unit_base(column)
        if per_length is None:
            return factor
        if headers.LENGTH not in self:
            return self.refuse(f"{column} is per {per_length}, but no column gives the length")
        lengths_km = self[headers.LENGTH]
        self.refuse_rows(lengths_km < 0, f"{self.table.used[headers.LENGTH]} is negative")
        return factor * lengths_km / UNITS[per_length][1]

    def _assumed_unit(self, column: Column) -> str:
        key, default = column.key, _DEFAULT_UNITS[column.key]
        self.assumed.append(key)
        if key == headers.LENGTH:
            per = (other.meaning.per_length for other in self.table.columns)
            if (length := next(filter(None, per), default)) != default:
                self.refuse(_ask_unit(column, f"length_{length}", "in another unit"))
            return default
        partner = self.table.used.get(_PARTNERS.get(key, ""))
        if key in _IMPEDANCES and headers.LENGTH in self and not column.meaning.per_length:
            self.refuse(_ask_unit(column, key, f"{key}_per_km"))
        elif partner and (other := _unit_like(partner, default)):
            self.refuse(_ask_unit(column, key, f"{key[0]}_{other}", str(partner)))
        elif key in _IMPEDANCES and self.options.base_mva is not None:
            self.refuse(_ask_unit(column, key, f"{key[0]}_pu", "the base power"))
        elif other := self._other_unit_in_text(default):
            self.refuse(_ask_unit(column, key, f"{key[0]}_{other}", "nearby text"))
        return default

    def _other_unit_in_text(self, default: str) -> str | None:
        terms = headers.plain_words(self.table.text_around())
        if default == "ohm":
            pairs = pairwise(terms)
            if length := next((b for a, b in pairs if a in PER and b in UNITS), None):
                return f"ohm_per_{length}"
        if default not in ("ohm", "kw", "kvar"):
            return None
        family = ("ohm",) if default == "ohm" else ("kw", "kvar")
        stated = [
            term
            for before, term in pairwise(["", *terms])
            # Without "in", these are more often a name or a share of something else.
            if term in UNITS and (term not in ("w", "var", "percent") or before in FILLERS)
        ]
        factors = {UNITS[unit][1] for unit in stated if UNITS[unit][0] in family}
        if 1 in factors:
            return None
        if factors:
            return _multiple(default, max(factors))
        return next((unit for unit in stated if UNITS[unit][0] == "pu"), None)

    def _text_says_loads_per_phase(self) -> bool:
        clauses = re.split(r"[.;,\n]", self.table.text_around())
        return any(
            headers.phases_in(terms) == 1 and (LOAD | {"kw", "kvar", "powers"}).intersection(terms)
            for terms in map(headers.plain_words, clauses)
        )

    def _per_unit_base(self, column: Column) -> float:
        base_mva, base_kv = self.options.base_mva, self.options.base_kv
        if base_mva is None or not 0 < base_mva < math.inf:
            return self.refuse(f"{column} is per unit; give its base power with --base-mva")
        if column.key not in (*_IMPEDANCES, *_ADMITTANCES):
            return 1e3 * base_mva
        if base_kv is None or not 0 < base_kv < 1e6:
            return self.refuse(f"{column} is per unit; give its base voltage with --base-kv")
        base_ohm = np.float64(base_kv) ** 2 / base_mva
        return float(base_ohm if column.key in _IMPEDANCES else 1e6 / base_ohm)


def _multiple(base: str, factor: float) -> str:
    return next((unit for unit, meaning in UNITS.items() if meaning == (base, factor)), base)


def _unit_like(partner: Column, default: str) -> str | None:
    """The unit that goes with the partner's, as Mvar does with MW, unless it is the default."""
    unit = partner.meaning.unit
    if unit is None or partner.meaning.base_unit == "pu":
        return unit
    return None if UNITS[unit][1] == 1 else _multiple(default, UNITS[unit][1])


def _ask_unit(column: Column, name: str, other: str, cause: str = "") -> str:
    """With a `cause`, the other unit is the likelier, so the example gives that one."""
    choice = f"{other}, as {cause} suggests" if cause else other
    return (
        f"{column} has no unit, and may be {name} or {choice}; put the unit in the header, "
        f'or give it as in --columns "{column.title}={other if cause else name}"'
    )
