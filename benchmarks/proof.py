"""The best plan with its proof, against SCIP stopped at the same gap."""

from functools import partial

from benchmarks.harness import Row, best_time, require
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods.best import find_best_plan
from capalloc_cli.model.defaults import DEFAULT_GAP
from tests.support.conic_scip import solve_conic
from tests.support.networks import matpower_study

CASES = ("case69", "case85", "case118zh", "case141")
EMPHASES = ("DEFAULT", "EASYCIP", "FEASIBILITY")
TIME_LIMIT_S = 40.0


def rows() -> list[Row]:
    return [_row(name) for name in CASES]


def _row(name: str) -> Row:
    study = matpower_study(name)
    ours = find_best_plan(study)
    ours_s = best_time(partial(find_best_plan, study), 15)
    pricer = Pricer(study)
    cost = pricer.evaluate(ours.plan).total_cost
    gap = 1 - ours.proof.lower_bound / cost

    peer, fastest, limit_s = None, "", TIME_LIMIT_S
    for emphasis in EMPHASES:
        run = solve_conic(study, gap=DEFAULT_GAP, time_limit_s=limit_s, emphasis=emphasis)
        if peer is None or (run.finished and run.seconds < peer.seconds):
            peer, fastest, limit_s = run, emphasis, run.seconds
    peer_cost = pricer.evaluate(peer.plan).total_cost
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
