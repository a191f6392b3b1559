"""Evaluating a batch of plans on one thread, against power-grid-model."""

import numpy as np
from power_grid_model import CalculationMethod, PowerGridModel, initialize_array

from benchmarks.harness import Row, best_time, require
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch, PlanSpace
from capalloc_cli.model.network import BASE_KVA, Network
from tests.support.networks import matpower_study

PLAN_COUNT = 2000
SITE_COUNT = 20
# Per case: the size of a bank in kvar, and how many times the peer's time is allowed.
CASES = {"case69": (150, 1.0), "case141": (150, 1.0), "case1197": (5, 1.5)}
BASE_V = 1000.0  # with 1 MVA, ohms are then per unit


def rows() -> list[Row]:
    return [_row(name, *settings) for name, settings in CASES.items()]


def _row(name: str, bank_kvar: float, allowed: float) -> Row:
    study = matpower_study(name, f"banks.sizes=[{{kvar: {bank_kvar}}}]")
    random = np.random.default_rng(0)
    sites = np.sort(random.choice(study.banks.candidates, SITE_COUNT, replace=False))
    counts = random.binomial(3, 0.15, (PLAN_COUNT, SITE_COUNT, 1, 1))
    batch = PlanSpace(study, sites).batch(counts)
    evaluator = Evaluator(study)
    peer_losses_kw = _peer(study.network, batch)

    ours_kw = evaluator.costs(batch).loss_cost / study.points.price_per_kw[0]
    require(np.allclose(ours_kw, peer_losses_kw(), rtol=1e-5), f"losses on {name}")
    ours_s = best_time(lambda: evaluator.costs(batch), 7) / PLAN_COUNT
    peer_s = best_time(peer_losses_kw, 7) / PLAN_COUNT
    target = "no slower" if allowed == 1 else f"within {allowed} times"
    note = f"{PLAN_COUNT:,} plans; iterative current, only the source's power written out"
    return Row(
        f"evaluating a plan, {name}",
        "power-grid-model",
        ours_s,
        peer_s,
        target,
        ours_s <= allowed * peer_s,
        note,
    )


def _peer(network: Network, batch: PlanBatch):
    next_id = 0

    def table(kind: str, count: int, **columns: object) -> np.ndarray:
        nonlocal next_id
        array = initialize_array("input", kind, count)
        array["id"] = next_id + np.arange(count)
        next_id += count
        for column, values in columns.items():
            array[column] = values
        return array

    branches, loaded = network.branches, np.flatnonzero(network.load_pu)
    load_va, on = network.load_pu[loaded] * BASE_KVA * 1000, {"status": 1, "type": 0}
    ends = {
        "from_node": branches.from_bus,
        "to_node": branches.to_bus,
        "from_status": 1,
        "to_status": 1,
    }
    impedance = {
        "r1": branches.impedance_pu.real,
        "x1": branches.impedance_pu.imag,
        "c1": 0,
        "tan1": 0,
    }
    data = {
        "node": table("node", network.bus_count, u_rated=BASE_V),
        "line": table("line", network.branch_count, **ends, **impedance),
        "source": table(
            "source",
            1,
            node=network.sources.bus,
            status=1,
            u_ref=abs(network.sources.voltage_pu),
            sk=1e15,
        ),
        "sym_load": table(
            "sym_load",
            len(loaded),
            node=loaded,
            p_specified=load_va.real,
            q_specified=load_va.imag,
            **on,
        ),
        "sym_gen": table(
            "sym_gen", len(batch.sites), node=batch.sites, p_specified=0, q_specified=0, **on
        ),
    }
    model = PowerGridModel(data)
    update = {"sym_gen": {"q_specified": batch.kvar[..., 0] * 1000}}

    def losses_kw() -> np.ndarray:
        result = model.calculate_power_flow(
            update_data=update,
            calculation_method=CalculationMethod.iterative_current,
            max_iterations=100,
            threading=-1,
            output_component_types={"source": ["p"]},
        )
        return (result["source"]["p"][:, 0] - load_va.real.sum()) / 1000

    return losses_kw
