"""The paper's constructive heuristic: continuous, heuristic and discrete stages, bank by bank."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from capalloc_cli.engine.evaluation.constraints import rule_excess
from capalloc_cli.engine.evaluation.cost_terms import cost_terms
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.methods.paper.opf import CLOSED, FREE, OPEN, Opf, OpfSolution, Switches
from capalloc_cli.methods.paper.screening import search_space
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.result import SigmoidLevel, SigmoidRun, SigmoidStep
from capalloc_cli.model.study import Level, Study

OPF_TOLERANCE = 1e-5  # the switches only rank the buses
LEAST_WANTED_SHARE = 0.01  # of the smallest bank: below it a switch counts as open
SAME_VIOLATION = 1e-7  # above the power flow's own error
NEEDS_BALANCED = (
    "its optimal power flow models a balanced network, and this is an unbalanced circuit; "
    "use allocate with its default method, or ga without --start-from-heuristic"
)


def run_sigmoid(
    study: Study, *, screen: bool = True, progress: Progress = no_progress
) -> SigmoidRun:
    """Solve each level alone, and adopt the plan of the level with the most hours."""
    if study.grid.is_unbalanced:
        raise InputError(Problem(study.name, "sigmoid heuristic", NEEDS_BALANCED))
    sites, notes = search_space(study, screened=screen)
    levels, opf_count, flow_count = [], int(screen and len(sites) > 0), 0
    for level in study.levels:
        construction = _Construction(_alone(study, level), sites)
        levels.append(construction.run(progress))
        opf_count += construction.opf_count
        flow_count += construction.evaluator.flow_count
        notes += construction.notes
    adopted = levels[study.levels.index(study.longest_level)]
    return SigmoidRun(
        plan=adopted.plan,
        adopted_level=adopted.name,
        levels=tuple(levels),
        candidates=tuple(study.grid.bus_labels[bus] for bus in sites),
        opf_count=opf_count,
        flow_count=flow_count,
        notes=notes + _notes(study, adopted, narrowed=len(sites) < len(study.banks.candidates)),
    )


def _alone(study: Study, level: Level) -> Study:
    """The level with its own share of the costs: the yearly charges fall on the highest load."""
    alone = study.level_alone(level)
    return alone if level is _peak_level(study) else replace(alone, costs=study.costs.off_peak)


def _peak_level(study: Study) -> Level:
    return max(study.levels, key=lambda level: level.scale)


def _notes(study: Study, adopted: SigmoidLevel, *, narrowed: bool) -> tuple[str, ...]:
    notes = []
    if len(study.levels) > 1:
        unseen = "costs and limits"
        if adopted.name != _peak_level(study).name:
            unseen += ", nor the demand charge" if study.costs.demand_per_kw else ""
            unseen += ", nor the capacity charge" if study.costs.capacity_per_kva else ""
        notes.append(
            f"The heuristic adopts the plan of level {adopted.name!r}, which has the most hours. "
            f"That plan does not weigh the other levels' {unseen}."
        )
    if left_out := [each.name for each in cost_terms(study) if each.name != "losses"]:
        notes.append(
            f"The heuristic's OPF leaves out the {' and '.join(left_out)} cost, and has only its "
            "slope at the last step. Each step is judged on the whole total."
        )
    if study.banks.switched_extra_cost is not None:
        notes.append("The heuristic places fixed banks only; it does not use banks.switched.")
    if narrowed and not adopted.feasible:
        notes.append(
            "The heuristic found no plan within the limits on the screened buses; "
            "--no-screen lets it search every allowed bus."
        )
    return tuple(notes)


@dataclass(frozen=True)
class _Outcome:
    """What the power flow gave for one of the plans on trial."""

    option: int
    violation: float
    cost: float
    loss_kw: float

    def improves_on(self, other: "_Outcome") -> bool:
        """A smaller violation comes first, then a lower cost."""
        both_or_neither = (self.violation > 0) == (other.violation > 0)
        if both_or_neither and abs(self.violation - other.violation) <= SAME_VIOLATION:
            return self.cost < other.cost
        return self.violation < other.violation


class _Construction:
    """Builds one level's plan.

    A bus has two switches: one for the banks chosen, one for those it could still take. Identical
    banks on one bus would each take the same CH, so sharing a switch changes nothing.
    """

    def __init__(self, study: Study, sites: Ints) -> None:
        self.evaluator = Evaluator(study)
        self.opf_count = 0
        self.notes: tuple[str, ...] = ()
        self._study, self._sites = study, sites
        self._space = PlanSpace(study, sites)
        self._counts = np.zeros((len(sites), len(study.banks.sizes), 1), np.int64)
        self._base = self.evaluator.evaluate(Plan())
        self._held = self._best_of(self._counts[None])
        self._opf = Opf(
            self.evaluator, np.tile(sites, 2), soft_limits=True, tolerance=OPF_TOLERANCE
        )
        self._solution: OpfSolution | None = None
        self._reactive_load = np.maximum(study.balanced.load_pu.imag[sites], 0)
        self._given_up = np.zeros(len(sites), bool)
        self._steps: list[SigmoidStep] = []

    def run(self, progress: Progress) -> SigmoidLevel:
        name = self._study.levels[0].name
        wanted_kvar = None
        while (room_kvar := self._room_kvar()).any():
            progress(f"heuristic, level {name}", len(self._steps), None)
            if wanted_kvar is None or np.any(wanted_kvar > room_kvar):
                wanted_kvar = self._continuous_stage(room_kvar)
            site = self._heuristic_stage(wanted_kvar, room_kvar)
            if site is None:
                break
            new_site = not self._counts[site].any()
            if self._discrete_stage(site):
                wanted_kvar[site] -= self._steps[-1].kvar
                # A bank that the continuous optimum already held in full leaves it the optimum.
                if wanted_kvar[site] < 0 or (new_site and self._study.banks.site_cost):
                    wanted_kvar = None
            elif self._held.violation:
                self._given_up[site], wanted_kvar[site] = True, 0.0
            else:
                break
        return self._result()

    def _result(self) -> SigmoidLevel:
        final = self.evaluator.evaluate(self._space.plan(self._counts))
        return SigmoidLevel(
            name=final.levels[0].name,
            plan=final.plan,
            base_loss_kw=self._base.levels[0].loss_kw,
            base_cost=self._base.total_cost,
            loss_kw=final.levels[0].loss_kw,
            loss_cost=final.loss_cost,
            total_cost=final.total_cost,
            bank_cost=final.bank_cost,
            feasible=final.feasible,
            steps=tuple(self._steps),
        )

    def _allowed_sizes(self) -> Bools:
        """Per site and size, whether one more such bank keeps to the rules."""
        rules, per_site = self._study.banks, self._counts.sum(axis=(1, 2))
        added = self._space.size_price + rules.site_cost * (per_site == 0)[:, None]
        investment = self._space.site_investment(self._counts).sum() + added.ravel()
        site_count = np.repeat(np.count_nonzero(per_site) + (per_site == 0), added.shape[1])
        excess = rule_excess(rules, investment, np.full(added.size, per_site.sum() + 1), site_count)
        has_room = (per_site < rules.max_per_bus) & ~self._given_up
        allowed: Bools = (excess.reshape(added.shape) == 0) & has_room[:, None]
        return allowed

    def _room_kvar(self) -> Floats:
        """Per site, the rating of its undecided switch."""
        slots = self._study.banks.max_per_bus - self._counts.sum(axis=(1, 2))
        room: Floats = slots * (self._allowed_sizes() * self._space.size_kvar).max(axis=1)
        return room

    def _continuous_stage(self, room_kvar: Floats) -> Floats:
        """The kvar that the OPF puts behind each site's undecided switch."""
        rules, count = self._study.banks, len(self._sites)
        chosen_kvar = self._space.kvar(self._counts)[:, 0]
        # The least that a kvar can cost: the best price, and a full bus sharing its site cost.
        site_share = rules.site_cost * (chosen_kvar == 0) / np.maximum(room_kvar, 1e-3)
        price = min(size.cost_per_kvar for size in rules.sizes) + site_share * (room_kvar > 0)
        price = price * self._study.costs.ownership_factor + self._other_slope()
        undecided_range = np.where(room_kvar[:, None] > 0, FREE, OPEN)
        chosen_range = np.where(chosen_kvar[:, None] > 0, CLOSED, OPEN)
        switches = Switches(
            kvar=np.append(room_kvar, chosen_kvar),
            price_per_kvar=np.append(price, np.zeros(count)),
            x_range=np.vstack([undecided_range, chosen_range]),
        )
        solution = self._opf.solve(switches, warm=self._solution)
        self.opf_count += 1
        self._solution = solution if solution.solver.status == "optimal" else None
        if self._solution is None:
            self.notes = (
                f"At level {self._study.levels[0].name!r} an OPF did not converge, and its last "
                "iterate ranked the buses. The plan's figures come from a power flow and hold.",
            )
        return solution.closure[:count] * room_kvar

    def _other_slope(self) -> Floats:
        """Per site, what a kvar adds to the costs other than losses, which the OPF lacks."""
        slope = np.zeros(self._study.grid.bus_count)
        if terms := [each for each in self.evaluator.cost_terms if each.name != "losses"]:
            solved = self.evaluator.costs_and_flows(self._space.batch(self._counts[None]))[1]
            for point in solved.point.tolist():
                at = solved.linearise(point)
                slope += sum(term.slope(solved, point, at) for term in terms)
        return slope[self._sites]

    def _heuristic_stage(self, wanted_kvar: Floats, room_kvar: Floats) -> int | None:
        """The site with the highest RS = Ql·CH, equation (4); ties go by CH, then by bus order."""
        eligible = wanted_kvar > LEAST_WANTED_SHARE * self._space.size_kvar[0]
        if self._held.violation and not eligible.any():
            eligible = room_kvar > 0  # a limit can be missed by less than the threshold
        sites = np.flatnonzero(eligible)
        if not len(sites):
            return None
        closure = np.round(wanted_kvar[sites] / room_kvar[sites], 4)
        return int(sites[np.lexsort((-closure, -self._reactive_load[sites] * closure))[0]])

    def _discrete_stage(self, site: int) -> bool:
        """Evaluate the best bank for the site, and keep it if it improves the plan.

        With every switch closed or open the OPF has nothing left to choose: it is a power flow.
        """
        sizes = np.flatnonzero(self._allowed_sizes()[site])
        options = np.repeat(self._counts[None], len(sizes), axis=0)
        options[np.arange(len(sizes)), site, sizes] += 1
        trial = self._best_of(options)
        if np.isinf(trial.cost):
            return False
        kept = trial.improves_on(self._held)
        step = SigmoidStep(
            bus=self._study.grid.bus_labels[self._sites[site]],
            kvar=float(self._space.size_kvar[sizes[trial.option]]),
            total_kvar=float(self._space.kvar(options[trial.option]).sum()),
            loss_kw=trial.loss_kw,
            total_cost=trial.cost,
            kept=kept,
        )
        self._steps.append(step)
        if kept:
            self._counts, self._held = options[trial.option], trial
        return kept

    def _best_of(self, options: Ints) -> _Outcome:
        losses_kw: list[float] = []  # every option's first year comes first
        costs = self.evaluator.costs(
            self._space.batch(options), lambda solved: losses_kw.extend(solved.loss_kw.tolist())
        )
        violation, cost = costs.violation.tolist(), costs.total_cost.tolist()
        trials = map(_Outcome, range(len(options)), violation, cost, losses_kw)
        return reduce(lambda best, trial: trial if trial.improves_on(best) else best, trials)
