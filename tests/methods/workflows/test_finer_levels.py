"""Switching by level must not be mistaken for what a profile's rows allow."""

import numpy as np
import pytest

from capalloc_cli.methods.workflows.allocation import allocate
from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.proving import tuned

SCALES = np.round(0.6 - 0.4 * np.cos(2 * np.pi * (np.arange(24) - 3.3) / 24), 3)


def allocated(*overrides, **settings):
    """The power factor needs the banks to follow the load closely."""
    case = {
        "network": {
            "base_kv": 11,
            "sources": [{"bus": 1, "voltage_pu": 1.03}],
            "lines": [{"from": 1, "to": 2, "r_ohm": 2, "x_ohm": 4}],
            "loads": [{"bus": 2, "p_kw": 2500, "q_kvar": 1500}],
        },
        "banks": {"sizes": [{"kvar": 300}], "max_per_bus": 6, "switched": {"extra_cost": 300}},
        "limits": {"min_power_factor": 0.98},
        "profile": {"levels": 4, "rows": [{"scale": s, "hours": 365} for s in SCALES.tolist()]},
    }
    study = case_from_mapping(case, overrides=overrides).study
    return allocate(tuned(study, proof_work=5000, patience=5, **settings), method="best", gap=0.05)


@pytest.mark.slow
def test_levels_are_split_until_a_plan_fits_every_row():
    result = allocated()
    assert result.feasible
    assert len(result.study.levels) > 4
    assert sum(level.hours for level in result.study.levels) == pytest.approx(8760)
    assert any("split into" in note for note in result.notes)


def test_infeasibility_is_claimed_where_the_rows_themselves_have_no_plan():
    result = allocated("banks.max_per_bus=2")
    assert result.proof.infeasible
    assert len(result.study.levels) == 4


def test_and_not_where_the_levels_could_not_be_split_far_enough():
    result = allocated(most_levels=4)
    assert not result.feasible
    assert not result.proof.infeasible
    assert "not row by row" in result.proof.reason
