"""Refusing a table for a column that is not read, or for a network that no feeder could be."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import choice, is_choice
from capalloc_cli.readers.formats.imported import FeederSize, estimate_size
from capalloc_cli.readers.tables import headers, vocabulary
from capalloc_cli.readers.tables.headers import plain_words
from capalloc_cli.readers.tables.naming import Column
from capalloc_cli.readers.tables.quantities import (
    IMPEDANCES,
    LOADS,
    USUAL_UNITS,
    Quantities,
    likely_base_mva,
    name_in,
    unit_like,
)
from capalloc_cli.readers.tables.sheets import looks_numeric
from capalloc_cli.readers.tables.table import (
    BLANKS,
    BUS_KEYS,
    DataTable,
    Naming,
    answers_of,
    asking,
    label_of,
    rough_number,
)

_PROPORTIONAL = 0.03  # the relative tolerance of two columns that differ only in their unit
_OF_POWERS = ("loads", "generators")
_RELEVANT_CELL = re.compile(rf"\b(?:{'|'.join(vocabulary.RELEVANT_CELLS)})\b(?![-_ ]?[0-9])")
_NAME = re.compile(r"[^\W\d_](?:[0-9]|..)")  # one or two letters are a code, such as a phase
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}

LEAST_LOAD_A = 1.0
LEAST_DROP_PU = 0.001
MOST_DROP_PU = 0.35
LIGHT_LOAD_A = 10  # a lighter load may drop the voltage by less, in proportion
LEAST_LOSS_SHARE = 0.0002
# Other units are advised only if they alone give such a drop: a base of 10 MVA would not.
USUAL_DROP_PU = (0.015, 0.2)

_SWAPPED = {"r_ohm": "p_kw", "x_ohm": "q_kvar", "p_kw": "r_ohm", "q_kvar": "x_ohm"}
_Unsure = list[tuple[DataTable, Column]]  # columns whose unit may not be the one read


def drop_duplicates(quantities: Quantities) -> None:
    """Of two columns that give the same thing, keep the one that has values."""
    table = quantities.table
    kept: dict[str, Column] = {}
    for column in [column for column in table.columns if column.meaning.is_quantity]:
        first = kept.setdefault(column.key, column)
        if first is column:
            continue
        if _values(table, first) <= {"0"} and column.key != "closed":
            kept[column.key], column = column, first
        elif not _values(table, column) <= {"0"} or column.key == "closed":
            _refuse_duplicates(quantities, first, column)
        table.redefine(column, headers.SKIPPED)


def _refuse_duplicates(quantities: Quantities, first: Column, second: Column) -> None:
    table = quantities.table
    plain, derived = sorted(
        (first, second), key=lambda c: c.meaning.base_unit == "pu" or bool(c.meaning.per_length)
    )
    one, other = (np.array(list(map(rough_number, table.cells(c)))) for c in (plain, derived))
    with np.errstate(all="ignore"):
        in_proportion = np.allclose(one / one.sum(), other / other.sum(), rtol=_PROPORTIONAL)
    is_converted = plain.meaning.unit and plain.meaning != derived.meaning
    if is_converted and (in_proportion or derived.meaning.per_length):
        answers = [table.naming(derived, "skip")]
    else:
        answers = [
            table.naming(first, choice(first.meaning.name, "skip")),
            table.naming(second, choice("skip", second.meaning.name)),
        ]
    message = f"{first} and {second} both give {first.key}; leave one out with --columns"
    quantities.refuse(message, *answers)


def account_for_columns(
    quantities: Quantities, kind: str, keys_read: set[str], others: Collection[str] = ()
) -> None:
    """Note the columns read, and refuse any other that may matter. `others` are read elsewhere."""
    table = quantities.table
    spare = {*others, *_spare_keys(table, kind)}
    read, ignored = [], []
    for column in table.columns:
        if column.key in (*keys_read, headers.ENDS):
            read.append(_described(column, quantities))
        elif not any(column.index < len(row) and row[column.index] != "" for row in table.rows):
            continue
        elif not _may_matter(column, table, spare):
            ignored.append(repr(column.title) if column.title else str(column))
        elif _is_asked_about(column, quantities):
            continue
        elif column.header:
            why = "looks as if it changes the network, but cannot be used here"
            if column.key == headers.UNKNOWN and not _has_relevant_cells(column, table):
                why = f"is not understood, and may change the network ({_example(column, table)})"
            quantities.refuse(
                f"{column} {why}; give it a known name, or leave it out, with --columns",
                table.naming(column, _likely_name(column, table)),
            )
        else:
            message = "delete it; decimal commas need quotes in a comma-separated file"
            quantities.refuse(f"{column} has no header, and may change the network; {message}")
    unread = f"; not read: {listed(ignored)}" if ignored else ""
    quantities.note(f"read columns {', '.join(read)}{unread}.")


def _is_asked_about(column: Column, quantities: Quantities) -> bool:
    answers = (answer for p in quantities.findings.problems for answer in answers_of(p))
    namings = (a for a in answers if isinstance(a, Naming) and a.index == column.index)
    return any(naming.preview.sheet is quantities.table.sheet for naming in namings)


def is_neutral(column: Column, table: DataTable) -> bool:
    """Whether every cell holds the value that changes nothing: no shunt, a ratio of 1."""
    terms = plain_words(column.title)
    has_unit = any(vocabulary.UNITS.get(term, ("kv",))[0] not in ("kv", "pu") for term in terms)
    usual = (sets for words, sets in vocabulary.NEUTRAL_VALUES if words.intersection(terms))
    values = _values(table, column)
    if column.key == "closed":
        return all(value == "1" or value in vocabulary.CLOSED_STATES for value in values)
    return any(values <= neutral for neutral in (({"0"},) if has_unit else next(usual, ({"0"},))))


def _values(table: DataTable, column: Column) -> set[str]:
    values = set()
    for cell in set(table.cells(column)).difference(BLANKS):
        text = label_of(rough_number(cell) if looks_numeric(cell) else cell).casefold()
        values.add(_TRUTH.get(text, text))
    return values


def _spare_keys(table: DataTable, kind: str) -> set[str]:
    """The keys of columns that only repeat or describe what the others give."""
    spare = {headers.LENGTH, headers.APPARENT_POWER, headers.HOURS, "name"}
    if table.used.keys() & {"q_kvar", headers.GENERATION_KVAR} or kind not in _OF_POWERS:
        spare.add(headers.POWER_FACTOR)
    if kind not in ("generators", "sources"):  # these would hold their voltage
        spare |= {headers.BUS_VOLTAGE, "voltage_pu"}
    return spare


def _tells_rows_apart(column: Column, table: DataTable) -> bool:
    """Rows for one bus at several times are alternatives, and must not be added up."""
    terms = set(plain_words(column.title))
    if not terms & (vocabulary.TIME | vocabulary.DURATION) or column.is_renamed or table.order:
        return False
    buses = [table.cells(table.used[key]) for key in BUS_KEYS if key in table.used]
    places = set(zip(*buses, strict=True))
    return 0 < len(places) < len(set(zip(*buses, table.cells(column), strict=True)))


def _may_matter(column: Column, table: DataTable, spare: Collection[str]) -> bool:
    if _tells_rows_apart(column, table):
        return True
    if column.key in spare or column.key == headers.SKIPPED:
        return False
    if column.key == headers.POWER_FACTOR and _values(table, column) == {"1"}:
        return False
    if column.key == headers.BUS_VOLTAGE:  # a generator would hold it; a source is at 1 pu anyway
        return _values(table, column) != {"1"} or not table.used.keys().isdisjoint(headers.POWERS)
    if column.key not in (headers.UNKNOWN, headers.BUS_TYPE):
        return not is_neutral(column, table)
    if _has_relevant_cells(column, table):
        return True
    if column.key == headers.BUS_TYPE:
        return False
    if column.title:
        return not _only_describes(column, table)
    # Numbers after the last header are what unquoted decimal commas leave.
    is_last = all(column.index > other.index for other in table.used.values())
    may_spill = is_last and not column.header and table.sheet.separator == ","
    return may_spill and any(map(looks_numeric, table.cells(column)))


def _has_relevant_cells(column: Column, table: DataTable) -> bool:
    return bool(_RELEVANT_CELL.search("\n".join(map(str, set(table.cells(column)))).casefold()))


def _only_describes(column: Column, table: DataTable) -> bool:
    """Whether a column is descriptive by its header, or holds zeros, names or row numbers."""
    words = plain_words(_WORD_START.sub(" ", column.title))
    terms = {word for word in words if not word.isdigit()} - vocabulary.FILLERS
    cells = table.cells(column)
    if terms & vocabulary.DESCRIPTIVE and terms <= vocabulary.DESCRIPTIVE | vocabulary.NUMBER:
        # Numbered types may be load models or transformers; those of conductors are not.
        is_kind = terms & vocabulary.KINDS and terms <= vocabulary.KINDS | vocabulary.BRANCH
        return not (is_kind and len(set(filter(looks_numeric, cells))) > 1)
    if len(set(cells)) < len(cells):
        return _values(table, column) <= {"0"}
    if all(_NAME.match(str(cell)) for cell in cells):
        return not _values(table, column) & {"0", "1", *vocabulary.UNITS}
    numbers = np.array(list(map(rough_number, cells)))
    is_first = all(column.index < other.index for other in table.used.values())
    is_count = len(cells) > 3 and (np.diff(numbers) == 1).all()
    return not numbers.any() or bool((is_first or is_count) and not (numbers % 1).any())


def _example(column: Column, table: DataTable) -> str:
    cells = zip(table.row_numbers, table.cells(column), strict=True)
    number, cell = max(cells, key=lambda pair: pair[1] not in (*BLANKS, "0", 0.0))
    return f"row {number} holds {label_of(cell)[:40]!r}"


def _likely_name(column: Column, table: DataTable) -> str:
    """Only a rating is safely left out: no loss or voltage depends on it."""
    terms = set(plain_words(column.title))
    if "from" in table.used and terms & vocabulary.RATING and not terms & vocabulary.RELEVANT:
        return "skip"
    if "from" in table.used and _values(table, column) <= {"0", "1"}:
        return choice("closed", "open", "skip")
    if "from" in table.used or not any(map(looks_numeric, table.cells(column))):
        return choice("skip")
    return choice("capacitor_kvar", "generation_kw", "skip")


def _described(column: Column, quantities: Quantities) -> str:
    header, unit = column.title, quantities.units.get(column.key)
    if unit and column.meaning.dialect:
        return f"{header} (in {unit}, as in {column.meaning.dialect})"
    if unit and column.key in quantities.assumed:
        return f"{header} (no unit: {unit} assumed)"
    if header == column.key:
        return header
    if column.key == "closed":
        return f"{header} (1 or true is closed)"
    if column.key in BUS_KEYS:
        return header if header.lower() == column.key else f"{header} as {column.key}"
    is_shown = not unit or " ".join(plain_words(unit)) in " ".join(plain_words(header))
    return header if is_shown else f"{header} in {unit}"


def check_plausible(network: Mapping[str, Any], tables: Sequence[Quantities]) -> None:
    impedances, loads = _of_unsure_unit(tables, IMPEDANCES), _of_unsure_unit(tables, LOADS)
    if not (impedances or loads) or not network.get("loads") or tables[0].options.confirmed:
        return
    size = estimate_size(network)
    symptom = _symptom(size)
    if not symptom or math.isnan(size.drop_pu):
        return
    table = (loads or impedances)[0][0]
    may_be_swapped = table.order and table.used.keys() >= _SWAPPED.keys()
    if may_be_swapped and size.resistance_ohm > size.load_kw and size.drop_pu:
        answers = [table.naming(table.used[key], name) for key, name in _SWAPPED.items()]
    else:
        stated = likely_base_mva(quantities.table for quantities in tables)
        base_mva = tables[0].options.base_mva or (math.nan if is_choice(stated) else float(stated))
        answers = _other_units(size, impedances, loads, network["base_kv"], base_mva)
    message = (
        f"read this way at {network['base_kv']:g} kV, {symptom}; check the voltage, and the units "
        "and order of the columns, or confirm them with --set network.confirmed=true"
    )
    raise InputError(asking(Problem(table.sheet.file, "", message), *answers))


def _of_unsure_unit(tables: Sequence[Quantities], keys: Sequence[str]) -> _Unsure:
    """A header's unit is believed, unless a script converts the values or advice is on trial."""
    return [
        (quantities.table, column)
        for quantities in tables
        for key, column in quantities.table.used.items()
        if key in keys
        and (
            key in quantities.assumed
            or (quantities.table.order and not column.is_renamed)
            or (quantities.table.sheet.context.changed_at and not column.is_renamed)
            or (column.is_renamed and quantities.options.confirmed is False)  # on trial
        )
    ]


def _symptom(size: FeederSize) -> str | None:
    if size.resistance_ohm > size.load_kw > 0 and size.drop_pu > LEAST_DROP_PU:
        ohm, kw = size.resistance_ohm, size.load_kw
        return f"the lines add up to {ohm:,.4g} ohm and the loads to only {kw:.3g} kW"
    if size.load_a < LEAST_LOAD_A:
        return f"the whole load is {size.load_kw:.3g} kW, or {size.load_a:.2g} A"
    if size.drop_pu < LEAST_DROP_PU * min(size.load_a / LIGHT_LOAD_A, 1):
        return f"the voltage drops by only {100 * size.drop_pu:.2g}%"
    if size.drop_pu > MOST_DROP_PU:
        return f"the voltage would drop by {size.drop_pu:,.0%}"
    if size.loss_share < LEAST_LOSS_SHARE * min(size.load_a / LIGHT_LOAD_A, 1):
        return f"the losses are only {100 * size.loss_share:.2g}% of the load"
    return None


def _other_units(
    size: FeederSize, impedances: _Unsure, loads: _Unsure, base_kv: float, base_mva: float
) -> list[Naming]:
    """The units that give a usual drop, which is in proportion to impedances and to loads."""
    ohms = {"ohm": 1.0, "pu": base_kv**2 / base_mva, "mohm": 1e-3}
    base_kw = 1e3 * base_mva if base_mva != 1 else math.nan  # on 1 MVA, per unit is MW
    kilowatts = {"kw": 1.0, "mw": 1e3, "w": 1e-3, "pu": base_kw}
    low, high = USUAL_DROP_PU
    fitting = [
        (impedance_unit, load_unit)
        for impedance_unit, impedance_factor in _factors(impedances, ohms).items()
        for load_unit, load_factor in _factors(loads, kilowatts).items()
        if low <= size.drop_pu * (impedance_factor * load_factor) <= high
        # Megawatts through milliohms give the same drop as kilowatts through ohms.
        if (impedance_unit, load_unit) != ("mohm", "mw")
    ]
    if loads and not fitting and size.load_a < LEAST_LOAD_A:
        impedances = []  # they are looked at once the loads are right
    answers = []
    for side, (columns, units) in enumerate(((impedances, ohms), (loads, kilowatts))):
        likely = list(dict.fromkeys(pair[side] for pair in fitting))
        for table, column in columns:
            usual = USUAL_UNITS[column.key]
            names = [name_in(column, unit_like(unit, usual)) for unit in likely or units]
            answers.append(table.naming(column, names[0] if len(names) == 1 else choice(*names)))
    return answers


def _factors(columns: _Unsure, units: dict[str, float]) -> dict[str, float]:
    """The factor by which the values would change in each unit."""
    if not columns:
        return {"": 1.0}
    unit = columns[0][1].meaning.unit
    now = units["pu"] if unit == "pu" else vocabulary.UNITS[unit][1] if unit else 1.0
    return {unit: factor / now for unit, factor in units.items()}
