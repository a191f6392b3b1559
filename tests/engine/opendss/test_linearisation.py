"""The linear model of a circuit, against differences of its solutions."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import for_ranking, solver_for
from tests.support.unbalanced import MIDDLES, circuit_case, script

LIMITS = {"vmin_pu": 0.95, "vmax_pu": 1.05, "min_power_factor": 0.9, "enforce_network": True}
SOLAR = "New PVSystem.p bus1=e kv=12.47 kva=400 pmpp=350 pf=-0.95 vminpu=0.8\n"
DELTA_LOADS = """
BatchEdit Load.(a|d1|d3) conn=delta kv=12.47
Load.d1.bus1=d.1.2
Load.d3.bus1=d.3.1
Disable Load.spur
PVSystem.p.conn=delta
"""
STEP_PU = 0.05


class Around:
    """Solutions at 100 kvar on each of three buses, and a step to either side."""

    def __init__(self, folder, middle, connection="wye", extra=""):
        keys = {"banks": {"connection": connection}, "limits": LIMITS}
        study = for_ranking(circuit_case(folder, script(middle, SOLAR + extra), **keys).study)
        self.solver = solver_for(study)
        self.buses = np.sort([study.grid.bus_index[bus] for bus in "ade"])
        self.model = self.solve(np.zeros(3)).linearise(0)

    def solve(self, change_pu):
        kvar = 100 + 1000 * change_pu[None, :, None]
        solved = self.solver.solve_plan(PlanBatch(self.buses, kvar, np.zeros(1), np.zeros(1, int)))
        # The model's taps are continuous, so its limits are to be compared at set points too.
        return replace(solved, outcomes=[replace(o, controlled=o.ranked) for o in solved.outcomes])

    def slopes(self, measure):
        steps = np.eye(3) * STEP_PU
        changes = [measure(self.solve(step)) - measure(self.solve(-step)) for step in steps]
        return np.squeeze(changes) / (2 * STEP_PU)


@pytest.mark.parametrize(
    ("middle", "connection"), [*((name, "wye") for name in MIDDLES), ("per phase", "delta")]
)
def test_gradients_match_central_differences(tmp_path, middle, connection):
    around = Around(tmp_path, middle, connection)
    model, buses, limits = around.model, around.buses, around.solver.limits
    losses = around.slopes(lambda solved: solved.loss_kw / 1000)
    assert model.loss_gradient()[buses] == pytest.approx(losses, rel=2e-3)
    source = around.slopes(lambda solved: ((2 - 1j) * solved.source_kva).real / 1000)
    assert model.source_gradients(np.array([2 + 1j]))[0, buses] == pytest.approx(source, rel=2e-3)
    gradients = model.excess_gradients(np.arange(len(limits.bus)))[:, buses]
    assert gradients == pytest.approx(around.slopes(limits.excess).T, rel=0.02, abs=2e-4)


def test_the_gradients_of_line_to_line_voltages(tmp_path):
    around = Around(
        tmp_path, "plain", "delta", "Transformer.sub.conns=(delta delta)\n" + DELTA_LOADS
    )
    limits = around.solver.limits
    assert around.solver.wiring.to_nodes.any()
    gradients = around.model.excess_gradients(np.arange(len(limits.bus)))[:, around.buses]
    assert gradients == pytest.approx(around.slopes(limits.excess).T, rel=0.02, abs=2e-4)


@pytest.mark.parametrize(
    "extra",
    [
        "New Load.lost bus1=nowhere.1.4 phases=1 kv=7.2 kw=5\n",
        "New Line.island bus1=x bus2=y\nOpen Line.spur 1\n",
        "New Line.two like=c bus1=b bus2=c\nNew SwtControl.s SwitchedObj=Line.two action=open\n",
        "New Line.two like=c bus1=b bus2=c\nNew Fuse.f MonitoredObj=Line.two RatedCurrent=5\n",
        "New Transformer.r4 like=r1 buses=(a.1 b.1)\nNew RegControl.r4 like=r1 transformer=r4\n"
        "BatchEdit RegControl..* r=0 x=0\n",
    ],
    ids=["lone load", "island", "switch control", "fuse in a loop", "regulators in parallel"],
)
def test_the_loss_gradient_bears_with_odd_circuits(tmp_path, extra):
    around = Around(tmp_path, "per phase", extra=extra)
    losses = around.slopes(lambda solved: solved.loss_kw / 1000)
    assert around.model.loss_gradient()[around.buses] == pytest.approx(losses, rel=5e-3)


def test_forward_and_adjoint_solves_agree(tmp_path):
    around, rng = Around(tmp_path, "meshed"), np.random.default_rng(0)
    rows = np.arange(len(around.solver.limits.bus))
    gradients = around.model.excess_gradients(rows)
    weights, change = rng.random(len(rows)), rng.random(gradients.shape[1])
    assert around.model.excess_change(change) == pytest.approx(gradients @ change, abs=1e-7)
    weighted = around.model.weighted_excess_gradient(rows, weights)
    assert weighted == pytest.approx(weights @ gradients, abs=1e-7)


@pytest.mark.parametrize("middle", ["per phase", "meshed"])
def test_curvature_is_near_the_second_differences(tmp_path, middle):
    around = Around(tmp_path, middle)
    curvature = around.model.loss_curvature(around.buses)
    for direction in ([0, 1, 0], [0, 0, 1], [1, 1, 1], [0, 1, -1]):
        step = 0.1 * np.array(direction)
        up, middle_kw, down = (around.solve(each * step).loss_kw[0] for each in (1, 0, -1))
        assert step @ curvature @ step == pytest.approx((up + down - 2 * middle_kw) / 2000, rel=0.2)
