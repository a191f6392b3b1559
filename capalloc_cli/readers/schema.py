"""The case file's keys."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NotRequired, cast

from pydantic import BaseModel, ConfigDict, Field, with_config
from typing_extensions import TypedDict

from capalloc_cli.readers.rows import (
    ANY_CASE,
    CONFIG,
    BusRow,
    GeneratorRow,
    Kilovolts,
    Label,
    LineRow,
    LoadRow,
    NonNegative,
    Positive,
    Row,
    ShuntRow,
    SourceRow,
    TransformerRow,
    VoltageLimit,
    about,
)

FORMAT = 1
MAX_ROWS = 4_000_000
MAX_SCALE = 1000
YEAR_HOURS = 8760
LEAP_YEAR_HOURS = 8784
DEFAULT_LEVEL_COUNT = 8
DEFAULT_SIZE: Any = {"kvar": 150.0, "cost_per_kvar": 4.0}

Scale = Annotated[float, Field(ge=0, le=MAX_SCALE)]
SignedScale = Annotated[float, Field(ge=-MAX_SCALE, le=MAX_SCALE)]
SignedPrice = Annotated[float, Field(ge=-1e12, le=1e12)]
Hours = Annotated[float, Field(ge=0, le=1e6)]
Columns = str | list[str] | None
DecimalMark = Literal["point", "comma"]


class Section(BaseModel):
    model_config = CONFIG | ConfigDict(frozen=True, defer_build=True)


class NetworkSection(Section):
    base_kv: Kilovolts | None = Field(
        default=None, description="Line to line, of buses without their own."
    )
    buses: list[BusRow] = []
    sources: list[SourceRow] = Field(min_length=1)
    lines: list[LineRow] = []
    transformers: list[TransformerRow] = []
    loads: list[LoadRow] = []
    shunts: list[ShuntRow] = []
    generators: list[GeneratorRow] = []

    def rows(self, kind: str) -> list[Row]:
        return cast(list[Row], getattr(self, kind))


class LevelSection(Section):
    name: Label = "medium"
    scale: Scale = Field(default=1.0, description="Multiplies every load.")
    hours: Hours = Field(default=6760.0, description="In a year.")
    generation_scale: Scale = Field(default=1.0, description="Multiplies every generator's power.")
    reactive_scale: Scale | None = Field(default=None, description="Of the loads' kvar; or scale.")
    vmin_pu: VoltageLimit | None = Field(
        default=None, description="Replaces limits.vmin_pu at this level."
    )
    vmax_pu: VoltageLimit | None = Field(
        default=None, description="Replaces limits.vmax_pu at this level."
    )


class CostsSection(Section):
    energy_per_kwh: NonNegative = 0.06
    demand_per_kw: NonNegative = Field(
        default=0.0, description="Yearly, on the losses at the highest load."
    )
    horizon_years: int = Field(default=1, ge=1, le=100)
    discount_rate: float = Field(default=0.0, ge=0, lt=1, description="A year: 0.08 is 8%.")
    load_growth: float = Field(default=0.0, gt=-1, lt=1, description="A year: 0.02 is 2%.")
    upkeep_share: float = Field(
        default=0.0, ge=0, lt=1, description="Of the investment, each year."
    )
    capacity_per_kva: NonNegative | None = Field(
        default=None, description="Yearly, on the sources' kVA at the highest load."
    )
    currency: Annotated[str, Field(min_length=1, max_length=12)] | None = Field(
        default=None, description="A label only. Null: $."
    )
    consumption_per_kwh: SignedPrice | None = Field(
        default=None,
        description="On the change in what the loads draw; negative where a sale earns.",
    )
    consumption_per_kw: SignedPrice | None = Field(
        default=None, description="Yearly, on that change at the highest load."
    )
    reactive_per_kvarh: NonNegative | None = Field(
        default=None, description="On each source's lagging kvar beyond its free share."
    )
    reactive_free_share: float | None = Field(
        default=None,
        ge=0,
        le=10,
        description="Of the source's kW: 0.426 is a power factor of 0.92.",
    )


class SizeSection(Section):
    kvar: float = Field(ge=0.001, le=1e7)
    cost_per_kvar: NonNegative = 4.0


class SwitchedSection(Section):
    extra_cost: NonNegative = Field(description="Of each switched bank, over a fixed one.")
    control: Annotated[Literal["kvar", "voltage"], ANY_CASE] | None = Field(
        default=None, description="What each bank's controller measures. Null: a schedule only."
    )


class ExistingSection(Section):
    move_cost: NonNegative | None = Field(
        default=None, description="Of each existing bank that goes to another bus. Null: none may."
    )
    remove_cost: NonNegative | None = Field(
        default=None, description="Of each existing bank that is taken out. Null: none may be."
    )
    retune_cost: NonNegative | None = Field(
        default=None,
        description="Of each existing bank that gets a new schedule. A fixed one also pays "
        "switched.extra_cost. Null: none may.",
    )


class BanksSection(Section):
    sizes: list[SizeSection] = Field(
        default=[DEFAULT_SIZE],
        min_length=1,
        max_length=1000,
        validate_default=True,
    )
    max_per_bus: int = Field(default=3, ge=0, le=1000)
    max_total: int | None = Field(default=None, ge=0, le=10**9, description="Number of banks.")
    budget: NonNegative | None = Field(default=None, description="On the investment.")
    site_cost: NonNegative = Field(default=0.0, description="Of each bus that gets banks.")
    candidates: list[Label] | None = Field(
        default=None, description="Null: every bus but the sources."
    )
    forbidden: list[Label] = Field(default=[], description="Buses where no bank may go.")
    model: Annotated[Literal["power", "impedance"], ANY_CASE] = "power"
    switched: SwitchedSection | None = Field(default=None, description="Null: fixed banks only.")
    connection: Annotated[Literal["wye", "delta"], ANY_CASE] | None = Field(
        default=None, description="Wye is grounded. Null: whichever suits the bus's grounding."
    )
    max_sites: int | None = Field(
        default=None, ge=0, le=10**9, description="Number of buses with new or moved banks."
    )
    existing: ExistingSection | None = Field(
        default=None, description="Null: existing banks stay where they are."
    )


class LimitsSection(Section):
    vmin_pu: VoltageLimit | None = None
    vmax_pu: VoltageLimit | None = None
    min_power_factor: float | None = Field(default=None, gt=0, le=1, description="At each source.")
    max_loading_percent: Positive = Field(default=100.0, description="Of each branch rating.")
    enforce: bool = Field(default=True, description="False: report violations, do not constrain.")
    enforce_network: bool | None = Field(
        default=None,
        description="Whether the network's ratings and bus limits constrain too. "
        "Null: yes for the case's own rows and tables, no for an imported network file.",
    )
    scope: Annotated[Literal["primary", "all"], ANY_CASE] | None = Field(
        default=None,
        description="The nodes of an OpenDSS circuit that have voltage limits. "
        "Null: primary, those above 1 kV.",
    )
    max_voltage_step_percent: Positive | None = Field(
        default=None, description="On switching in one bank."
    )
    avoid_harmonics: list[Annotated[float, Field(ge=2, le=50)]] | None = Field(
        default=None, max_length=50, description="Orders that no resonance may be near."
    )
    load_damping: bool | None = Field(
        default=None, description="Whether loads damp resonances in the frequency scan. Null: no."
    )
    max_operations_per_day: NonNegative | None = Field(
        default=None, description="Of each controlled bank."
    )
    min_leading_power_factor: float | None = Field(
        default=None, gt=0, le=1, description="In place of min_power_factor; 1 is never leading."
    )
    existing_violations: Annotated[Literal["cure", "no_worse"], ANY_CASE] | None = Field(
        default=None,
        description="With no_worse, what is outside a limit in the base case may stay as far "
        "outside as it is at its worst there. Null: cure.",
    )


@with_config(CONFIG)
class ProfileRow(TypedDict):
    scale: Scale
    generation_scale: NotRequired[Annotated[Scale | None, about("Default 1.")]]
    reactive_scale: NotRequired[
        Annotated[SignedScale | None, about("Of the loads' kvar, negative if leading; or scale.")]
    ]
    hours: NotRequired[Annotated[Hours | None, about("Default the profile's hours_per_row.")]]


class ProfileSection(Section):
    rows: list[ProfileRow] = Field(min_length=1)
    hours_per_row: float | None = Field(
        default=None, gt=0, le=LEAP_YEAR_HOURS, description="Null: the rows make one year."
    )
    step_hours: float | None = Field(
        default=None, gt=0, le=24, description="From one row to the next, if in time order."
    )
    levels: int = Field(
        default=DEFAULT_LEVEL_COUNT,
        ge=1,
        le=100,
        description="How many levels to reduce the rows to.",
    )


class CaseFile(Section):
    format: int = Field(default=FORMAT, ge=1, le=FORMAT)
    name: Label | None = None
    network: NetworkSection
    levels: list[LevelSection] | None = Field(default=None, min_length=1, max_length=1000)
    profile: ProfileSection | None = Field(default=None, description="In place of levels.")
    cvr_factor: float | None = Field(
        default=None,
        ge=0,
        le=2,
        description="The % change in a constant-power load's kW for 1% of voltage. Null: 0.",
    )
    costs: CostsSection = Field(default_factory=CostsSection)
    banks: BanksSection = Field(default_factory=BanksSection)
    limits: LimitsSection = Field(default_factory=LimitsSection)


class TableKeys(Section):
    """How to read a table."""

    columns: Columns = Field(None, description="As --columns takes them.")
    base_mva: Positive | None = Field(None, description="Of impedances in per unit.")
    decimal: DecimalMark | None = None
    sheet: str | None = Field(None, description="Sheets or matrices, split by commas.")
    confirmed: bool | None = Field(None, description="Read it, though no feeder is like it.")


class NetworkFile(TableKeys):
    base_kv: Kilovolts | None = None

    def options(self) -> dict[str, Any]:
        """For `TableOptions`. A list holds single names, or whole uses of --columns."""
        given = self.model_dump(exclude_none=True)
        if isinstance(self.columns, list):
            are_names = not any(mark in item for item in self.columns for mark in ",:=")
            given["columns"] = ("," if are_names else ";").join(self.columns)
        return given


@dataclass(frozen=True)
class TableOptions:
    """What the user may say about a table that the table does not."""

    base_kv: float | None = None
    columns: str | None = None  # as --columns takes them
    base_mva: float | None = None
    source: str | None = None  # buses, split by ","
    decimal: DecimalMark | None = None
    sheet: str | None = None  # sheets or matrices, split by ","
    confirmed: bool | None = None  # to be read even if no feeder could be like it
    case_columns: str | None = None  # for a row list: the whole network's --columns
    loads: tuple[bytes, str] | None = None  # the content and name of a second file


class ProfileFile(Section):
    """How to read a profile."""

    load_column: Columns = Field(
        None, description="Its header, or its place from 1. A list is added up."
    )
    reactive_column: Columns = Field(None, description="Of kvar, kvarh or the power factor.")
    generation_column: Columns = None
    load_base_kw: Positive | None = Field(None, description="The load at scale 1.")
    reactive_base_kvar: Positive | None = Field(None, description="The reactive load at scale 1.")
    generation_base_kw: Positive | None = Field(None, description="The generation at scale 1.")
    read_times: bool = Field(True, description="False: take the rows as they come.")
    hours_per_row: Positive | None = None
    step_hours: Positive | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = Field(None, description="Of a workbook.")


class ProfileShapes(Section):
    """A profile that is the circuit's own."""

    shapes: Annotated[Literal["daily", "yearly"], ANY_CASE] | None = Field(
        None, description="An OpenDSS circuit's own load shapes."
    )
    levels: int = Field(DEFAULT_LEVEL_COUNT, ge=1, le=100)


# The keys that name a file and say how to read it. They are gone once its rows are read in.
TABLE_KEYS = ("file", *TableKeys.model_fields)
PROFILE_FILE_KEYS = (
    "file",
    *(key for key in ProfileFile.model_fields if key not in ProfileSection.model_fields),
)
