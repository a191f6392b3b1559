"""What a column's header means: a quantity and its unit."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest

from capalloc_cli.readers.rows import ROW_TYPES
from capalloc_cli.readers.tables import vocabulary as words

# Keys beside the case format's own, for quantities that are converted or sorted out later.
LENGTH, APPARENT_POWER, POWER_FACTOR, OPEN = "length_km", "s_kva", "power_factor", "open"
GENERATION, GENERATION_KVAR, CAPACITOR = "generation_kw", "generation_kvar", "capacitor_kvar"
LOAD, SCALE, HOURS = "load", "scale", "hours"  # a "load" has no unit, or is per unit
ENDS = "from_to"  # both ends in one cell, as in 3-4
ROW_NUMBER = "number"  # "No.": Portuguese for "node" too
SKIPPED, UNKNOWN = "skip", "unknown"
RELEVANT = "relevant"  # not understood, but its words suggest that it changes the network
BUS_TYPE, BUS_VOLTAGE = "bus_type", "v_pu"  # these tell of the source alone
POWERS = ("p_kw", "q_kvar", APPARENT_POWER, GENERATION, GENERATION_KVAR, CAPACITOR)

_CASE_KEYS = frozenset(key for row in ROW_TYPES.values() for key in row.__annotations__)
_LONGEST_HEADER = 120
_SPELLINGS = (
    (r"\bn[óòô]s?\b", " node "),
    (r"(?<![a-z])p\.\s?u\b|per[ -]unit|por unidade?", " pu "),
    (r"\bmω", " mohm "),
    (r"ω", " ohm "),
    (r"[φϕ]", " phi "),
    (r"μ", "u"),
    (r"[(\[]s(?=[)\]/])", " siemens "),
    (r"[(\[]v[)\]]", " volts "),
    (r"1000\s?ft", "kft"),
    (r"[·.\s]+(km|m|mi)\^?[-−]1\b", r" per \1 "),
    (r"\blong\W+(?=k?m\b)", "length "),
    (r"\bi\s?\+\s?1\b", " j "),
    (r"(?<![a-z])k[ _](?=w(?![a-z])|v)", "k"),  # "kW" split at its capital
    (r"(?<=kv)[ _](?=ar?(?![a-z]))", ""),
    (r"%", " percent "),
    (r"/", " per "),
)
_ENDS = re.compile(
    rf"(?:(?:{'|'.join(words.BRANCH | words.BUS)})_)?(?:from_to|de_para|desde_hasta|i_j|bus_to_bus)"
)
_PHASES = {
    1: re.compile(r"\b(?:per|por) (?:phase|ph|fase)\b"),
    3: re.compile(r"\b(?:(?:3|three) ?(?:phase|phi|ph)|trifasic[ao]s?)\b"),
}
# Symbols of shunts, injections and load models: Bsh, Yc, Qinj, B/2, kp.
_RELEVANT_SYMBOL = re.compile(r"[pqbgyc]_?(?:s|sh|c|ch|comp|inj|per_2)|y|k[zipq][pq]?|n[pq]")
_LEGEND = re.compile(r"\b([01])\s*+[-=:]\s*+([^\W\d]++)|([^\W\d]++)\s*+=\s*+([01])\b")
_WHOLE_HEADERS = {
    header: key
    for key, names in {
        "from": "da_barra do_no del_nodo del_nudo",
        "to": "al_nodo al_nudo",
        "name": "name nome nombre",
        "model": "load_model modelo_de_carga",
        "open_at": "open_at",
        BUS_TYPE: "bus_type",
        BUS_VOLTAGE: "v_pu vm vm_pu vg u_pu voltage_magnitude_pu tensao_pu tension_pu",
    }.items()
    for header in names.split()
}
_POWER_KEYS = {"kw": "p_kw", "kwh": "p_kw", "kvar": "q_kvar", "kva": APPARENT_POWER}
_ONE_WORD_QUANTITIES = (
    (words.RESISTANCE, "r_ohm", ("ohm", "pu")),
    (words.REACTANCE, "x_ohm", ("ohm", "pu")),
    (words.SUSCEPTANCE, "b_us", ("us", "pu")),
    (words.CONDUCTANCE, "g_us", ("us", "pu")),
    (words.LENGTH, LENGTH, ("km",)),
    (words.VOLTAGE, "base_kv", ("kv",)),
    (words.CLOSED, "closed", ()),
    (words.OPEN, OPEN, ()),
    (words.DURATION, HOURS, ()),
)

# A power under one of these is not the load at the row's receiving bus.
_NOT_A_LOAD = words.GENERATION | words.CAPACITOR | words.FLOWS | words.SENDING


@dataclass(frozen=True)
class Meaning:
    key: str
    unit: str | None = None  # of vocabulary.UNITS
    per_length: str | None = None
    phases: int | None = None  # 1 or 3, where the header says
    dialect: str | None = None  # the program whose header this is, which implies the unit

    @property
    def is_quantity(self) -> bool:
        return self.key not in (SKIPPED, UNKNOWN, RELEVANT, ROW_NUMBER, BUS_TYPE, BUS_VOLTAGE)

    @property
    def base_unit(self) -> str | None:
        return words.UNITS[self.unit][0] if self.unit else None

    @property
    def name(self) -> str:
        """The name by which --columns gives this meaning."""
        if self.key in (UNKNOWN, RELEVANT, ROW_NUMBER):
            return "-" if self.key == UNKNOWN else "?"
        if not self.unit:
            return self.key
        stem = self.key.rpartition("_")[0] if self.key != POWER_FACTOR else self.key
        per = "phase" if self.phases == 1 else self.per_length
        return f"{stem or self.key}_{self.unit}" + (f"_per_{per}" if per else "")


def plain_words(text: str) -> list[str]:
    """The words of a text in lower case, with no accents and with symbols written out."""
    text = words.in_english(unicodedata.normalize("NFKC", text)).casefold()
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    letters = unicodedata.normalize("NFKD", text)
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


@lru_cache(maxsize=4096)
def meaning_of(header: str) -> Meaning:
    header = header.lstrip("%#/ ")
    if len(header) > _LONGEST_HEADER:
        return Meaning(UNKNOWN)
    if meaning := _meaning_by_legend(header):
        return meaning
    plain = plain_words(header)
    if (phases := phases_in(plain)) and (meaning := _meaning_for_phases(plain, phases)):
        return meaning
    terms = [part for word in plain for part in _parts(word)]
    if not terms or header.lower() == SKIPPED or words.HARMLESS.intersection(terms):
        return Meaning(SKIPPED if header else UNKNOWN)
    key = "_".join(plain)
    if key in _WHOLE_HEADERS:
        return Meaning(_WHOLE_HEADERS[key])
    beside_bus = set(terms) - words.BUS - words.FILLERS
    if words.BUS.intersection(terms) and beside_bus in ({"type"}, {"tipo"}):
        return Meaning(BUS_TYPE)
    if _ENDS.fullmatch(key):
        return Meaning(ENDS)
    if key in ("from_kv", "to_kv", "rated_kv", "rated_kva", "max_from_a", "max_to_a"):
        return Meaning(key, plain[-1])
    if meaning := _bus_meaning(terms) or _quantity_meaning(terms):
        return meaning
    if key in _CASE_KEYS:
        return Meaning(key)
    units = {words.UNITS[term][0] for term in terms if term in words.UNITS} - {"a", "km", "pu"}
    symbol = "_".join(word for word in plain if word not in words.UNITS)
    has_relevant_word = (words.RELEVANT | words.LOAD).intersection(terms)
    if units or has_relevant_word or _RELEVANT_SYMBOL.fullmatch(symbol):
        return Meaning(RELEVANT)
    return Meaning(SKIPPED if set(terms) <= words.TIME | words.FILLERS | words.PER else UNKNOWN)


def _meaning_by_legend(header: str) -> Meaning | None:
    """A column of states whose header says what 1 and 0 stand for: Status (1=open)."""
    closed_digits = set()
    for match in _LEGEND.finditer(header):
        digit, word = int(match[1] or match[4]), "".join(plain_words(match[2] or match[3]))
        if word not in words.CLOSED_STATES | words.OPEN_STATES:
            return None
        closed_digits.add(digit if word in words.CLOSED_STATES else 1 - digit)
    if len(closed_digits) != 1:
        return None
    return Meaning("closed" if closed_digits == {1} else OPEN)


def phases_in(terms: list[str]) -> int | None:
    """1 for "per phase", 3 for "three-phase"."""
    return next((count for count, said in _PHASES.items() if said.search(" ".join(terms))), None)


def _meaning_for_phases(terms: list[str], phases: int) -> Meaning | None:
    meaning = meaning_of(_PHASES[phases].sub("", " ".join(terms)))
    if meaning.key in POWERS and meaning.base_unit != "pu":
        return replace(meaning, phases=phases)
    return meaning if meaning.key in ("r_ohm", "x_ohm") and phases == 1 else None


def _parts(word: str, most: int = 3) -> list[str]:
    """Split words that are run together, as in "FromBus" and "Rohm"."""
    if word in words.ALL or word in ("1", "2") or most == 1:
        return [word]
    for cut in range(min(len(word) - 1, 12), 0, -1):
        if word[:cut] in words.ALL:
            parts = [word[:cut], *_parts(word[cut:], most - 1)]
            # Short pieces alone would make sense of any word.
            is_known = parts[-1] in words.ALL or parts[-1] in ("1", "2")
            is_telling = any(len(p) > 2 or p in ("kw", "mw", "kv", "km", "pu") for p in parts)
            if is_known and is_telling and not words.FILLERS.intersection(parts[1:]):
                return parts
    return [word]


def _bus_meaning(terms: list[str]) -> Meaning | None:
    names_bus = bool(words.BUS.intersection(terms))
    rest = set(terms) - words.BUS - words.NUMBER
    if len(rest) > 1:
        rest -= words.FILLERS | {"end"}
    elif terms[0] not in rest and terms[-1] not in rest:
        rest -= words.FILLERS  # "Número de barra", unlike "Barra de"
    if not rest:
        return Meaning("bus") if names_bus else Meaning(ROW_NUMBER) if terms == ["no"] else None
    if names_bus and rest <= words.LOAD:
        return Meaning("bus")
    if rest <= words.FROM or (names_bus and rest in ({"1"}, {"a"})):
        return Meaning("from")
    if rest <= words.TO or (names_bus and rest in ({"2"}, {"b"})) or terms == ["a"]:
        return Meaning("to")
    return None


def _quantity_meaning(terms: list[str]) -> Meaning | None:
    per_length = None
    if len(terms) > 2 and terms[-1] in words.UNITS and words.UNITS[terms[-1]][0] == "km":
        if terms[-2] in words.PER:
            terms, per_length = terms[:-2], terms[-1]
        elif terms[-2] in words.UNITS:  # "ohm_km"
            terms, per_length = terms[:-1], terms[-1]
    units = {term for term in terms if term in words.UNITS}
    if len(units) > 1:
        return None
    rest = set(terms) - units - words.FILLERS - words.PER
    unit = units.pop() if units else None
    base = words.UNITS[unit][0] if unit else None
    for names, key, bases in _ONE_WORD_QUANTITIES:
        named = rest - words.BRANCH - words.BUS - {"h"}
        if key == "closed":
            named -= words.SWITCHES
        is_named = named <= names and (named or (base in bases and base in ("km", "kv")))
        if is_named and base in (None, *bases) and (not per_length or "pu" in bases):
            return Meaning(key, unit, per_length)
    if per_length:
        return None
    if rest - words.LOAD in words.POWER_FACTOR and base in (None, "pu"):
        return Meaning(POWER_FACTOR, unit)
    return _rating_meaning(rest, unit, base) or _power_meaning(rest, unit, base)


def _rating_meaning(rest: set[str], unit: str | None, base: str | None) -> Meaning | None:
    if not rest & words.RATING or rest - words.RATING - words.CURRENT - words.BRANCH:
        return None
    if base is None and (rest & words.CURRENT or any(w.startswith(("amp", "i")) for w in rest)):
        return Meaning("max_a")
    return Meaning(f"max_{base}", unit) if base in ("a", "kva", "kw") else Meaning(RELEVANT)


def _power_meaning(rest: set[str], unit: str | None, base: str | None) -> Meaning | None:
    kinds = {"p_kw": words.ACTIVE, "q_kvar": words.REACTIVE, APPARENT_POWER: words.APPARENT}
    keys = {key for key, names in kinds.items() if rest & names}
    roles = [role for role in (words.LOAD, words.GENERATION, words.CAPACITOR) if rest & role]
    where = words.LOAD_PLACES | words.HOURLY
    if words.LOAD in roles:
        where |= {"max", "maximum", "maxima"}
    if rest.difference(*kinds.values(), *roles, where, words.POWER, words.SCALE) or len(roles) > 1:
        return None
    if base in _POWER_KEYS:
        keys.add(_POWER_KEYS[base])
    elif base not in (None, "pu"):
        return None
    is_scale = bool(rest & words.SCALE) and base in (None, "pu")
    if len(keys) > 1 or not (keys or roles or is_scale or base or rest & {"power", "potencia"}):
        return None
    key = keys.pop() if keys else None
    if words.CAPACITOR in roles:
        return Meaning(CAPACITOR, unit) if key in (None, "q_kvar") else None
    if words.GENERATION in roles:
        key = {None: GENERATION, "p_kw": GENERATION, "q_kvar": GENERATION_KVAR}.get(key)
        return Meaning(key, unit or ("pu" if is_scale else None)) if key else None
    return Meaning(SCALE if is_scale else key or LOAD, unit)


def stacked_headers(above: list[str], below: list[str], *, is_spaced: bool) -> list[list[str]]:
    """The ways to read `below` as a header, the likeliest first."""
    if not any(above[1:]):  # at most a title
        return [below]
    if is_spaced and len(below) != len(above):
        if not all(map(_is_only_units, below)) or len(below) > len(above):
            return [below]
        below = [""] * (len(above) - len(below)) + below  # only the last columns have units
    pairs = list(zip_longest(above, below, fillvalue=""))
    headers = []
    merged, is_over_powers, must_keep_above = "", False, False
    for upper, lower in pairs:
        is_power = meaning_of(lower).key in (*POWERS, LOAD, POWER_FACTOR)
        if upper or not lower:
            merged, is_over_powers = upper, is_power
        joined = f"{merged} {lower}".strip()
        if is_power and is_over_powers and _NOT_A_LOAD.intersection(plain_words(merged[:200])):
            must_keep_above = is_joined = True
        elif is_power and not is_over_powers:
            is_joined = False
        else:
            is_joined = meaning_of(joined).is_quantity or bool(upper and _is_only_units(lower))
        headers.append(joined if is_joined else lower)
    return [headers] if must_keep_above else [headers, [lower or upper for upper, lower in pairs]]


def _is_only_units(text: str) -> bool:
    return set(plain_words(text[:200])) <= {*words.UNITS, "per"}
