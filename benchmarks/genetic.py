"""The paper's genetic algorithm on the 70-bus system, against the same one solved by pandapower."""

import importlib.util
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

from benchmarks.harness import Row, best_time, require
from benchmarks.opf import CASE
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.methods.paper.genetic import run_genetic
from capalloc_cli.model.arrays import Floats
from capalloc_cli.readers.case.loading import load_case
from tests.support.networks import pandapower_network

SAMPLE = 40
PANDAPOWER_SETTINGS: dict[str, dict[str, object]] = {
    "Newton": {"init": "results"},
    "recycled matrices": {"recycle": {"bus_pq": True, "trafo": False, "gen": False}},
}


def rows() -> list[Row]:
    study = load_case(CASE).study
    run = run_genetic(study)
    ours_s = best_time(lambda: run_genetic(study), 5)

    sites = np.array([study.network.bus_index[bus] for bus in run.candidates])
    counts = np.random.default_rng(0).binomial(3, 0.06, (SAMPLE, len(sites), 1, 1))
    batch = PlanSpace(study, sites).batch(counts)
    ours_kw = Evaluator(study).costs(batch).loss_cost / study.points.price_per_kw[0]
    numba = importlib.util.find_spec("numba") is not None
    times = {}
    for name, settings in PANDAPOWER_SETTINGS.items():
        net = pandapower_network(study.network)
        pp.create_sgens(net, sites, 0.0)
        pp.runpp(net, numba=numba)
        price = partial(_losses_kw, net, batch.kvar[..., 0], numba=numba, **settings)
        require(np.allclose(price(), ours_kw, rtol=1e-5), f"losses by pandapower, {name}")
        times[name] = best_time(price, 2) / SAMPLE
    fastest = min(times, key=times.__getitem__)
    peer_s = times[fastest] * run.flow_count
    note = (
        f"{1000 * times[fastest]:.1f} ms a plan ({fastest}, {'with' if numba else 'no'} numba) on "
        f"a sample of {SAMPLE}, times the {run.flow_count:,} distinct plans of {run.evaluations:,}"
    )
    work = "the paper's GA, 200 x 100, 70-bus"
    return [
        Row(work, "pandapower", ours_s, peer_s, "200 times faster", peer_s >= 200 * ours_s, note)
    ]


def _losses_kw(net: Any, plans_kvar: Floats, **settings: object) -> list[float]:
    losses = []
    for kvar in plans_kvar:
        net.sgen["q_mvar"] = kvar / 1000
        pp.runpp(net, **settings)
        losses.append(1000 * net.res_line.pl_mw.sum())
    return losses
