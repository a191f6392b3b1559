"""A batch of 200 feeders on two jobs against one."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import Row, best_time, require
from capalloc_cli.readers.case.loading import case_from_mapping
from capalloc_cli.reports.case_file import case_to_yaml
from tests.support.feeders import radial_feeder

FEEDERS = 200
FEWEST_BUSES = 50
REPEATS = 2
TARGET = 1.7


def _write_feeders(folder: Path) -> list[Path]:
    paths = [folder / f"feeder{seed}.yaml" for seed in range(FEEDERS)]
    for seed, path in enumerate(paths):
        feeder = radial_feeder(FEWEST_BUSES + seed, ("deep", "bushy")[seed % 2], seed)
        path.write_text(case_to_yaml(case_from_mapping(feeder)), encoding="utf-8")
    return paths


def rows() -> list[Row]:
    outputs = set()

    def run(paths: list[Path], jobs: int) -> None:
        command = [sys.executable, "-m", "capalloc_cli", "batch", *paths, f"--jobs={jobs}"]
        outputs.add(subprocess.run(command, capture_output=True, check=True).stdout)

    with tempfile.TemporaryDirectory() as folder:
        paths = _write_feeders(Path(folder))
        one_s, two_s = (best_time(partial(run, paths, jobs), REPEATS) for jobs in (1, 2))
    require(len(outputs) == 1, "the rows depend on --jobs")
    return [
        Row(
            work=f"batch of {FEEDERS} feeders, --jobs 2",
            peer="the same with --jobs 1",
            ours_s=two_s,
            peer_s=one_s,
            target=f"{TARGET:g} times faster",
            met=one_s >= TARGET * two_s,
            note=f"{FEWEST_BUSES} to {FEWEST_BUSES + FEEDERS - 1} buses each; identical rows",
        )
    ]
