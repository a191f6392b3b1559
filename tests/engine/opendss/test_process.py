import _thread
import multiprocessing
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from capalloc_cli.engine.opendss.process import FEW_COMMANDS, Engine
from capalloc_cli.model.errors import CapallocError, InputError
from capalloc_cli.model.network import Command
from tests.support import engine_calls as calls
from tests.support.circuits import feeder

ROOT = Path(__file__).parents[3]


def engine_of(script):
    lines = enumerate(script.splitlines(), 1)
    return Engine(tuple(Command(text, "a.dss", number) for number, text in lines))


def test_a_circuit_is_built_once_and_a_copy_leaves_it_alone():
    engine = engine_of(feeder())
    engine.inspect(calls.run, "Load.a.kw=1")
    assert engine_of(feeder()).inspect(calls.run, "? Load.a.kw") == "1"
    engine.on_copy(calls.run, "Load.a.kw=2")
    assert engine.inspect(calls.run, "? Load.a.kw") == "1"
    engine_of(feeder("Load.a.kw=3")).inspect(calls.process_id)
    assert engine.inspect(calls.run, "? Load.a.kw") == "900"


def test_one_circuits_frequency_does_not_reach_the_next():
    assert (
        engine_of("Set DefaultBaseFrequency=50\n" + feeder()).on_copy(calls.run, "Get freq") == "50"
    )
    assert engine_of(feeder()).on_copy(calls.run, "Get freq") == "60"


def test_the_engine_itself_refuses_to_start_a_program(tmp_path):
    with pytest.raises(CapallocError, match="DOScmd is disabled"):
        engine_of(feeder()).on_copy(calls.run, f"DOScmd touch {tmp_path / 'started'}")
    assert not list(tmp_path.iterdir())


def test_the_engine_tells_that_it_ran_out_of_memory():
    for run in (engine_of(feeder()).inspect, engine_of(feeder()).on_copy):
        with pytest.raises(MemoryError):
            run(calls.run_out_of_memory)


@pytest.mark.slow
def test_a_crash_is_an_error_and_the_next_call_works():
    engine = engine_of(feeder())
    before = engine.on_copy(calls.loss_kw)
    with pytest.raises(InputError, match=r"a\.dss: OpenDSS crashed"):
        engine.inspect(calls.crash)
    with pytest.raises(CapallocError, match="OpenDSS crashed"):
        engine_of(feeder() + "Load.a.kw=1\n" * FEW_COMMANDS).on_copy(calls.crash)
    assert engine.on_copy(calls.loss_kw) == before


@pytest.mark.slow
def test_a_command_that_hangs_is_stopped_and_named():
    script = feeder() + "Solve mode=yearly number=2000000000\nSolve"
    with pytest.raises(InputError, match=rf"line {script.count(chr(10))}: OpenDSS was stopped"):
        replace(engine_of(script), command_limit_s=1).on_copy(calls.loss_kw)


@pytest.mark.slow
def test_an_interruption_ends_the_child_and_the_next_call_works():
    engine = engine_of(feeder())
    child = engine.inspect(calls.process_id)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        engine.inspect(calls.hang)
    assert not psutil.pid_exists(child)
    assert engine.on_copy(calls.loss_kw) > 0


@pytest.mark.slow
def test_a_hung_child_ends_with_its_parent():
    code = (
        "from capalloc_cli.engine.opendss.process import Engine\n"
        "from tests.support import engine_calls as calls\n"
        "print(Engine(()).inspect(calls.process_id), flush=True)\n"
        "Engine(()).inspect(calls.hang)"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    _, alive = psutil.wait_procs([child], timeout=3)
    assert all(left.status() == psutil.STATUS_ZOMBIE for left in alive)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_daemonic_fork_gets_a_child_of_its_own():
    engine = engine_of(feeder())
    own = engine.inspect(calls.process_id)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(engine.inspect, (calls.process_id,)) != own
    assert engine.inspect(calls.process_id) == own
