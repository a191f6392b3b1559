"""What a command found: its plan, what is proved of it, and how each method fared."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from capalloc_cli.model.checks import BankCheck, ControlledPlan, FrequencyScan, Unrestricted
from capalloc_cli.model.evaluation import Evaluation, Violation
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Study

NOTABLE_SHARE = 0.03  # by which two figures for the saving must differ for both to be shown

StopReason = Literal["done", "effort", "time_limit", "interrupted"]


@dataclass(frozen=True)
class Proof:
    lower_bound: float | None = None  # no plan within the limits costs less
    infeasible: bool = False  # proved: no plan is within the limits
    reason: str = ""  # why neither could be proved
    stopped: StopReason = "done"


@dataclass(frozen=True)
class SetPointSaving:
    """A circuit's saving in two ways, each a present value on the levels, net of the banks."""

    at_set_points: float
    with_controls: float  # with the taps where OpenDSS's own controls leave them

    @property
    def differs_much(self) -> bool:
        larger = max(abs(self.at_set_points), abs(self.with_controls))
        return abs(self.at_set_points - self.with_controls) > NOTABLE_SHARE * larger


@dataclass(frozen=True)
class FrontierPlan:
    """A plan within the limits. With a profile, the figures are on the levels it was reduced to."""

    plan: Plan
    total_cost: float
    saving: float
    # Of the saving with no limit on sites. None if that is none, or the base case breaks a limit.
    share_kept: float | None
    gross_cost: float


@dataclass(frozen=True)
class FrontierRow:
    most_sites: int
    best: FrontierPlan | None  # None if no plan within the limits was found
    lower_bound: float | None = None
    proved_infeasible: bool = False

    @property
    def gap(self) -> float | None:
        if self.best is None or self.lower_bound is None:
            return None
        gross = self.best.gross_cost
        return (self.best.total_cost - self.lower_bound) / gross if gross > 0 else 0.0


@dataclass(frozen=True)
class Frontier:
    rows: tuple[FrontierRow, ...]  # by rising number of sites
    unlimited: FrontierPlan | None  # the best plan with no limit on sites


@dataclass(frozen=True)
class Candidate:
    bus: str
    index: float  # S of equation (5): Ql in kvar, λq in kW of losses per kvar, V in pu
    reason: Literal["index", "neighbour"]


@dataclass(frozen=True)
class Screening:
    candidates: tuple[Candidate, ...]  # highest index first
    level: str  # the level with the most hours, whose base case gave the multipliers
    allowed_count: int  # the buses that the study allows, before screening
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class SigmoidStep:
    """One bank tried. The figures are the level's own, with this bank and those kept before it."""

    bus: str
    kvar: float
    total_kvar: float
    loss_kw: float
    total_cost: float
    kept: bool


@dataclass(frozen=True)
class SigmoidLevel:
    """The heuristic's result for one level studied alone: a column of the paper's Table 3."""

    name: str
    plan: Plan
    base_loss_kw: float
    base_cost: float
    loss_kw: float
    loss_cost: float
    total_cost: float
    bank_cost: float
    feasible: bool
    steps: tuple[SigmoidStep, ...]


@dataclass(frozen=True)
class SigmoidRun:
    plan: Plan  # that of `adopted_level`
    adopted_level: str  # the level with the most hours
    levels: tuple[SigmoidLevel, ...]
    candidates: tuple[str, ...]  # the buses searched
    opf_count: int
    flow_count: int
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class GeneticRun:
    plan: Plan
    total_cost: float  # over all the study's levels
    feasible: bool
    seed: int
    population: int
    generations: int
    evaluations: int  # population × generations, as in the paper's Table 7
    candidates: tuple[str, ...]  # the buses searched
    flow_count: int  # a plan that recurs is evaluated once
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class CurvePoint:
    added: tuple[Bank, ...]  # since the point before
    total_kvar: float
    loss_kw: float  # the first year's mean over the levels' hours
    total_cost: float


RESULT_FORMAT = 1

Command = Literal["basecase", "screen", "allocate", "ga", "compare", "evaluate", "frontier"]
Method = Literal["sigmoid", "ga", "best"]
AllocationMethod = Literal["auto", "sigmoid", "best"]


@dataclass(frozen=True)
class Provenance:
    """What it takes to get the same result again."""

    version: str = ""
    input_hash: str = ""
    options: Mapping[str, object] = field(default_factory=dict)
    seed: int | None = None


@dataclass(frozen=True, eq=False)
class MethodRun:
    """One method's plan, evaluated over all the study's levels, and the work that it took."""

    method: Method
    evaluation: Evaluation
    feasible: bool  # on the full profile too, where there is one
    seconds: float
    flow_count: int
    sigmoid: SigmoidRun | None = None
    genetic: GeneticRun | None = None


@dataclass(frozen=True, eq=False)
class FullProfile:
    """The plan and the base case evaluated on every row of the load profile."""

    evaluation: Evaluation
    base: Evaluation
    row_count: int


@dataclass(frozen=True)
class Economics:
    """The plan against the base case; on the full profile where there is one."""

    investment: float
    yearly_saving: float  # the first year's: losses saved, less upkeep
    net_present_value: float  # the base case's total cost less the plan's
    payback_years: float | None  # undiscounted; None with no banks, or if they never pay back
    horizon_years: int
    released_kva: float  # of the sources, at the first year's highest load


@dataclass(frozen=True)
class BaseViolation:
    """One kind of limit that the network breaks as it stands."""

    worst: Violation
    element_count: int  # of the buses or branches that break it
    likely_cause: str


@dataclass(frozen=True)
class VoltageReduction:
    """With the plan, how far all set points could come down. On the levels, in the first year."""

    percent: tuple[float, ...]  # per level
    bought_mwh: float  # if they do


@dataclass(frozen=True, eq=False)
class Result:
    """`evaluation`, `base` and `proof` are on the study's levels, even where it has a profile."""

    command: Command
    study: Study
    evaluation: Evaluation
    base: Evaluation
    economics: Economics
    method: Method | None = None  # whose plan this is; None if no method ran
    proof: Proof | None = None  # None unless `best` ran
    runs: tuple[MethodRun, ...] = ()
    profile: FullProfile | None = None
    set_point_saving: SetPointSaving | None = None  # on a circuit with regulators
    base_violations: tuple[BaseViolation, ...] = ()
    voltage_reduction: VoltageReduction | None = None  # where that would cut what is bought
    screening: Screening | None = None
    controls: ControlledPlan | None = None  # every other figure is the schedule's
    bank_checks: tuple[BankCheck, ...] = ()
    scan: FrequencyScan | None = None
    unrestricted: Unrestricted | None = None  # where the search kept clear of resonance or steps
    frontier: Frontier | None = None
    few_sites: FrontierPlan | None = None  # a plan with fewer sites and nearly all of the saving
    notes: tuple[str, ...] = ()  # what was understood and assumed
    warnings: tuple[str, ...] = ()  # what the user should act on
    cautions: tuple[str, ...] = ()  # the warnings that put the answer in doubt, shown beside it
    provenance: Provenance = Provenance()

    @property
    def name(self) -> str:
        return self.study.name

    @property
    def plan(self) -> Plan:
        return self.evaluation.plan

    @property
    def final(self) -> Evaluation:
        """The plan's most exact evaluation: on the full profile where there is one."""
        return self.profile.evaluation if self.profile else self.evaluation

    @property
    def final_base(self) -> Evaluation:
        return self.profile.base if self.profile else self.base

    @property
    def feasible(self) -> bool:
        return self.evaluation.feasible and self.final.feasible

    @property
    def has_no_site(self) -> bool:
        """Whether a search came to nothing for want of any bus to put a bank at."""
        return (
            self.method is not None and self.plan.is_empty and not len(self.study.banks.candidates)
        )

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.final.violations

    @property
    def bank_screens(self) -> tuple[BankCheck, ...]:
        """The name that scripts written for version 1.0 use."""
        return self.bank_checks

    @property
    def cost_of_keeping_clear(self) -> float | None:
        if self.unrestricted is None or not (self.feasible and self.unrestricted.feasible):
            return None
        return max(self.evaluation.total_cost - self.unrestricted.total_cost, 0.0)

    @property
    def lower_bound(self) -> float | None:
        """Proved: on the study's levels, no plan within the limits costs less."""
        if self.proof is None or self.proof.lower_bound is None or not self.feasible:
            return None
        return min(self.proof.lower_bound, self.evaluation.total_cost)

    @property
    def gap(self) -> float | None:
        """(total − lower) / gross cost, where there is a bound."""
        lower, gross = self.lower_bound, self.evaluation.gross_cost
        if lower is None:
            return None
        return (self.evaluation.total_cost - lower) / gross if gross > 0 else 0.0

    @property
    def share_of_saving(self) -> float | None:
        """(total − lower) / saving, on the levels. None unless doing nothing is a dearer option."""
        lower, total = self.lower_bound, self.evaluation.total_cost
        if lower is None or not (self.base.feasible and self.final_base.feasible):
            return None
        return (
            (total - lower) / (self.base.total_cost - total)
            if self.base.total_cost > total
            else None
        )
