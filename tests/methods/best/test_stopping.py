"""Ctrl-C and the time limit, wherever they fall."""

import itertools
import os
import signal

import pytest

from capalloc_cli import allocate
from capalloc_cli.methods.search import search
from capalloc_cli.methods.workflows import allocation
from capalloc_cli.model.progress import FINISHING
from tests.support.features import least_costs, random_case
from tests.support.proving import unenumerated
from tests.support.running import BUS70, result_of

FEATURES = {"existing", "resonance", "budget"}


@pytest.mark.slow
@pytest.mark.parametrize("features", [FEATURES, {"profile", "vmax", "step", "feeders"}])
def test_ctrl_c_at_any_moment_gives_a_plan_and_no_false_claim(features):
    case, stages = unenumerated(random_case(3, features)), []
    whole = allocate(case, method="best", progress=lambda stage, *_: stages.append(stage))
    least = least_costs(case, whole.study)[-1]
    for moment in range(stages.index("Searching"), stages.index(FINISHING), len(stages) // 8 + 1):
        calls = itertools.count()

        def interrupt(*_, calls=calls, moment=moment):
            if next(calls) == moment:
                raise KeyboardInterrupt

        result = allocate(case, method="best", progress=interrupt)
        assert result.proof.stopped == "interrupted"
        assert result.feasible or not result.base.feasible
        assert (result.lower_bound or 0) <= least
        assert not result.proof.infeasible


def test_ctrl_c_after_the_search_does_not_lose_its_plan(monkeypatch):
    recommend = allocation.recommend

    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return recommend(*arguments)

    monkeypatch.setattr(allocation, "recommend", interrupted)
    assert result_of("allocate", BUS70, "--method", "best")["plan"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("other", ["catalogue", "step", "resonance", "profile"])
def test_a_time_limit_is_used_whole_while_the_gap_is_open(other, monkeypatch):
    """The clock moves on a second whenever it is read."""
    clock = itertools.count()
    monkeypatch.setattr(search, "monotonic", lambda: next(clock))
    case = random_case(1, {"switching", "catalogue", "vmin", other}, bus_count=40)
    result = allocate(unenumerated(case), method="best", gap=0, time_limit_s=250)
    assert result.proof.stopped == "time_limit"
    assert next(clock) > 250
