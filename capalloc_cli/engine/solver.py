"""The boundary between a kind of network and everything that prices, searches or reports.

A *case* is one plan at one operating point. Arrays over cases have them on the last axis.
Bank ratings are three-phase, in per unit of BASE_KVA, and are given per bus of the grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from capalloc_cli.engine.harmonics import HarmonicNetwork
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.checks import ControlledPlan, ControlWiring
from capalloc_cli.model.evaluation import LevelState, ViolationKind
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.snapshot import CircuitCommands

# A limit counts as met up to this excess, which lies above the power flow's own error.
EXCESS_TOLERANCE = 1e-8
# A billion MVA of short-circuit power. Smaller impedances count as none.
NEGLIGIBLE_PU = 1e-9


class Linearisation(Protocol):
    """How one solved case answers to a change in the banks' ratings. It may be approximate."""

    def loss_gradient(self) -> Floats:
        """Per bus, in per unit."""

    def loss_curvature(self, buses: Ints) -> Floats:
        """H among a few buses, such that ratings c add about cᵀ·H·c to the linear term."""

    def edge_curvature(self) -> Floats:
        """Per bus, the losses per squared rating at or below it, in the tree's edge into it."""

    def source_gradients(self, weights: Complexes) -> Floats:
        """Per source and bus, of Re(conj(weight)·S), with S the source's power in per unit."""

    def excess_gradients(self, rows: Ints) -> Floats:
        """Per row of the enforced limits, and per bus."""

    def weighted_excess_gradient(self, rows: Ints, weights: Floats) -> Floats:
        """Per bus: `weights @ excess_gradients(rows)`, at the cost of one row."""

    def excess_change(self, rating_change_pu: Floats) -> Floats:
        """Per row of the enforced limits, for a change per bus."""


class Solved(Protocol):
    """Some cases, solved. Where one has not converged, its values mean nothing."""

    @property
    def plan(self) -> Ints: ...
    @property
    def point(self) -> Ints: ...
    @property
    def converged(self) -> Bools: ...
    @property
    def loss_kw(self) -> Floats: ...
    @property
    def load_kw(self) -> Floats:
        """What the loads draw at the solved voltages: all that is supplied and not lost."""

    @property
    def source_kva(self) -> Complexes:
        """Per source."""

    @property
    def voltage_pu(self) -> Complexes:
        """Per node."""

    @property
    def existing_on(self) -> Bools:
        """Per step of the existing banks. There are no rows if they are all on in every case."""

    @property
    def existing_share(self) -> Floats:
        """Per existing bank of the grid, the share of its steps that are on."""

    @property
    def taps(self) -> Floats:
        """Per regulator, its ratio."""

    def inflow_kvar(self, buses: Ints) -> Floats:
        """What each of these buses takes from its source, or the edge of the tree into it."""

    def linearise(self, case: int) -> Linearisation: ...


@dataclass(frozen=True)
class LimitReading:
    """What one row of a limit table measures in one case, in the unit that `kind` names."""

    kind: ViolationKind
    element: str
    value: float
    limit: float
    phase: int | None = None


class LimitTable(Protocol):
    """The network's limits, one a row. No caller may rely on the order of the rows."""

    @property
    def any(self) -> bool:
        """Whether some row can be broken."""

    @property
    def bus(self) -> Ints:
        """Per row, where it is measured."""

    @property
    def upstream(self) -> Ints:
        """Per voltage row, the same limit one bus nearer the source; otherwise -1."""

    def excess(self, solved: Solved) -> Floats:
        """Per row and case, positive where the limit is broken: in per unit for a voltage, as a
        share of the rating for a branch, and -inf where the row does not apply."""

    def readings(self, solved: Solved, rows: Ints, cases: Ints) -> list[LimitReading]:
        """For each pair of row and case."""


class Busbars(NamedTuple):
    """What a new bank finds at each bus."""

    number: Ints  # shared by the buses that couplers hold at one voltage
    capacitor_kvar: Floats
    infinite_source: Bools  # whether one feeds it


class Solver(Protocol):
    """The power flows of one study."""

    @property
    def case_work(self) -> int:
        """Of solving one case: counted, not timed, in buses of a balanced network's power flow."""

    @property
    def tree(self) -> Tree:
        """Over the buses: the network's own, or one that spans it if it has loops."""

    @property
    def limits(self) -> LimitTable:
        """Those that constrain a plan."""

    @property
    def reported_limits(self) -> LimitTable:
        """Those too that are only reported against."""

    @property
    def step_names(self) -> list[str]:
        """Per row of `Solved.existing_on`, its bank."""

    @property
    def nodes_in_scope(self) -> Ints:
        """Those over which the lowest and highest voltages are taken."""

    def solve(self, batch: PlanBatch, *, thorough: bool = False) -> Iterator[Solved]:
        """Every plan at every operating point, a few cases at a time.

        Unless it is `thorough`, a solver may give up on a case that is hard to solve.
        """

    def solve_plan(self, batch: PlanBatch) -> Solved:
        """A batch of one plan, thoroughly, with a case for each operating point in order."""

    def short_circuit_pu(self, buses: Ints) -> Complexes:
        """The positive-sequence impedance seen from each, without loads and capacitance."""

    def busbars(self) -> Busbars: ...

    def harmonic_network(self, load_scale: float) -> HarmonicNetwork:
        """With no new banks, and damped by the loads at this scale."""

    def why_unsolved(self, batch: PlanBatch, point: int) -> str:
        """What the user should know of a case that did not converge, and what to check."""

    def cautions(self, levels: tuple[LevelState, ...]) -> list[str]:
        """Signs in the solved base case that the model is wrong, each with its likely cause."""

    def export_commands(
        self, plan: Plan, controls: ControlledPlan | None
    ) -> CircuitCommands | None:
        """What lays the plan and the first level over the network's OpenDSS file, if it has one."""

    def control_wiring(self, buses: dict[str, int]) -> ControlWiring:
        """Where exported controllers read the flow into these buses, which are keyed by label."""
