"""`python -m benchmarks [NAME...]`: run benchmarks and print them as Markdown tables."""

import importlib
import os
import sys

from benchmarks.harness import Row

NAMES = ("proof", "evaluation", "opf", "genetic", "startup", "scale", "opendss", "batch")
NAMES += ("portfolio", "gaps")


def main(names: list[str]) -> None:
    if not set(names) <= set(NAMES):
        raise SystemExit(f"choose among: {', '.join(NAMES)}")
    # One thread on both sides. It must be set before numpy loads.
    os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"))
    timed = [name for name in names or NAMES if name != "gaps"]
    if timed:
        print("| work | ours | peer | its time | we are | target | met | note |")
        print("|---|---|---|---|---|---|---|---|")
    for name in timed:
        for row in importlib.import_module(f"benchmarks.{name}").rows():
            print(_line(row), flush=True)
    if "gaps" in (names or NAMES):
        print("", *importlib.import_module("benchmarks.gaps").table(), sep="\n")


def _line(row: Row) -> str:
    speed = row.peer_s / row.ours_s
    ratio = f"{speed:,.1f}× faster" if speed >= 1 else f"{1 / speed:.1f}× slower"
    cells = [row.work, _time(row.ours_s), row.peer, _time(row.peer_s), ratio, row.target]
    return f"| {' | '.join([*cells, 'yes' if row.met else '**no**', row.note])} |"


def _time(seconds: float) -> str:
    unit, factor = (
        ("s", 1) if seconds >= 0.9995 else ("ms", 1e3) if seconds >= 9.995e-4 else ("µs", 1e6)
    )
    return f"{seconds * factor:.3g} {unit}"


if __name__ == "__main__":
    main(sys.argv[1:])
