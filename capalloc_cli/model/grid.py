"""What every kind of network has: buses, the edges between them, sources, and nodes."""

from dataclasses import dataclass
from functools import cached_property

from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints

BALANCED_PHASE = 0  # a balanced network has one node a bus, which stands for all three phases
_PRIMARY_KV = 1.0


@dataclass(frozen=True)
class ExistingBank:
    name: str
    bus: str
    kvar: float  # as rated
    rated_kv: float | None = None  # line to line; None: its bus's base voltage
    phases: tuple[int, ...] = ()  # on an unbalanced circuit, those that it is connected to
    controlled: bool = False  # a controller of the circuit switches it
    pinned: bool = False  # no plan may change it

    def kvar_at(self, base_kv: float) -> float:
        """What it gives at 1 pu on a bus of this base voltage."""
        return self.kvar * (base_kv / (self.rated_kv or base_kv)) ** 2


@dataclass(frozen=True, eq=False)
class Grid:
    """Banks go to buses; voltages belong to nodes. Every bus can be reached from a source."""

    bus_labels: tuple[str, ...]
    base_kv: Floats  # per bus, line to line
    load_kva: Complexes  # per bus, at scale 1
    generates: Bools  # per bus
    from_bus: Ints  # per edge: a closed line or transformer
    to_bus: Ints
    is_transformer: Bools
    source_bus: Ints
    node_bus: Ints
    node_phase: Ints  # 1 to 3, or BALANCED_PHASE
    existing_banks: tuple[ExistingBank, ...] = ()
    constant_power: bool = True  # whether the kW of every load ignore the voltage
    coordinates: Floats | None = None  # per bus, x and y; NaN where a bus has none
    distance_km: Floats | None = None  # per bus, from its source
    grounded: Bools | None = None  # per bus of a circuit, whether a grounded-wye bank suits it
    ignores_case: bool = False  # if so, the labels are in lower case
    # Per node, the phase that its voltage is measured to; 0 is the ground. None: 0 for all.
    node_to_phase: Ints | None = None

    @property
    def bus_count(self) -> int:
        return len(self.bus_labels)

    @property
    def is_unbalanced(self) -> bool:
        return bool((self.node_phase != BALANCED_PHASE).any())

    @property
    def is_primary(self) -> Bools:
        """Per bus, whether it is above 1 kV. In a network with no such bus, all count."""
        primary = self.base_kv > _PRIMARY_KV
        return primary if primary.any() else ~primary

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.bus_labels)}

    @cached_property
    def existing_bank(self) -> dict[str, ExistingBank]:
        return {bank.name: bank for bank in self.existing_banks}

    def kvar_of(self, bank: ExistingBank) -> float:
        """At 1 pu, where it stands."""
        return bank.kvar_at(float(self.base_kv[self.bus_index[bank.bus]]))

    def to_phase(self, bus: str, phase: int | None) -> int | None:
        """The other phase of a voltage that is measured line to line."""
        if self.node_to_phase is None:
            return None
        own = (self.node_bus == self.bus_index[bus]) & (self.node_phase == phase)
        return int(self.node_to_phase[own].sum()) or None

    def canonical_label(self, label: str) -> str:
        """A bus label that the user typed, as this grid writes it."""
        return label.lower() if self.ignores_case else label
