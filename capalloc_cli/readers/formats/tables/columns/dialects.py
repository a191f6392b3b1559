"""Headers that another program defines, with the units that it gives them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from capalloc_cli.readers.formats.tables.columns.headers import (
    WEIGHTY,
    Meaning,
    meaning_of,
    plain_words,
)
from capalloc_cli.readers.formats.tables.columns.vocabulary import PER, UNITS
from capalloc_cli.readers.formats.tables.sheets.sheet import Row

MATPOWER, PYPSA = "MATPOWER", "PyPSA"


@dataclass(frozen=True, eq=False)
class Dialect:
    program: str
    table: str
    # Each column's spellings, parted by "|", and our name for it; for MATPOWER, in its order.
    columns: dict[str, str]
    is_spoken: Callable[[set[str]], object]  # by headers of these spellings

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {
            _plain(word): i for i, words in enumerate(self.columns) for word in words.split("|")
        }

    def position(self, header: str) -> int | None:
        return self._positions.get(_plain(header), self._positions.get(_without_unit(header)))

    def meaning(self, header: str) -> Meaning | None:
        """None for a header that is not the program's."""
        position = self.position(header)
        if position is None:
            return None
        name = list(self.columns.values())[position]
        meaning = Meaning(WEIGHTY) if name == WEIGHTY else meaning_of(name)
        if not meaning.unit:
            return meaning
        if _plain(header) in self._positions:
            return replace(meaning, dialect=self.program)
        units = [term for term in _terms(header)[1:] if term in UNITS or term in PER]
        stated = meaning_of(" ".join((name.rpartition("_")[0], *units)))
        return stated if stated.key == meaning.key else None


def _skipped(words: str) -> dict[str, str]:
    return dict.fromkeys(words.split(), "skip")


MATPOWER_BUS = Dialect(
    MATPOWER,
    "bus",
    {
        "bus_i|bus|busid|busno": "bus",
        "type|bustype": "bus_type",
        "Pd": "p_mw",
        "Qd": "q_mvar",
        "Gs": "gs_mw",
        "Bs": "capacitor_mvar",
        "area|busarea": "skip",
        "Vm": "v_pu",
        "Va": "skip",
        "baseKV|base": "base_kv",
        **_skipped("zone Vmax Vmin lamp lamq muvmax muvmin"),
    },
    lambda words: {"pd", "qd"} <= words and words & {"gs", "bs", "busi", "basekv"},
)
MATPOWER_BRANCH = Dialect(
    MATPOWER,
    "branch",
    {
        "fbus|from|frombus": "from",
        "tbus|to|tobus": "to",
        "r|brr": "r_pu",
        "x|brx": "x_pu",
        "b|brb": "b_pu",
        "rateA|rate": "max_mva",
        "rateB": "skip",
        "rateC": "skip",
        "ratio|tap": WEIGHTY,
        "angle|shift": WEIGHTY,
        "status|brstatus": "closed",
        **_skipped("angmin angmax pf qf pt qt musf must muangmin muangmax"),
    },
    lambda words: words & {"r", "brr"} and ({"fbus", "tbus"} <= words or words & {"ratea", "brr"}),
)
MATPOWER_GEN = Dialect(
    MATPOWER,
    "gen",
    {
        "bus|genbus": "bus",
        "Pg": "generation_mw",
        "Qg": "generation_mvar",
        "Qmax": "skip",
        "Qmin": "skip",
        "Vg": WEIGHTY,
        "mBase": "skip",
        "status|genstatus": "closed",
        **_skipped("Pmax Pmin pc1 pc2 qc1min qc1max qc2min qc2max rampagc ramp10 ramp30 rampq apf"),
        **_skipped("mupmax mupmin muqmax muqmin"),
    },
    lambda words: {"pg", "qg", "vg"} <= words and "pd" not in words,
)
_PYPSA_LINES = Dialect(
    PYPSA,
    "lines",
    {
        "bus0": "from",
        "bus1": "to",
        "r": "r_ohm",
        "x": "x_ohm",
        "b": "b_siemens",
        "g": "g_siemens",
        "snom": "max_mva",
        "active": "closed",
        "vnom": "base_kv",
        "type": WEIGHTY,  # a standard type replaces r and x, and only then do the next two count
        **_skipped("length numparallel carrier subnetwork snomopt snommin snommax snomextendable"),
        **_skipped("smaxpu capitalcost buildyear lifetime terrainfactor vangmin vangmax"),
        **_skipped("rpu xpu bpu gpu rpueff xpueff"),
    },
    lambda words: {"bus0", "bus1"} <= words,
)
_PYPSA_LOADS = Dialect(
    PYPSA,
    "loads",
    {"pset": "p_mw", "qset": "q_mvar", **_skipped("carrier type")},
    lambda words: "pset" in words,
)
_DIALECTS = (MATPOWER_BUS, MATPOWER_BRANCH, MATPOWER_GEN, _PYPSA_LINES, _PYPSA_LOADS)


def dialect_of(headers: Sequence[str]) -> Dialect | None:
    words = {form(header) for header in headers for form in (_plain, _without_unit)}
    return next((dialect for dialect in _DIALECTS if dialect.is_spoken(words)), None)


@lru_cache(maxsize=4096)
def _terms(header: str) -> list[str]:
    return plain_words(header.lstrip("%#/ ")[:100])


def _plain(header: str) -> str:
    return "".join(_terms(header))


def _without_unit(header: str) -> str:
    terms = _terms(header)
    return "".join(terms[:1] + [t for t in terms[1:] if t not in UNITS and t not in PER])


def matpower_header(rows: Sequence[Row]) -> list[str] | None:
    """For rows of numbers that are in the layout of one of MATPOWER's matrices."""
    try:
        numbers = np.array(rows[:1000], float).T
    except (ValueError, TypeError):
        return None
    width = len(numbers)

    def is_among(column: int, *values: int) -> bool:
        return bool(np.isin(numbers[column], values).all())

    def is_voltage(column: int) -> bool:
        return bool((abs(numbers[column] - 1) < 0.5).all())

    if width in (13, 17) and is_among(1, 1, 2, 3, 4) and is_voltage(7) and is_voltage(11):
        dialect = MATPOWER_BUS
    elif width in (10, 21, 25) and is_voltage(5) and is_among(7, 0, 1) and (numbers[6] > 0).all():
        dialect = MATPOWER_GEN
    elif width in (11, 13, 17, 21) and is_among(10, 0, 1) and numbers[10].mean() > 0.5:
        dialect = MATPOWER_BRANCH
    else:
        return None
    if dialect is MATPOWER_BRANCH and ((numbers[:2] % 1).any() or (abs(numbers[8]) > 2).any()):
        return None
    return [words.partition("|")[0] for words in dialect.columns][:width]
