"""What the tests of the case readers share."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.case.loading import load_case

CASES = Path(__file__).parents[2] / "cases"

FEEDER = """\
network:
  base_kv: 11
  sources: [{bus: 1}]
  lines:
    - {from: 1, to: 2, r_ohm: 0.6, x_ohm: 0.4}
    - {from: 2, to: 3, r_ohm: 1.0, x_ohm: 0.7}
  loads:
    - {bus: 2, p_kw: 400, q_kvar: 250}
    - {bus: 3, p_kw: 600, q_kvar: 450}
"""


def load_text(folder, text, name="case.yaml", **options):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_case(path, **options)


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def base_state(loaded):
    return Evaluator(loaded.study).evaluate(Plan()).levels[0]


def pandapower_loss_kw(net):
    tables = ("line", "trafo", "trafo3w", "impedance")
    loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in tables)
    if "p_from_mw" in net.res_switch:
        ties = net.res_switch[(net.switch.et == "b") & (net.switch.z_ohm > 0)]
        loss_mw += (ties.p_from_mw + ties.p_to_mw).sum()
    return loss_mw * 1000


def assert_matches_pandapower(loaded, net):
    """The case's buses must be labelled by the network's indices."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=60)
    state = base_state(loaded)
    ours = dict(zip(loaded.study.network.buses.labels, state.voltage_pu, strict=True))
    theirs = net.res_bus.vm_pu.dropna()
    assert {label for label in ours if label.isdigit()} == set(map(str, theirs.index))
    np.testing.assert_allclose([ours[str(bus)] for bus in theirs.index], theirs, atol=1e-7)
    assert state.loss_kw == pytest.approx(pandapower_loss_kw(net), rel=1e-6, abs=1e-5)
