"""The whole default `allocate`, reading included, on large networks: time, memory and gap."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandapower as pp
import simbench

from benchmarks.harness import Row, best_time, require
from capalloc_cli.readers.case.loading import case_from_mapping, load_case
from capalloc_cli.reports.case_file import case_to_yaml
from tests.support.feeders import radial_feeder
from tests.support.networks import pandapower_network

SIZES = (1_000, 10_000, 100_000)
SIMBENCH = "1-MVLV-urban-all-0-sw"
PEER_FLOWS = 50
MAX_GROWTH = 15
MAX_MEGABYTES = 1000
MAX_GAP = 0.005

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
)


@dataclass(frozen=True)
class Run:
    seconds: float
    megabytes: float
    result: dict[str, Any]

    @property
    def gap(self) -> float:
        return self.result["bound"]["gap"]


def rows() -> list[Row]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.yaml"
        for shape in ("deep", "bushy"):
            runs = {}
            for size in SIZES:
                case = case_from_mapping(radial_feeder(size, shape))
                path.write_text(case_to_yaml(case), encoding="utf-8")
                runs[size] = _allocate(path)
                if size == 10_000:
                    net = pandapower_network(case.study.network)
                    found.append(_against_pandapower(f"10,000 buses, {shape}", runs[size], net))
            found += [_growth(shape, runs, small, large) for small, large in pairwise(SIZES)]

        net, saved = simbench.get_simbench_net(SIMBENCH), Path(folder) / "simbench.json"
        pp.to_json(net, str(saved))
        found.append(_against_pandapower("SimBench, from pandapower JSON", _allocate(saved), net))
        path.write_text(case_to_yaml(load_case(saved)), encoding="utf-8")
        found.append(_against_pandapower("SimBench, converted to YAML", _allocate(path), net))
    return found


def _allocate(path: Path) -> Run:
    command = [
        sys.executable,
        "-m",
        "capalloc_cli",
        "allocate",
        str(path),
        "--format",
        "json",
        "-q",
    ]
    runs = []
    for _ in range(2):
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, *command], capture_output=True, text=True, check=True
        )
        seconds = time.perf_counter() - start
        peak = int(done.stderr.split()[-1]) / (1 if sys.platform == "darwin" else 1e-3) / 1e6
        runs.append(Run(seconds, peak, json.loads(done.stdout)))
    return min(runs, key=lambda run: run.seconds)


def _against_pandapower(name: str, run: Run, net: Any) -> Row:
    pp.runpp(net)
    loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    ours_kw = run.result["base"]["levels"][0]["loss_kw"]
    require(abs(loss_kw / ours_kw - 1) < 1e-4, f"base losses of {name}")
    flow_s = min(best_time(partial(pp.runpp, net, init=start), 5) for start in ("auto", "dc"))
    met = (
        run.seconds <= PEER_FLOWS * flow_s and run.megabytes < MAX_MEGABYTES and run.gap <= MAX_GAP
    )
    note = f"as long as {run.seconds / flow_s:.0f} flows; {run.megabytes:.0f} MB; gap {run.gap:.3%}"
    target = "no slower, 1 GB, gap 0.5%"
    return Row(
        f"allocate, {name}",
        f"{PEER_FLOWS} pandapower flows",
        run.seconds,
        PEER_FLOWS * flow_s,
        target,
        met,
        note,
    )


def _growth(shape: str, runs: dict[int, Run], small: int, large: int) -> Row:
    before, after = runs[small], runs[large]
    memory = after.megabytes / before.megabytes
    met = max(after.seconds / before.seconds, memory) <= MAX_GROWTH
    note = f"{after.megabytes:.0f} MB, {memory:.1f} times as much; gap {after.gap:.3%}"
    return Row(
        f"allocate, {large:,} buses, {shape}",
        f"itself on {small:,}",
        after.seconds,
        before.seconds,
        f"within {MAX_GROWTH} times",
        met,
        note,
    )
