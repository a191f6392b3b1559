"""The whole `capalloc allocate` process against importing its main libraries."""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Row, best_time, require

CASE = Path(__file__).parents[1] / "cases" / "70bus.yaml"
IMPORTS = "import scipy.sparse.linalg, rich.table, click, yaml"
ROUNDS = 9
TARGET = 3.0


def _python(*arguments: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def rows() -> list[Row]:
    allocate = ("-m", "capalloc_cli", "allocate", str(CASE))
    cost = json.loads(_python(*allocate, "--format", "json"))["cost"]["total"]
    require(round(cost, 2) == 20484.71, "the 70-bus plan is not the proved optimum")
    # In turns, so that both meet the same load on the machine.
    rounds = [
        (best_time(lambda: _python(*allocate), 1), best_time(lambda: _python("-c", IMPORTS), 1))
        for _ in range(ROUNDS)
    ]
    ours_s, peer_s = map(min, zip(*rounds, strict=True))
    return [
        Row(
            work="whole process: allocate cases/70bus.yaml",
            peer="importing scipy.sparse.linalg, rich.table, click, yaml",
            ours_s=ours_s,
            peer_s=peer_s,
            target=f"within {TARGET:g} times",
            met=ours_s <= TARGET * peer_s,
        )
    ]
