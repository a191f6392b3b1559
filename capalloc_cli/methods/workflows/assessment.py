"""From plans to a result: every plan is evaluated alike, whichever method found it."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator, Judge
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.methods.checks.resonance import check_banks, scan_plan
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Evaluation, LevelState, Violation
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import (
    BaseViolation,
    Command,
    Economics,
    FullProfile,
    Method,
    MethodRun,
    Result,
    SetPointSaving,
    VoltageReduction,
)
from capalloc_cli.model.study import POWER_FACTOR_KINDS, Costs, Study
from capalloc_cli.model.words import counted, listed

_KEEP_THEM = {"sigmoid": "sigmoid heuristic", "ga": "genetic algorithm"}
_TIE_SHARE = 1e-9  # costs this close are equal: the power flow's rounding must not pick the method
_REDUCTION_ROUNDS = 6
_REDUCTION_PRECISION = 1e-4  # of a set point: about 0.01 V in 120
_NEAR_PU = 0.002  # a set point this close to a limit is taken for the cause of passing it
_BOOST_PU = 0.005  # a rise across a transformer that its flow alone would not give


def method_run(judge: Judge, method: Method, plan: Plan, started: float, flows: int) -> MethodRun:
    """For a method that began at this `time.perf_counter()`, and has just ended."""
    seconds = time.perf_counter() - started
    return MethodRun(method, judge.on_levels(plan), judge.is_feasible(plan), seconds, flows)


def assess(judge: Judge, command: Command, plan: Plan) -> Result:
    """The plan's figures and checks, beside the base case's."""
    study, today, after = judge.study, judge.evaluator, judge.evaluator.after(plan.changes)
    final, final_base = judge.exactly(plan), judge.exactly(Plan())
    saving = scan = None
    if judge.ranking_study.at_set_points and not plan.is_empty:
        both = judge.ranked, judge.on_levels
        saving = SetPointSaving(*(each(Plan()).total_cost - each(plan).total_cost for each in both))
    if command != "screen":
        scan = scan_plan(after.study, after.resonance, final, (today.resonance, final_base))
    return Result(
        command=command,
        study=study,
        evaluation=judge.on_levels(plan),
        base=judge.base,
        economics=appraise(final, final_base, study.costs),
        set_point_saving=saving,
        base_violations=base_violations(study, final_base, today.solver.tree.parent),
        voltage_reduction=voltage_reduction(study, judge.on_levels(plan), judge.base),
        profile=FullProfile(final, final_base, len(study.profile.level)) if study.profile else None,
        bank_checks=check_banks(after.study, after.solver, plan),
        scan=scan,
    )


def recommend(judge: Judge, command: Command, runs: Sequence[MethodRun]) -> Result:
    """The cheapest feasible plan. Ties, and the lack of one, go to the last run."""
    chosen = runs[-1]
    for run in reversed(runs[:-1]):
        cost, least = (judge.ranked(each.evaluation.plan).total_cost for each in (run, chosen))
        if run.feasible and (cost < least - _TIE_SHARE * abs(least) or not chosen.feasible):
            chosen = run
    result, warnings = assess(judge, command, chosen.evaluation.plan), []
    # The heuristic weighs one level only, and every method sees a profile only as its levels.
    is_dearer = result.economics.net_present_value < 0
    if is_dearer and judge.is_feasible(Plan()) and not judge.tap_luck(Plan()):
        warnings.append("Installing no banks costs less than this plan, and is within the limits.")
    if chosen.feasible and (risk := judge.tap_luck(result.plan)):
        warnings.append(
            f"The limit of {risk.limit:g} pu holds only by where the regulators' taps happen "
            f"to rest. Elsewhere in their bands, bus {risk.element} would reach about "
            f"{risk.value:.3f} pu (level {risk.level})."
        )
    notes = [note for run in runs if (own := run.sigmoid or run.genetic) for note in own.notes]
    return replace(
        result,
        warnings=tuple(warnings),
        method=chosen.method,
        runs=tuple(runs),
        notes=tuple(dict.fromkeys([*notes, *existing_bank_notes(judge.study, runs)])),
    )


def existing_bank_notes(study: Study, runs: Sequence[MethodRun]) -> Iterator[str]:
    if study.banks.existing is None:
        return
    if all(bank.pinned for bank in study.grid.existing_banks):
        yield "banks.existing has no effect: the network has no bank to move, remove or retune"
        return
    free = [bank for bank in study.grid.existing_banks if not bank.pinned]
    if study.banks.existing.retune_cost is not None and not all(map(study.may_retune, free)):
        yield "no fixed bank is retuned: to price a switch for it, set banks.switched.extra_cost"
    for run in runs:
        plan = run.evaluation.plan
        unused = [change.name for change in plan.retunes if not change.on_levels]
        if unused and study.banks.existing.remove_cost is None:
            yield (
                f"the plan leaves {listed(unused, 5)} off at every level; with "
                "banks.existing.remove_cost it could remove a bank instead"
            )
        if name := _KEEP_THEM.get(run.method):
            yield (
                f"the {name} leaves existing banks where they are; "
                "only the best-plan search of `allocate` changes them"
            )


def appraise(evaluation: Evaluation, base: Evaluation, costs: Costs) -> Economics:
    upkeep = (evaluation.bank_cost - evaluation.investment) / float(costs.discount_factors.sum())
    yearly_costs = zip(base.yearly_loss_cost, evaluation.yearly_loss_cost, strict=True)
    savings = [before - after - upkeep for before, after in yearly_costs]
    idle = evaluation.plan.is_empty
    return Economics(
        investment=evaluation.investment,
        yearly_saving=savings[0],
        net_present_value=base.total_cost - evaluation.total_cost,
        payback_years=None if idle else payback_years(evaluation.investment, savings),
        horizon_years=costs.horizon_years,
        released_kva=base.peak_source_kva - evaluation.peak_source_kva,
    )


def payback_years(investment: float, savings: Sequence[float]) -> float | None:
    """When the savings add up to the investment. The last year's goes on past the horizon."""
    owed = investment
    for year, saving in enumerate(savings):
        if saving > 0 and (saving >= owed or year == len(savings) - 1):
            return year + owed / saving
        owed -= saving
    return None


def voltage_reduction(
    study: Study, evaluation: Evaluation, base: Evaluation
) -> VoltageReduction | None:
    """At each level, by what share the sources' and regulators' set points can all come down
    before the lowest voltage falls under the base case's, or a limit is broken.

    None unless the plan raises that voltage, and lowering it would cut what is bought.
    """
    if evaluation.plan.is_empty or not evaluation.feasible or study.grid.constant_power:
        return None
    limits = replace(study.limits, avoid_harmonics=())
    first_year = replace(study, costs=Costs(), years=(), limits=limits)

    def lowered(shares: Floats) -> Evaluation:
        pairs = zip(study.levels, shares.tolist(), strict=True)
        levels = tuple(replace(level, set_point_scale=1 - share) for level, share in pairs)
        return Evaluator(replace(first_year, levels=levels)).evaluate(evaluation.plan)

    def lowest_pu(each: Evaluation) -> Floats:
        return np.array([state.vmin_pu for state in each.levels])

    today_pu = lowest_pu(Evaluator(first_year).evaluate(base.plan))
    floor_pu = np.maximum(today_pu, study.voltage_limits_pu[0] if limits.enforce else 0)
    floor_pu = today_pu if study.allowances else floor_pu
    # Each level's share lies between one that was solved and holds, and one that does not.
    holds, fails = np.zeros(len(study.levels)), np.full(len(study.levels), np.inf)
    best = tried = lowered(shares := holds)
    for _ in range(_REDUCTION_ROUNDS):
        shares = shares + 1 - floor_pu / lowest_pu(tried) - _REDUCTION_PRECISION / 2
        shares = np.where(shares < fails, shares, (holds + fails) / 2)
        shares = np.where(shares - holds > _REDUCTION_PRECISION, shares, holds)
        if (shares == holds).all():
            break
        try:
            tried = lowered(shares)
        except NoSolutionError:
            break
        broken = {each.level for each in tried.violations if each.enforced}
        fine = (lowest_pu(tried) >= floor_pu) & [at.name not in broken for at in study.levels]
        holds, fails = np.where(fine, shares, holds), np.where(fine, fails, shares)
    bought_mwh = lowered(holds).energy.bought_mwh
    if not holds.any() or bought_mwh >= best.energy.bought_mwh:
        return None
    return VoltageReduction(tuple((100 * holds).tolist()), bought_mwh)


def base_violations(study: Study, base: Evaluation, parent: Ints) -> tuple[BaseViolation, ...]:
    """For each kind of limit that would constrain a plan, the worst. `parent` is per bus."""
    by_kind: dict[str, list[Violation]] = {}
    widened = {kind for kind, _, _ in study.allowances or ()}
    if "min_leading_power_factor" in widened and not study.limits.min_leading_power_factor:
        widened.add("min_power_factor")  # which then holds on both sides
    for each in base.violations:
        if each.enforced or each.kind in widened:
            by_kind.setdefault(each.kind, []).append(each)
    states = {state.name: state for state in base.levels}
    return tuple(
        BaseViolation(
            worst,
            len({each.element for each in (worst, *others)}),
            _cause(study, worst, states[worst.level], parent) if worst.level else "",
        )
        for worst, *others in by_kind.values()
    )


def _cause(study: Study, worst: Violation, state: LevelState, parent: Ints) -> str:
    if worst.kind in ("vmin_pu", "vmax_pu"):
        return _voltage_cause(study, worst, state, parent)
    if worst.kind in POWER_FACTOR_KINDS:
        if state.source_kvar > 0:
            return f"the loads draw {state.source_kvar:,.0f} kvar from the source"
        return f"{_raisers(study, state)} send {-state.source_kvar:,.0f} kvar back to the source"
    if worst.kind == "avoid_harmonics":
        return "the existing banks resonate with the network"
    return "the load is more than the rating, or the rating is wrong"


def _voltage_cause(study: Study, worst: Violation, state: LevelState, parent: Ints) -> str:
    """The likely cause, read from the voltages along the path from the source."""
    grid, sign = study.grid, 1 if worst.kind == "vmax_pu" else -1
    path = [grid.bus_index[worst.element]]
    while parent[path[0]] >= 0:
        path.insert(0, int(parent[path[0]]))
    furthest = np.full(grid.bus_count, -np.inf)
    np.maximum.at(furthest, grid.node_bus, sign * state.voltage_pu)
    along, labels = furthest[path], [grid.bus_labels[bus] for bus in path]
    near_limit = along > sign * worst.limit - _NEAR_PU
    transformers = np.column_stack([grid.from_bus, grid.to_bus])[grid.is_transformer]
    ends = {frozenset(pair) for pair in transformers.tolist()}
    for at in reversed(range(1, len(path))):
        if frozenset(path[at - 1 : at + 1]) in ends and near_limit[at]:
            if sign < 0 and not near_limit[at - 1]:
                return (
                    f"the transformer or regulator into bus {labels[at]} gives {-along[at]:.3f} pu"
                )
            if sign > 0 and along[at] - along[at - 1] > _BOOST_PU:
                return f"the regulator or tap into bus {labels[at]} raises it to {along[at]:.3f} pu"
    if near_limit[0]:
        return f"the source at bus {labels[0]} is itself at {abs(along[0]):.3f} pu"
    if sign > 0:
        return f"{_raisers(study, state)} raise it from the source's {along[0]:.3f} pu"
    return f"the load pulls it down from the source's {-along[0]:.3f} pu"


def _raisers(study: Study, state: LevelState) -> str:
    """What can raise a voltage or make a source lead, as a plural."""
    shares = zip(study.grid.existing_banks, state.existing_share, strict=True)
    names = [bank.name for bank, share in shares if share]
    found = [f"existing banks ({listed(names, 4)})"] if names else []
    found += ["generators"] if study.grid.generates.any() else []
    return " or ".join(found) or "line charging or unbalanced loads"


def cautions(result: Result) -> tuple[str, ...]:
    """Reasons to doubt that a plan can rest on this model, each with its likely cause."""
    no_site = [_no_site(result.study)] if result.has_no_site else []
    return *no_site, *solver_for(result.study).cautions(result.base.levels)


def _no_site(study: Study) -> str:
    grid = study.grid
    three_phase = np.bincount(grid.node_bus, np.where(grid.node_phase, 1, 3)) == 3
    three_phase[grid.source_bus] = False
    if not three_phase.any():
        return "No bus beyond the source has the three live phases that a new bank needs."
    voltages = listed([f"{kv:.4g}" for kv in np.unique(grid.base_kv[three_phase])])
    default = (
        ", and by default a circuit's are of 1 to 40 kV, outside its substation and regulators"
    )
    return (
        f"There is no candidate among the {counted(int(three_phase.sum()), 'three-phase bus')}, at "
        f"{voltages} kV: banks.candidates and banks.forbidden choose them"
        f"{default * grid.is_unbalanced}. Name some in banks.candidates."
    )
