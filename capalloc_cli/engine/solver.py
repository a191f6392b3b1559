"""The boundary between a kind of network and everything that evaluates, searches or reports.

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
        """The slope of the losses by each bus's rating, both in per unit."""

    def loss_curvature(self, buses: Ints) -> Floats:
        """H among a few buses, such that ratings c add about cᵀ·H·c to the linear term."""

    def edge_curvature(self) -> Floats:
        """Per bus, the losses per squared rating at or below it, in the tree's edge into it."""

    def source_gradients(self, weights: Complexes) -> Floats:
        """Per source and bus, the slope of Re(conj(weight)·S), with S its power in per unit."""

    def excess_gradients(self, rows: Ints) -> Floats:
        """Per row of the enforced limits and bus, the slope of the excess by the rating."""

    def weighted_excess_gradient(self, rows: Ints, weights: Floats) -> Floats:
        """Per bus: `weights @ excess_gradients(rows)`, at the cost of one row."""

    def excess_change(self, rating_change_pu: Floats) -> Floats:
        """How each enforced limit's excess changes, for this change of rating at each bus."""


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
        """The complex power that each source supplies."""

    @property
    def voltage_pu(self) -> Complexes:
        """The complex voltage of each node."""

    @property
    def existing_on(self) -> Bools:
        """Whether each step of the existing banks is on. With no rows, all are on in every case."""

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

    any: bool  # whether some row can be broken
    bus: Ints  # per row, where it is measured
    upstream: Ints  # per voltage row, the same limit one bus nearer the source; otherwise -1

    def excess(self, solved: Solved) -> Floats:
        """Per row and case, positive where the limit is broken: in per unit for a voltage, as a
        share of the rating for a branch, and -inf where the row does not apply."""

    def readings(self, solved: Solved, rows: Ints, cases: Ints) -> list[LimitReading]:
        """What is measured, for each pair of row and case."""


class Busbars(NamedTuple):
    """What a new bank finds at each bus."""

    number: Ints  # shared by the buses that couplers hold at one voltage
    capacitor_kvar: Floats
    infinite_source: Bools  # whether one feeds it


class Solver(Protocol):
    """The power flows of one study."""

    case_work: int  # of solving one case: counted, in buses of a balanced network's power flow
    step_names: list[str]  # per row of `Solved.existing_on`, its bank
    nodes_in_scope: Ints  # over which the lowest and highest voltages are taken

    @property
    def tree(self) -> Tree:
        """The network's own tree of buses, or one that spans it if it has loops."""

    @property
    def limits(self) -> LimitTable:
        """The limits that constrain a plan."""

    @property
    def reported_limits(self) -> LimitTable:
        """Every limit, including those that are only reported against."""

    def solve(self, batch: PlanBatch, *, thorough: bool = False) -> Iterator[Solved]:
        """Every plan at every operating point, a few cases at a time.

        Unless it is `thorough`, a solver may give up on a case that is hard to solve.
        """

    def solve_plan(self, batch: PlanBatch) -> Solved:
        """A batch of one plan, thoroughly, with a case for each operating point in order."""

    def short_circuit_pu(self, buses: Ints) -> Complexes:
        """The positive-sequence impedance seen from each bus, without loads and capacitance."""

    def busbars(self) -> Busbars: ...

    def harmonic_network(self, load_scale: float) -> HarmonicNetwork:
        """The network with no new banks, damped by the loads at this scale."""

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
