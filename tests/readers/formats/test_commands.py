"""`allocate` and `ga` on imported networks of every kind, with little searching."""

import pandapower
import pandapower.networks
import pytest

from tests.support.matpower_cases import OTHER_DISTRIBUTION_CASES, REFERENCE, path_of
from tests.support.running import result_of
from tests.support.samples import HEADER, ROWS, text_of, xls_of
from tests.support.tables import SAME_FEEDER


def assert_plans_are_priced_right(*case):
    """Gives the losses with no banks."""
    for command in (["allocate", "--gap", "0.05"], ["ga", "--population", 8, "--generations", 2]):
        result = result_of(*command, *case)
        assert result["feasible"]
        plan = ",".join(f"{bank['bus']}:{bank['kvar']}x{bank['count']}" for bank in result["plan"])
        total = result["cost"]["total"]
        if command[0] == "allocate":
            assert total <= result["base"]["cost"]["total"]
            assert result["bound"] is None or result["bound"]["lower"] <= total
            if plan:
                priced = result_of("evaluate", *case, "--plan", plan)
                assert priced["cost"]["total"] == pytest.approx(total, rel=1e-9)
    return result["base"]["levels"][0]["loss_kw"]


@pytest.mark.slow
@pytest.mark.parametrize("case", [*REFERENCE, *OTHER_DISTRIBUTION_CASES])
def test_matpower_cases(case):
    loss_kw = assert_plans_are_priced_right(path_of(case))
    if case in REFERENCE:
        assert loss_kw == pytest.approx(REFERENCE[case][1], abs=0.1)


def test_pandapower_network(tmp_path):
    pandapower.to_json(pandapower.networks.create_cigre_network_mv(), str(tmp_path / "net.json"))
    loss_kw = 303.582  # of pandapower 3.5's runpp, lines plus transformers
    assert assert_plans_are_priced_right(tmp_path / "net.json") == pytest.approx(loss_kw, rel=1e-4)


def test_a_saved_count_may_have_a_decimal_point(tmp_path):
    saved = tmp_path / "saved.json"
    saved.write_text('{"format": 1.0, "plan": [{"bus": 61, "kvar": 200, "count": 2.0}]}')
    assert result_of("evaluate", path_of("case69"), "--plan", saved)["plan"][0]["count"] == 2


def test_tables(tmp_path):
    (tmp_path / "a.tsv").write_text(SAME_FEEDER["Spanish"].replace(";", "\t"), "utf-16")
    (tmp_path / "b.xls").write_bytes(xls_of(Feeder=[HEADER, *ROWS]))
    (tmp_path / "c.txt").write_text(text_of(ROWS, " "))
    files = {"a.tsv": [], "b.xls": [], "c.txt": ["--columns", "from,to,r,x,p,q"]}
    first, *others = (
        assert_plans_are_priced_right(tmp_path / name, "--base-kv", 13.8, *options)
        for name, options in files.items()
    )
    assert others == pytest.approx([first, first], rel=1e-9)
