"""A table's columns in the case format's units, as its header and the text around it give them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.readers.findings import Findings, choice
from capalloc_cli.readers.schema import TableOptions
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.naming import MATPOWER, Column
from capalloc_cli.readers.tables.table import DataTable, Setting, TableReader
from capalloc_cli.readers.tables.vocabulary import LOAD, UNITS

_CLAUSE_BREAK = re.compile(r"[;,\n]|\.(?=\s+[A-Z])")
_STATED = r"(?<![\w.,])([0-9]{{1,6}}(?:[.,][0-9]{{1,6}})?)[\s-]?{unit}\b"
_VOLTAGE_NAME = re.compile(
    r".*kv(?!a).*|(?:v|u|volt\w*)_?(?:b|n|nom\w*|base|ll)|base_?(?:v|u|volt\w*)"
)
_POWER_NAME = re.compile(r"s_?(?:b|base)|base_?s|.*kva.*")
_IMPEDANCE_WORDS = {"impedance", "impedances", "impedancia", "impedancias", "ohm"}
_OF_LINES = vocabulary.RESISTANCE | vocabulary.REACTANCE | _IMPEDANCE_WORDS
_POWER_WORDS = {"power", "powers", "kw", "kvar", "mw", "mvar", "w", "var"}
_OF_LOADS = LOAD | vocabulary.ACTIVE | vocabulary.REACTIVE | _POWER_WORDS
_SHORT_CLAUSE_WORDS = 5  # "all values are in pu"
_CONVERSION = re.compile(r"conver|convier|转换|化为|换算", re.IGNORECASE)
# A power of ten on the values: "x 1000", "(10^-3 ohm)", "in thousands of kW".
FACTOR = re.compile(
    r"(?:(?<![\w)])[x*]|(?<![0-9])×|(?i:multiplied by|divided by|units of)) ?"
    r"(?:10++|0[.,]0*+1|1[eE]-?[0-9])(?![0-9]| ?[kM]VA\b)"
    r"|\b10 ?(?:\^|\*\*|[⁻²³⁴⁶])|(?i:\b(?:tens|hundreds|thousands) of)|万"
)
# Line-to-neutral voltages of the usual systems, which files also call their base.
_PHASE_KV = (2.4, 6.35, 7.2, 7.31, 7.62, 7.97, 12.7, 13.28, 14.4, 19.05, 19.92)

USUAL_UNITS = {
    **dict.fromkeys(("r_ohm", "x_ohm"), "ohm"),
    **dict.fromkeys(("p_kw", headers.GENERATION), "kw"),
    **dict.fromkeys(("q_kvar", headers.GENERATION_KVAR, headers.CAPACITOR), "kvar"),
    headers.APPARENT_POWER: "kva",
    headers.LENGTH: "km",
    "base_kv": "kv",
    "max_a": "a",
}
IMPEDANCES = ("r_ohm", "x_ohm")
LOADS = ("p_kw", "q_kvar", headers.APPARENT_POWER)
_ADMITTANCES = ("b_us", "g_us")
_SCALED = (*IMPEDANCES, *headers.POWERS, headers.LENGTH)
_PARTNERS = {"r_ohm": "x_ohm", "x_ohm": "r_ohm", "p_kw": "q_kvar", "q_kvar": "p_kw"} | {
    headers.CAPACITOR: "q_kvar",
    headers.GENERATION: "p_kw",
    headers.GENERATION_KVAR: "q_kvar",
}


class StatedUnit(NamedTuple):
    unit: str
    is_sure: bool  # the text says it of these values, and names no other unit for them


def unit_in_text(table: DataTable, usual: str) -> StatedUnit | None:
    """The unit that the text gives for values that are usually in ohm, kW or kvar."""
    if usual not in ("ohm", "kw", "kvar"):
        return None
    family = ("ohm",) if usual == "ohm" else ("kw", "kvar")
    own, others = (_OF_LINES, _OF_LOADS) if usual == "ohm" else (_OF_LOADS, _OF_LINES)
    text = table.text_around()
    stated: dict[str, bool] = {}
    for terms in map(headers.plain_words, _CLAUSE_BREAK.split(text)):
        if others.intersection(terms) and not own.intersection(terms):
            continue
        is_on_topic = len(terms) <= _SHORT_CLAUSE_WORDS or not own.isdisjoint(terms)
        is_of_voltage = bool(vocabulary.VOLTAGE.intersection(terms) - {"base", "nominal"})
        for before, term in pairwise(["", *terms]):
            base = UNITS[term][0] if term in UNITS else ""
            if usual == "ohm" and before in vocabulary.PER and base == "km":
                return StatedUnit(f"ohm_per_{term}", is_sure=True)
            # Without "in", these are more often a name or a share of something else.
            is_unit = term not in ("w", "var", "percent") or before in vocabulary.FILLERS
            if base in (*family, "pu") and is_unit:
                unit = unit_like(term, usual)
                is_of_values = is_on_topic and not before.isdigit() and not is_of_voltage
                stated[unit] = stated.get(unit, False) or is_of_values
    if not stated:
        return None
    unit = min(stated, key=lambda unit: (unit != usual, UNITS[unit][0] == "pu"))
    if table.sheet.context.changed_at is not None:  # a script converts from the usual unit
        return StatedUnit(unit, stated[unit] and unit == usual)
    is_converted = _CONVERSION.search(text) or (unit == "pu" and _has_base_ohm(table))
    return StatedUnit(unit, stated[unit] and len(stated) == 1 and not is_converted)


def _multiple(base: str, factor: float) -> str:
    return next((unit for unit, meaning in UNITS.items() if meaning == (base, factor)), base)


def _factor_on_values(table: DataTable) -> str | None:
    """What suggests that the numbers are multiples of their header's unit."""
    if formula := table.sheet.context.formula:
        return f"cells such as {formula!r} are computed"
    prose = (line for line in table.text_around().split("\n") if "=" not in line)
    return next((f"nearby text says {t.strip()[:60]!r}" for t in prose if FACTOR.search(t)), None)


def _says_loads_per_phase(table: DataTable) -> bool:
    clauses = re.split(r"[.;,\n]", table.text_around())
    return any(
        headers.phases_in(terms) == 1 and (LOAD | {"kw", "kvar", "powers"}).intersection(terms)
        for terms in map(headers.plain_words, clauses)
    )


def stated_values(table: DataTable, unit: str) -> list[float]:
    """The numbers that the text around a table gives in a unit: 13.8 for "13.8 kV"."""
    stated = re.findall(_STATED.format(unit=unit), table.text_around(), re.IGNORECASE)
    return [float(value.replace(",", ".")) for value in stated]


def likely_base_kv(tables: Iterable[DataTable]) -> str:
    """The voltage that the files state, or a choice."""
    values = set()
    for table in tables:
        named = [v for name, v in _scalars(table).items() if _VOLTAGE_NAME.fullmatch(name)]
        values |= {v / 1e3 if v >= 200 else v for v in named if not 0.9 <= v <= 1.1}
        values |= {*stated_values(table, "kV")}
    values = {round(value, 6) for value in values if 0.1 < value < 2000}
    is_of_a_phase = any(abs(value / kv - 1) < 0.003 for value in values for kv in _PHASE_KV)
    return f"{values.pop():g}" if len(values) == 1 and not is_of_a_phase else choice("kV")


def likely_base_mva(tables: Iterable[DataTable]) -> str:
    values = set()
    for table in tables:
        values |= {value for name, value in _scalars(table).items() if "mva" in name}
        if "base" in table.text_around().lower():
            values |= {*stated_values(table, "MVA")}
    return f"{values.pop():g}" if len(values) == 1 and 1e-3 <= min(values) <= 1e4 else choice("MVA")


def may_be_per_unit(table: DataTable) -> bool:
    """Whether a program has a base power, but no base impedance with which to convert ohms."""
    names = _scalars(table)
    has_base = any("mva" in name or _POWER_NAME.fullmatch(name) for name in names)
    return has_base and not _has_base_ohm(table) and table.sheet.context.changed_at is None


def _has_base_ohm(table: DataTable) -> bool:
    return any(name.startswith("z") or name.endswith("z") for name in _scalars(table))


def _scalars(table: DataTable) -> Mapping[str, float]:
    return {name.rpartition(".")[2].lower(): v for name, v in table.sheet.context.scalars.items()}


class Quantities(TableReader):
    """A table of a network, whose columns are looked up by key, in the case format's units."""

    def __init__(
        self,
        table: DataTable,
        findings: Findings,
        mark: str | None,
        options: TableOptions,
        neighbours: Sequence[DataTable] = (),
    ) -> None:
        """`neighbours` are the other tables of the same network."""
        super().__init__(table, findings, mark, options.decimal is not None)
        self.options = options
        self.units: dict[str, str] = {}  # of the columns read so far, as shown to the user
        self.assumed: list[str] = []  # the keys whose unit the header leaves out
        self._tables = [table, *neighbours]
        self._values: dict[str, Floats] = {}

    def __contains__(self, key: str) -> bool:
        return key in self.table.used

    def __getitem__(self, key: str) -> Floats:
        """The converted column: NaN where a cell is blank, and infinite where it is bad."""
        if key not in self._values:
            column = self.table.used[key]
            values = self.numbers(column)
            with np.errstate(all="ignore"):
                is_nil = not np.nan_to_num(values).any()  # in any unit
                converted = values if is_nil else values * self._factor(column)
            self._values[key] = np.where(np.isfinite(values), converted, values)
        return self._values[key]

    def _factor(self, column: Column) -> float | Floats:
        """What converts the column to the case format's unit; 1 after an error."""
        key, unit, per_length = column.key, column.meaning.unit, column.meaning.per_length
        if self._asks_for_unit(column) or (unit is None and key not in USUAL_UNITS):
            return 1.0
        unit = unit or USUAL_UNITS[key]
        base, factor = UNITS[unit]
        self.units[key] = vocabulary.SYMBOLS.get(unit, unit) + (
            f"/{per_length}" if per_length else ""
        )
        if base == "kwh":
            self.refuse(f"{column} is an energy; give the load's power, in kW")
            return 1.0
        if column.meaning.phases == 1:
            factor *= 3
            self.units[key] += ", tripled"
        elif key in LOADS and not column.meaning.phases and _says_loads_per_phase(self.table):
            name = name_in(column, unit)
            self.refuse(
                f"{column} may be per phase, as nearby text suggests; "
                "add `per phase` or `3-phase` to its header",
                self.table.naming(column, choice(f"{name}_per_phase", f"{name}_3ph")),
            )
        if base == "pu" and key != headers.POWER_FACTOR:
            factor *= self._per_unit_base(column)
        if per_length is None:
            return factor
        if headers.LENGTH not in self:
            self.refuse(f"{column} is per {per_length}, but no column gives the length")
            return 1.0
        lengths_km = self[headers.LENGTH]
        self.refuse_rows(lengths_km < 0, f"{self.table.used[headers.LENGTH]} is negative")
        return factor * lengths_km / UNITS[per_length][1]

    def _asks_for_unit(self, column: Column) -> bool:
        """Asks if the header leaves the unit out, and anything hints at an unusual one."""
        key, unit, dialect = column.key, column.meaning.unit, column.meaning.dialect
        if unit is None and key in _ADMITTANCES:
            self._ask_unit(column, ["us", "pu"])
            return True
        is_told = unit and (column.is_renamed or self.table.order) and not dialect
        if key in _SCALED and not is_told and (cause := _factor_on_values(self.table)):
            usual = USUAL_UNITS[key]
            units = (unit or usual, usual, *(_multiple(usual, f) for f in (1e3, 1e-3)), "pu")
            self.refuse(
                f"the unit of {column} is in doubt, as {cause}; give plain numbers in the "
                "header's unit, or name the unit of the cells' values with --columns",
                self.table.naming(column, choice(*(name_in(column, unit) for unit in units))),
            )
            return True
        if unit and not dialect:
            return False
        self.assumed.append(key)
        if key not in _SCALED:
            return False
        unit = unit or USUAL_UNITS[key]
        others, cause, is_sure = self._other_units(column, unit)
        if not others or (others == [unit] and not cause):
            return False
        self._ask_unit(column, [*others, unit], cause, is_sure=is_sure)
        return True

    def _other_units(self, column: Column, unit: str) -> tuple[list[str], str, bool]:
        """The possible units, the likeliest first; what suggests it; whether it is sure."""
        key, table, usual = column.key, self.table, USUAL_UNITS[column.key]
        if key == headers.LENGTH:
            per = next(filter(None, (other.meaning.per_length for other in table.columns)), usual)
            return [per], "", False
        if any(str(cell).endswith("%") for cell in table.cells(column)[:100]):
            return ["percent"], "a cell", True
        partner = table.used.get(_PARTNERS.get(key, ""))
        beside = partner.meaning.unit if partner and not partner.meaning.dialect else None
        stated = unit_like(beside, usual) if beside else None
        hint = unit_in_text(table, usual)
        if column.meaning.dialect:
            return self._other_than_implied(column, stated, hint)
        if key in IMPEDANCES and headers.LENGTH in self and not column.meaning.per_length:
            length = table.used[headers.LENGTH]
            if (self[headers.LENGTH] == 1).all():
                return [usual, "ohm_per_km"], "a length of 1 km throughout", True
            per = length.meaning.unit if length.meaning.unit in ("mi", "kft") else "km"
            return [usual, f"ohm_per_{per}"], "", False
        if stated and stated != unit:
            return [stated], str(partner), key in (*IMPEDANCES, *LOADS)
        meanings = [other.meaning for each in self._tables for other in each.columns]
        if key in IMPEDANCES and self.options.base_mva is not None:
            is_for_others = any(meaning.base_unit == "pu" for meaning in meanings)
            return ["pu"], "the base power", not is_for_others and not (hint and hint.unit != "pu")
        if hint:
            return [hint.unit], "nearby text" * (hint.unit != unit), hint.is_sure
        if key in IMPEDANCES and any(meaning.dialect == MATPOWER for meaning in meanings):
            return ["pu"], "the table with MATPOWER's headers", False
        return [], "", False

    def _other_than_implied(
        self, column: Column, stated: str | None, hint: StatedUnit | None
    ) -> tuple[list[str], str, bool]:
        """As `_other_units`, since people keep a program's headers over their own units."""
        if stated and stated != column.meaning.unit:
            return [stated], "the column beside it", False
        if hint and hint.unit != column.meaning.unit and hint.unit == USUAL_UNITS[column.key]:
            return [hint.unit], "nearby text", hint.is_sure
        if line := self.table.sheet.context.changed_at:
            return [USUAL_UNITS[column.key]], f"the change in line {line}", False
        return [], "", False

    def _ask_unit(
        self, column: Column, units: list[str], cause: str = "", *, is_sure: bool = False
    ) -> None:
        names = list(dict.fromkeys(name_in(column, unit) for unit in units))
        likeliest = f"{names[0]}, as {cause} suggests," if cause else names[0]
        self.refuse(
            f"{column} has no unit, and may be {' or '.join([likeliest, *names[1:]])}; "
            "put the unit in the header, or give it with --columns",
            self.table.naming(column, names[0] if is_sure else choice(*names)),
        )

    def _per_unit_base(self, column: Column) -> float:
        base_mva, base_kv = self.options.base_mva, self.options.base_kv
        if base_mva is None or not 0 < base_mva < math.inf:
            program = f", as in {column.meaning.dialect}" if column.meaning.dialect else ""
            self.refuse(
                f"{column} is per unit{program}; give its base power with --base-mva",
                Setting("base_mva", likely_base_mva(self._tables)),
            )
            return 1.0
        if column.key not in (*IMPEDANCES, *_ADMITTANCES):
            return 1e3 * base_mva
        if base_kv is None or not 0 < base_kv < 1e6:
            self.refuse(
                f"{column} is per unit; give its base voltage with --base-kv",
                Setting("base_kv", likely_base_kv(self._tables)),
            )
            return 1.0
        base_ohm = np.float64(base_kv) ** 2 / base_mva
        return float(base_ohm if column.key in IMPEDANCES else 1e6 / base_ohm)


def name_in(column: Column, unit: str) -> str:
    """The column's name for --columns, in that unit."""
    return replace(column.meaning, unit=unit).name


def unit_like(unit: str, usual: str) -> str:
    """The unit of another quantity that goes with `unit`, as Mvar does with MW."""
    base, factor = UNITS[unit]
    return unit if base == "pu" else _multiple(usual, factor)
