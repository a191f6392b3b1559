"""The best plan with its proof, against SCIP stopped at the same gap."""

import time
from functools import partial

from benchmarks.harness import Row, best_time, require
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.model.settings import DEFAULT_GAP
from tests.support.conic_scip import solve_conic
from tests.support.networks import matpower_study
from tests.support.utility import utility_study

CASES = ("case69", "case85", "case118zh", "case141")
EMPHASES = ("DEFAULT", "EASYCIP", "FEASIBILITY")
TIME_LIMIT_S = 40.0


def rows() -> list[Row]:
    return [*(_row(name) for name in CASES), _utility_row("case33bw", 0.93)]


def _utility_row(name: str, vmin_pu: float) -> Row:
    """SCIP does not finish this study, so it is stopped, and its gap by then is given."""
    study = utility_study(name, f"limits.vmin_pu={vmin_pu}")
    start = time.perf_counter()
    ours = find_best_plan(study)
    ours_s, evaluator = time.perf_counter() - start, Evaluator(study)
    cost = evaluator.evaluate(ours.plan).total_cost
    gap = 1 - ours.proof.lower_bound / cost
    peer = solve_conic(study, gap=DEFAULT_GAP, time_limit_s=TIME_LIMIT_S / 2)
    require(peer.lower_bound <= cost * (1 + 1e-5), f"{name}: SCIP's bound is above our plan")
    found = evaluator.evaluate(peer.plan) if peer.plan else None
    plan_words = "no plan"
    if found and found.feasible:
        require(ours.proof.lower_bound <= found.total_cost, f"{name}: our bound is above a plan")
        plan_words = f"a plan ${found.total_cost - cost:,.0f} dearer"
    note = (
        f"ours proved {gap:.3%}; SCIP{'' if peer.finished else ', stopped unfinished,'} had "
        f"{plan_words} and a bound {1 - max(peer.lower_bound, 0) / cost:.1%} below our plan"
    )
    work = f"the utility's study, {name} at {vmin_pu} pu"
    return Row(work, "SCIP", ours_s, peer.seconds, "a gap of 0.5%", gap <= 0.005, note)


def _row(name: str) -> Row:
    study = matpower_study(name)
    ours = find_best_plan(study)
    ours_s = best_time(partial(find_best_plan, study), 15)
    evaluator = Evaluator(study)
    cost = evaluator.evaluate(ours.plan).total_cost
    gap = 1 - ours.proof.lower_bound / cost

    peer, fastest, limit_s = None, "", TIME_LIMIT_S
    for emphasis in EMPHASES:
        run = solve_conic(study, gap=DEFAULT_GAP, time_limit_s=limit_s, emphasis=emphasis)
        if peer is None or (run.finished and run.seconds < peer.seconds):
            peer, fastest, limit_s = run, emphasis, run.seconds
    peer_cost = evaluator.evaluate(peer.plan).total_cost
    require(peer.lower_bound <= cost * (1 + 1e-5), f"{name}: SCIP's bound is above our plan")
    require(ours.proof.lower_bound <= peer_cost, f"{name}: our bound is above SCIP's plan")
    met = peer.seconds >= 50 * ours_s and gap <= DEFAULT_GAP and cost <= peer_cost + 0.005
    note = (
        f"ours proved {gap:.3%} and is ${peer_cost - cost:.2f} cheaper; "
        f"emphasis {fastest.lower()}{'' if peer.finished else ', stopped unfinished'}"
    )
    return Row(
        f"best plan and proof, {name}", "SCIP", ours_s, peer.seconds, "50 times faster", met, note
    )
