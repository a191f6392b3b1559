"""Running the program, in this process where that will do, and small cases to run it on."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from click.testing import CliRunner

from capalloc_cli.commands.program import program

ROOT = Path(__file__).parents[2]
BUS14 = ROOT / "cases" / "14bus.yaml"
BUS70 = ROOT / "cases" / "70bus.yaml"
PROGRAM = [sys.executable, "-m", "capalloc_cli"]
PATIENCE_S = 300  # only so that a hang ends


def capalloc(*arguments, status=0, stdin=None):
    done = CliRunner().invoke(program, [*map(str, arguments)], input=stdin, catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


def result_of(*arguments, **options):
    return strict_json(capalloc(*arguments, "--format", "json", **options).stdout)


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def words(text):
    """The text without its line breaks and alignment."""
    return " ".join(text.split())


def in_a_process(*arguments, status=0, env=None, **options):
    done = subprocess.run(
        [*PROGRAM, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | (env or {}),
        timeout=PATIENCE_S,
        **options,
    )
    assert done.returncode == status, done.stderr
    return done


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def small_case(buses=("1", "2", "3"), **sections):
    """A chain of three buses at 11 kV."""
    source, middle, end = buses
    return {
        "network": {
            "base_kv": 11,
            "sources": [{"bus": source}],
            "lines": [
                {"from": source, "to": middle, "r_ohm": 1.5, "x_ohm": 2.0},
                {"from": middle, "to": end, "r_ohm": 2.0, "x_ohm": 2.5},
            ],
            "loads": [
                {"bus": middle, "p_kw": 700, "q_kvar": 500},
                {"bus": end, "p_kw": 900, "q_kvar": 700},
            ],
        },
        **sections,
    }


def switched_case():
    """Fixed banks that suit the peak would lift the night's voltage over its limit."""
    return small_case(
        levels=[
            {"name": "night", "scale": 0.1, "hours": 3000},
            {"name": "day", "scale": 1.0, "hours": 5760},
        ],
        banks={"switched": {"extra_cost": 100}},
        limits={"vmax_pu": 1.002},
    )


def saved(folder, case, name="case.yaml"):
    path = folder / name
    path.write_text(json.dumps(case), encoding="utf-8")
    return path
