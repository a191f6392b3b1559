"""Batches on local processes and on a Dask cluster."""

import csv
import io
import json
import os
import signal
import socket
import sys

import psutil
import pytest

from capalloc_cli.commands.workers import connect
from capalloc_cli.model.errors import InputError
from tests.support.circuits import feeder, write_circuit
from tests.support.cluster import dask_cluster, started
from tests.support.running import (
    BUS14,
    BUS70,
    PATIENCE_S,
    PROGRAM,
    capalloc,
    in_a_process,
    result_of,
    saved,
    small_case,
    strict_json,
    switched_case,
    wait_until,
    words,
)

pytestmark = pytest.mark.slow

PRICES = [f"{0.03 + step / 1000:.3f}" for step in range(48)]
LONG_BATCH = ["batch", str(BUS70), "--vary", "costs.energy_per_kwh=" + ",".join(PRICES)]


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def line_count(path):
    return path.read_text().count("\n") if path.exists() else 0


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


@pytest.fixture(scope="module")
def undisturbed():
    return in_a_process(*LONG_BATCH, "--jobs", "1").stdout


def test_rows_do_not_depend_on_the_number_of_jobs(undisturbed):
    assert in_a_process(*LONG_BATCH, "--jobs", "3").stdout == undisturbed
    assert [row["costs.energy_per_kwh"] for row in rows_of(undisturbed)] == PRICES


def test_a_bad_case_gives_an_error_row_and_the_rest_run(tmp_path):
    infeasible = saved(tmp_path, small_case(limits={"vmin_pu": 0.999}, banks={"max_total": 1}))
    done = in_a_process("batch", "=missing.yaml", infeasible, BUS70, status=1)
    missing, unmet, good = rows_of(done.stdout)
    assert [row["status"] for row in (missing, unmet, good)] == ["error", "infeasible", "ok"]
    assert missing["case"] == "'=missing.yaml"
    assert "no such file" in missing["error"]
    assert good["plan"] == "12:200,61:200x2"
    assert float(good["total_cost"]) == result_of("allocate", BUS70)["cost"]["total"]


def test_a_row_states_the_defaults_assumed_and_the_warnings(tmp_path):
    bare, warned = rows_of(in_a_process("batch", saved(tmp_path, small_case()), BUS70).stdout)
    assert "$0.06/kWh" in bare["notes"]
    assert "Resonance near the 7th" in warned["warnings"]


def test_a_row_has_the_cost_under_control(tmp_path):
    case = [saved(tmp_path, switched_case()), "--set", "banks.switched.control=kvar"]
    (row,) = rows_of(in_a_process("batch", *case).stdout)
    controls = result_of("allocate", *case)["controls"]
    assert float(row["controlled_total_cost"]) == controls["total_cost"]


def test_a_table_of_studies_replaces_only_such_a_table(tmp_path):
    case, output = saved(tmp_path, small_case()), tmp_path / "studies.txt"
    command = ["batch", case, "--vary", "limits.vmin_pu=0.9,1.2", "--format=table", "-o", output]
    output.write_text("bus,p_kw\n")
    assert "not the output of a batch" in capalloc(*command, status=2).stderr
    output.write_text("Batch of studies\n")
    in_a_process(*command, status=1)
    total = result_of("allocate", case)["cost"]["total"]
    assert f"{total:,.0f}" in output.read_text()
    assert "infeasible - - -" in words(output.read_text())


def test_a_grid_as_json_lines_from_standard_input():
    grid = ["--vary", "banks.candidates=[6,7],[8]", "--vary", "costs.energy_per_kwh=0.06,0.08"]
    done = in_a_process("batch", "-", *grid, "--format", "json", input=BUS14.read_text())
    lines = [strict_json(line) for line in done.stdout.splitlines()]
    assert [tuple(line["vary"].values()) for line in lines] == [
        ([6, 7], 0.06), ([6, 7], 0.08), ([8], 0.06), ([8], 0.08)
    ]  # fmt: skip
    assert [len(line["plan"]) for line in lines] == [2, 2, 1, 1]


@pytest.mark.parametrize(
    "options",
    [["--vary", "costs.energy_per_kwh"], ["--vary", "a=1,,2"], ["--vary", "a=1", "--vary", "a=2"]],
)
def test_a_bad_grid_is_refused(options):
    assert "--vary" in capalloc("batch", BUS14, *options, status=2).stderr


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_without_losing_or_repeating_a_study(tmp_path, undisturbed, stop):
    output = tmp_path / "rows.csv"
    with started([*PROGRAM, *LONG_BATCH, "-j", "2", "-o", output]) as process:
        # Not the output: that waits for the first study, which a slow worker may finish last.
        wait_until(lambda: line_count(tmp_path / "rows.csv.journal") >= 3)
        workers = workers_of(process)
        process.send_signal(stop)
        assert process.wait(PATIENCE_S) in (-signal.SIGKILL, 130)
    assert len(workers) == 2
    wait_until(lambda: all(has_ended(worker) for worker in workers))
    finished = line_count(tmp_path / "rows.csv.journal")
    assert 3 <= finished < len(PRICES)
    with output.open("a") as stream:
        stream.write("half a row,0.0")

    done = in_a_process(*LONG_BATCH, "-o", output)
    assert f"{finished} kept from an earlier run" in done.stderr
    assert output.read_text() == undisturbed
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_busy_worker_ends_with_its_parent(tmp_path, stop):
    os.mkfifo(case := tmp_path / "case.yaml")
    # The study lasts for as long as its case is held open.
    with started([*PROGRAM, "batch", case]) as process, case.open("w"):
        (worker,) = workers_of(process)
        process.send_signal(stop)
        wait_until(lambda: has_ended(worker))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_only_changed_and_failed_studies_run_again(tmp_path):
    tabled = small_case()
    tabled["network"]["loads"] = "loads.csv"
    (loads := tmp_path / "loads.csv").write_text("bus,p_kw,q_kvar\n3,900,700\n")
    cases = [saved(tmp_path, small_case(), "a.yaml"), saved(tmp_path, tabled), tmp_path / "c.yaml"]
    command = ["batch", *cases, "--jobs", "1", "--output", output := tmp_path / "rows.jsonl"]
    in_a_process(*command, status=1)
    before = output.read_text().splitlines()

    loads.write_text("bus,p_kw,q_kvar\n3,900,300\n")
    saved(tmp_path, small_case(), "c.yaml")
    assert "3 ok; 1 kept" in in_a_process(*command).stderr
    after = output.read_text().splitlines()
    assert after[0] == before[0]  # its timings too, so it did not run
    assert json.loads(after[1])["cost"]["total"] < json.loads(before[1])["cost"]["total"]
    assert "kept" not in in_a_process(*command, "--gap", "1%").stderr


def test_a_worker_that_dies_costs_one_study_and_a_second_batch_is_refused(tmp_path):
    output = tmp_path / "rows.csv"
    with started([*PROGRAM, *LONG_BATCH, "-j", "1", "-o", output]) as process:
        wait_until(lambda: line_count(output) > 1)
        (worker,) = workers_of(process)
        worker.suspend()
        assert "another batch" in capalloc(*LONG_BATCH, "-o", output, status=2).stderr
        worker.kill()
        assert process.wait(PATIENCE_S) == 1
    statuses = [row["status"] for row in rows_of(output.read_text())]
    assert sorted(statuses) == ["error"] + ["ok"] * (len(PRICES) - 1)


def test_a_worker_without_capalloc_ends_the_batch_and_lives_on(tmp_path):
    with dask_cluster(tmp_path / "away", "capalloc_cli pydantic") as (address, (worker,)):
        done = capalloc("batch", BUS14, "--scheduler", address, status=2)
        assert "lacks capalloc, pydantic; install" in words(done.stderr)
        assert worker.poll() is None


def test_a_circuit_travels_whole_and_needs_its_extra(tmp_path):
    write_circuit(home := tmp_path / "home", feeder())
    batch = ["batch", "Master.dss", "--set", "banks.max_total=2"]
    local = in_a_process(*batch, cwd=home).stdout
    assert rows_of(local)[0]["bank_count"] == "2"
    with dask_cluster(tmp_path / "away", "") as (address, _):
        assert in_a_process(*batch, "--scheduler", address, cwd=home).stdout == local
    with dask_cluster(tmp_path / "bare", "opendssdirect") as (address, _):
        done = in_a_process(*batch, "--scheduler", address, cwd=home, status=2)
    assert "lacks opendssdirect.py (the opendss extra)" in words(done.stderr)


def test_dask_gives_the_same_rows_when_a_worker_is_killed(tmp_path):
    """The workers run in another folder, where the cases' relative paths lead nowhere."""
    (home := tmp_path / "home").mkdir()
    saved(home, small_case(), "small.yaml")
    saved(home, {"costs": {"currency": "R$"}}, "study.yaml")
    (home / "70bus.yaml").write_text(BUS70.read_text())
    prices = "costs.energy_per_kwh=" + ",".join(PRICES[:20])
    batch = ["batch", "70bus.yaml", "missing.yaml", "small.yaml", "--vary", prices]
    batch += ["--study", "study.yaml"]
    output = home / "rows.csv"
    with dask_cluster(tmp_path / "away", "", "") as (address, (doomed, _)):
        command = [*PROGRAM, *batch, "--scheduler", address, "--output", output]
        with started(command, cwd=home) as process:
            wait_until(lambda: line_count(home / "rows.csv.journal") or process.poll() is not None)
            doomed.kill()
            assert process.poll() is None
            assert process.wait(PATIENCE_S) == 1

    assert rows_of(output.read_text())[0]["currency"] == "R$"
    assert output.read_text() == in_a_process(*batch, cwd=home, status=1).stdout
    assert [row["status"] for row in rows_of(output.read_text())].count("ok") == 40


def test_a_scheduler_that_does_not_answer_is_named():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"{address}: no Dask scheduler answers"):
            connect(address, timeout_s=0.2)


def test_a_wrong_scheduler_address_touches_no_output(tmp_path):
    address = "no-such-protocol://"
    done = capalloc("batch", BUS14, "--scheduler", address, "-o", tmp_path / "a.csv", status=2)
    assert f"{address}: no Dask scheduler answers" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_missing_dask_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert '".[dask]"' in capalloc("batch", BUS14, "--scheduler", "unused", status=2).stderr
