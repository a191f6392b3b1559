"""The heuristic's first continuous OPF on the 70-bus system, against PYPOWER and IPOPT."""

from pathlib import Path
from typing import Any

import numpy as np
from pypower.api import ppoption, runopf
from scipy.sparse import csr_matrix

from benchmarks.harness import Row, best_time, require
from capalloc_cli.engine.balanced.power_flow import Demand, PowerFlow
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.paper.opf import FREE, Opf, Switches
from capalloc_cli.methods.paper.screening import search_space
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import Study
from capalloc_cli.readers.case.loading import load_case
from tests.support.opf_ipopt import IpoptOpf

CASE = Path(__file__).parents[1] / "cases" / "70bus.yaml"
WORK = "one continuous OPF, 70-bus"
TOLERANCE = 1e-6  # of every solver
# Not mehrotra_algorithm: it crashes the IPOPT of CasADi 3.8 on this problem.
IPOPT_SETTINGS: list[dict[str, object]] = [
    {},
    {"mu_strategy": "adaptive"},
    {"mu_init": 1e-3},
    {"mu_init": 1e-4, "nlp_scaling_method": "none", "fast_step_computation": "yes"},
]


def rows() -> list[Row]:
    study = load_case(CASE).study
    buses, _ = search_space(study, screened=True)
    size, count = study.banks.sizes[0], len(buses)
    switches = Switches(
        np.full(count, size.kvar * study.banks.max_per_bus),
        np.full(count, size.cost_per_kvar),
        np.tile(FREE, (count, 1)),
    )
    return [_against_pypower(study, buses, switches), _against_ipopt(study, buses, switches)]


def _build(study: Study, buses: Ints) -> Opf:
    return Opf(Evaluator(study), buses, tolerance=TOLERANCE)


def _against_pypower(study: Study, buses: Ints, switches: Switches) -> Row:
    case = _pypower_case(study, buses, switches)
    options = ppoption(VERBOSE=0, OUT_ALL=0)
    ours, result = _build(study, buses).solve(switches), runopf(case, options)
    price_per_kw = study.points.price_per_kw[0]
    theirs = result["f"] * price_per_kw - price_per_kw * study.network.load_pu.real.sum() * BASE_KVA
    require(result["success"] and abs(theirs / ours.cost - 1) < 1e-4, f"{ours.cost}, {theirs}")
    ours_s = best_time(lambda: _build(study, buses).solve(switches), 20)
    peer_s = best_time(lambda: runopf(case, options), 3)
    note = "set-up included on both sides; PYPOWER has plain reactive sources for switches"
    return Row(WORK, "PYPOWER", ours_s, peer_s, "5 times faster", peer_s >= 5 * ours_s, note)


def _against_ipopt(study: Study, buses: Ints, switches: Switches) -> Row:
    ours = _build(study, buses)
    cost = ours.solve(switches).cost
    start = PowerFlow(study.network).solve(Demand.of(study.network, np.ones(1), np.ones(1)))
    times, our_times = [], []
    for settings in IPOPT_SETTINGS:
        peer = IpoptOpf(study, buses, switches, start.voltage_pu[:, 0], tol=TOLERANCE, **settings)
        if abs(peer.solve().cost / cost - 1) < 1e-5:
            times.append(best_time(peer.solve, 20))
            our_times.append(best_time(lambda: ours.solve(switches), 5))
    require(bool(times), f"IPOPT never reached {cost}")
    ours_s, peer_s = min(our_times), min(times)
    note = f"solve only, from one power flow; the fastest of {len(IPOPT_SETTINGS)} IPOPT settings"
    return Row(WORK, "IPOPT", ours_s, peer_s, "within 4 times", ours_s <= 4 * peer_s, note)


def _pypower_case(study: Study, buses: Ints, switches: Switches) -> dict[str, Any]:
    """Each bank is a generator of reactive power only. Costs are in kW of losses."""
    network, unit_mva = study.network, BASE_KVA / 1000
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1.5, 0.5], (network.bus_count, 1))
    bus[:, 0] = np.arange(network.bus_count) + 1
    bus[:, 2], bus[:, 3] = network.load_pu.real * unit_mva, network.load_pu.imag * unit_mva
    source = network.sources.bus[0]
    bus[source, [1, 11, 12]] = 3, 1, 1

    branches = network.branches
    branch = np.tile([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360.0], (network.branch_count, 1))
    branch[:, 0], branch[:, 1] = branches.from_bus + 1, branches.to_bus + 1
    branch[:, 2], branch[:, 3] = branches.impedance_pu.real, branches.impedance_pu.imag
    branch[-1, 5] = 100  # PYPOWER fails when no branch has a rating

    generator = np.zeros((1 + len(buses), 21))
    generator[:, 0] = np.append(source, buses) + 1
    generator[:, 5:8] = 1, unit_mva, 1
    generator[0, [3, 4, 8]] = 10, -10, 10
    generator[1:, 3] = switches.kvar / 1000
    cost = np.tile([2, 0, 0, 2, 0, 0.0], (len(generator), 1))
    cost[0, 4] = 1000
    # PYPOWER 5.1 fails on reactive rows in gencost, so the banks are priced as a user's cost.
    bank_price = BASE_KVA * switches.price_per_kvar / study.points.price_per_kw[0]
    variable_count = 2 * (len(bus) + len(generator))
    place = np.argsort(np.argsort(generator[:, 0]))  # it sorts the generators by bus
    bank_output = csr_matrix(np.eye(variable_count)[-len(generator) :][place[1:]])
    tables = {"bus": bus, "branch": branch, "gen": generator, "gencost": cost}
    linear, no_squares = np.tile([1, 0, 0, 1.0], (len(buses), 1)), csr_matrix((len(buses),) * 2)
    user_cost = {"N": bank_output, "Cw": bank_price, "H": no_squares, "fparm": linear}
    return {"version": "2", "baseMVA": unit_mva, **tables, **user_cost}
