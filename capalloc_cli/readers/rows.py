"""The rows of a network in a case file.

Rows are validated as plain dicts: there may be a million, and model instances cost several times
as much. A key that is left out or null takes the default that its description gives.
"""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, NotRequired

from pydantic import BeforeValidator, ConfigDict, Field, StringConstraints, with_config
from typing_extensions import TypedDict

from capalloc_cli.model.errors import InputError, Problem

MAX_BUSES = 1_000_000
CONFIG = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

# Far beyond any real quantity, and small enough that no product of a few overflows.
LARGEST = 1e15
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
Kilovolts = Annotated[float, Field(ge=0.001, le=2000)]
Setpoint = Annotated[float, Field(ge=0.5, le=1.5)]
VoltageLimit = Annotated[float, Field(ge=0, le=10)]
Label = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]


ANY_CASE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)


def about(description: str) -> Any:
    return Field(description=description)


@with_config(CONFIG)
class BusRow(TypedDict):
    """A bus needs a row only for a base voltage or limits of its own."""

    bus: Label
    base_kv: NotRequired[Annotated[Kilovolts | None, about("Line to line; network.base_kv.")]]
    vmin_pu: NotRequired[VoltageLimit | None]
    vmax_pu: NotRequired[VoltageLimit | None]
    internal: NotRequired[Annotated[bool | None, about("Inside a device: it takes no bank.")]]


@with_config(CONFIG)
class SourceRow(TypedDict):
    """A bus whose voltage is fixed, such as a substation's."""

    bus: Label
    voltage_pu: NotRequired[Annotated[Setpoint | None, about("Default 1.")]]
    angle_deg: NotRequired[Annotated[Number | None, about("Default 0.")]]
    short_circuit_mva: NotRequired[Annotated[Positive | None, about("For the frequency scan.")]]
    x_over_r: NotRequired[Annotated[NonNegative | None, about("Of the source; default 10.")]]


_Ends = TypedDict("_Ends", {"from": Label, "to": Label})


class _BranchRow(_Ends):
    name: NotRequired[Annotated[Label | None, about("Default from-to.")]]
    closed: NotRequired[Annotated[bool | None, about("Default true; false is open at both ends.")]]
    open_at: NotRequired[
        Annotated[Literal["from", "to"] | None, ANY_CASE, about("Open at that end only.")]
    ]
    max_kw: NotRequired[Positive | None]
    max_kva: NotRequired[Positive | None]


@with_config(CONFIG)
class LineRow(_BranchRow):
    """A line, cable or switch, as a π section. Its impedance may be zero."""

    r_ohm: NonNegative
    x_ohm: Number
    b_us: NotRequired[Annotated[Number | None, about("Total charging, in microsiemens.")]]
    g_us: NotRequired[Annotated[NonNegative | None, about("Total leakage, in microsiemens.")]]
    max_a: NotRequired[Positive | None]


@with_config(CONFIG)
class TransformerRow(_BranchRow):
    """An ideal ratio at the from end, then a π section.

    Give the impedance as r_percent and x_percent of rated_kva, or as r_ohm and x_ohm.
    """

    rated_kva: NotRequired[Annotated[Positive | None, about("Also the default of max_kva.")]]
    r_percent: NotRequired[NonNegative | None]
    x_percent: NotRequired[Number | None]
    r_ohm: NotRequired[Annotated[Number | None, about("Referred to the to side.")]]
    x_ohm: NotRequired[Annotated[Number | None, about("Referred to the to side.")]]
    from_kv: NotRequired[Annotated[Kilovolts | None, about("Rated; default the bus's base_kv.")]]
    to_kv: NotRequired[Annotated[Kilovolts | None, about("Rated; default the bus's base_kv.")]]
    ratio: NotRequired[Annotated[Positive | None, about("Tap: multiplies from_kv; default 1.")]]
    shift_deg: NotRequired[Annotated[Number | None, about("By which the to side lags.")]]
    no_load_kw: NotRequired[Annotated[NonNegative | None, about("Drawn at rated voltage.")]]
    no_load_kvar: NotRequired[Annotated[Number | None, about("Drawn at rated voltage.")]]
    max_from_a: NotRequired[Positive | None]
    max_to_a: NotRequired[Positive | None]


@with_config(CONFIG)
class LoadRow(TypedDict):
    """Three-phase power drawn at 1 pu. Rows on one bus add up."""

    bus: Label
    p_kw: Number
    q_kvar: Number
    model: NotRequired[
        Annotated[
            Literal["power", "current", "impedance"] | None, ANY_CASE, about("Default power.")
        ]
    ]
    name: NotRequired[Label | None]


@with_config(CONFIG)
class ShuntRow(TypedDict):
    """An existing capacitor or reactor, of constant impedance."""

    bus: Label
    kvar: Annotated[Number, about("At rated_kv: positive for a capacitor, negative for a reactor.")]
    p_kw: NotRequired[Annotated[Number | None, about("Drawn at rated_kv; not counted as losses.")]]
    rated_kv: NotRequired[Annotated[Kilovolts | None, about("Default the bus's base_kv.")]]
    pinned: NotRequired[Annotated[bool | None, about("True: never changed by a plan.")]]
    name: NotRequired[Label | None]


@with_config(CONFIG)
class GeneratorRow(TypedDict):
    """Injects p_kw, and either q_kvar or whatever holds voltage_pu."""

    bus: Label
    p_kw: Number
    q_kvar: NotRequired[Annotated[Number | None, about("Injected; default 0.")]]
    voltage_pu: NotRequired[Setpoint | None]
    name: NotRequired[Label | None]


Row = dict[str, Any]

ROW_TYPES: dict[str, Any] = {
    "buses": BusRow,
    "sources": SourceRow,
    "lines": LineRow,
    "transformers": TransformerRow,
    "loads": LoadRow,
    "shunts": ShuntRow,
    "generators": GeneratorRow,
}


def may_be_over_limit(text: str, mark: str, limit: int) -> bool:
    """Whether a text may hold too many buses, if `mark` occurs once or more for each."""
    return text.count(mark) >= limit


def check_bus_count(labels: Iterable[str], file: str, limit: int) -> None:
    """Refuse too many distinct labels, as soon as they pass the limit."""
    buses = set()
    for label in labels:
        buses.add(label)
        if len(buses) > limit:
            message = f"has more than the limit of {limit:,} buses; study it feeder by feeder"
            raise InputError(Problem(file, "", message))
