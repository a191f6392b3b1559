"""The paper's figures beside ours, from real runs.

`python -m benchmarks.reproduce` fails if docs/theory/paper.md says otherwise; `--write` updates it.
"""

import difflib
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import yaml

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.paper.genetic import run_genetic
from capalloc_cli.methods.paper.opf import FREE, Opf, Switches
from capalloc_cli.methods.paper.screening import screen
from capalloc_cli.methods.paper.sigmoid import run_sigmoid
from capalloc_cli.model.evaluation import LevelState
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Study
from capalloc_cli.readers.case.loading import case_from_mapping, load_case

ROOT = Path(__file__).parents[1]
DOCUMENT = ROOT / "docs" / "theory" / "paper.md"

# Where it is in the paper, what it is, the paper's value, ours, and the note that explains.
Figure = tuple[str, str, str, str, str]

TABLE_1 = {
    "light": ("255.7", "15,342.00"),
    "medium": ("1,083.6", "439,508.00"),
    "heavy": ("8,604.8", "516,288.00"),
}
TABLE_3 = {
    "light": ("none", "255.7", "15,342.00", "1"),
    "medium": ("6 7 8", "1,074.0", "437,414.40", "1"),
    "heavy": ("7 8", "8,565.7", "515,142.00", "4"),
}
TABLE_5 = "10 11 12 13 16 17 18 21 22 48 49 61 62 64 65 68 69"
TABLE_6 = Plan(
    (*(Bank(bus, 200) for bus in ("12", "17", "18", "21")), Bank("61", 200, 2), Bank("64", 200))
)
TABLE_7 = {50: "12,895.36", 100: "12,672.38", 150: "12,401.92", 200: "12,401.92", 300: "12,401.92"}


def fourteen_bus() -> Iterator[Figure]:
    study = load_case(ROOT / "cases" / "14bus.yaml").study
    _, medium, heavy = map(study.level_alone, study.levels)
    for level in Evaluator(study).evaluate(Plan()).levels:
        loss_kw, cost = TABLE_1[level.name]
        yield "Table 1", f"base losses, {level.name}, kW", loss_kw, f"{level.loss_kw:,.3f}", "1"
        yield "Table 1", f"base cost, {level.name}, $", cost, f"{level.loss_cost:,.2f}", "1"
    as_printed = study.level_alone(replace(study.levels[2], scale=2.45))
    yield "6.1", "base losses at 2.45 pu of load, kW", "8,604.8", _loss(as_printed), "2"

    candidates = screen(study).candidates
    yield "Table 2", "candidates", "6 7 8", " ".join(each.bus for each in candidates), ""
    ratios = " : ".join(f"{each.index / candidates[0].index:.2f}" for each in candidates)
    yield "Table 2", "S, relative to the first", "1.00 : 0.63 : 0.42", ratios, "3"

    run = run_sigmoid(study)
    for level in run.levels:
        buses, loss_kw, cost, note = TABLE_3[level.name]
        ours = _buses(level.plan)
        yield "Table 3", f"banks, {level.name}", buses, ours, "" if ours == buses else note
        yield "Table 3", f"losses, {level.name}, kW", loss_kw, f"{level.loss_kw:,.3f}", note
        yield "Table 3", f"total cost, {level.name}, $", cost, f"{level.total_cost:,.2f}", note
    printed = Plan((Bank("7", 150), Bank("8", 150)))
    yield "Table 3", "losses with 7 8, heavy, kW", "8,565.7", _loss(heavy, printed), "1"
    for alone, plan, limit in ((medium, run.plan, "0.95"), (heavy, printed, "0.90")):
        name, lowest = alone.levels[0].name, f"{_state(alone, plan).vmin_pu:.3f}"
        yield "6.1", f"lowest voltage of its plan, {name}, pu", f"{limit} or more", lowest, "5"
    yield "6.1", "GA, medium", "6 7 8", _buses(run_genetic(medium).plan), ""
    for name, method in (("heuristic", run_sigmoid), ("GA", run_genetic)):
        plan = method(medium, screen=False).plan
        yield "6.1", f"{name}, medium, every bus", "the same for both", _buses(plan), "6"


def seventy_bus_data() -> Iterator[Figure]:
    path = ROOT / "cases" / "70bus.yaml"
    study, case = load_case(path).study, yaml.safe_load(path.read_text(encoding="utf-8"))

    def varied(**network: object) -> Study:
        return case_from_mapping(case | {"network": case["network"] | network}).study

    closed = [line | {"closed": True} for line in case["network"]["lines"]]
    active_only = [load | {"q_kvar": 0} for load in case["network"]["loads"]]
    yield "6.2", "base losses at 7.3 kV, kW", "71.5", _loss(study), "7"
    yield "6.2", "base cost, $", "29,000.40", f"{_state(study).loss_cost:,.2f}", "1"
    yield "6.2", "base losses at 12.66 kV, kW", "71.5", _loss(varied(base_kv=12.66)), "7"
    yield "6.2", "base losses at 7.3 kV, ties closed, kW", "71.5", _loss(varied(lines=closed)), "7"
    yield "Table 6", "losses with its plan, kW", "16.77", _loss(study, TABLE_6), "8"
    yield (
        "Table A.2",
        "reactive load, kvar",
        "",
        f"{1000 * study.network.load_pu.imag.sum():.0f}",
        "8",
    )
    yield "", "losses with no reactive load, kW", "", _loss(varied(loads=active_only)), "8"
    yield "", "losses with free banks of any size, kW", "", f"{_least_loss_kw(study):.3f}", "8"


def seventy_bus_methods() -> Iterator[Figure]:
    study = load_case(ROOT / "cases" / "70bus.yaml").study
    candidates = screen(study).candidates
    buses = " ".join(sorted((each.bus for each in candidates), key=int))
    yield "Table 5", "candidates", TABLE_5, buses, "9"
    listed = [each.bus in TABLE_5.split() for each in candidates if each.reason == "index"]
    yield "Table 5", "of the highest in S, listed there", "", f"{sum(listed)} of {len(listed)}", "9"
    run = run_sigmoid(study)
    yield "Table 6", "heuristic, banks", _buses(TABLE_6), _buses(run.plan), "8"
    yield "Table 6", "heuristic, losses, kW", "16.77", f"{run.levels[0].loss_kw:.3f}", "8"
    yield "Table 6", "heuristic, total cost, $", "12,401.92", _cost(study, run.plan), "8"
    yield "6.2", "heuristic, OPF solves", "15", str(run.opf_count), "10"
    for population, cost in TABLE_7.items():
        plan = run_genetic(study, population=population).plan
        yield "Table 7", f"GA of {population}, total cost, $", cost, _cost(study, plan), "8"
    for name, method, cost in (
        ("GA", run_genetic, "17,238.41"),
        ("heuristic", run_sigmoid, "15,355.92"),
    ):
        plan = method(study, screen=False).plan
        yield "Table 8", f"{name}, every bus, total cost, $", cost, _cost(study, plan), "6, 8"
    best = find_best_plan(study).plan
    yield "", "`--method best`, banks", "", _buses(best), ""
    yield "", "`--method best`, total cost, $", "", _cost(study, best), ""


def _state(study: Study, plan: Plan | None = None) -> LevelState:
    return Evaluator(study).evaluate(plan or Plan()).levels[0]


def _loss(study: Study, plan: Plan | None = None) -> str:
    return f"{_state(study, plan).loss_kw:,.3f}"


def _cost(study: Study, plan: Plan) -> str:
    return f"{Evaluator(study).evaluate(plan).total_cost:,.2f}"


def _buses(plan: Plan) -> str:
    banks = sorted(plan.banks, key=lambda bank: int(bank.bus))
    return " ".join(bank.bus + f"x{bank.count}" * (bank.count > 1) for bank in banks) or "none"


def _least_loss_kw(study: Study) -> float:
    buses = study.banks.candidates
    switches = Switches(
        np.full(len(buses), 1000.0), np.zeros(len(buses)), np.tile(FREE, (len(buses), 1))
    )
    solution = Opf(Evaluator(study), buses).solve(switches)
    if solution.solver.status != "optimal":
        raise SystemExit(f"the OPF with free banks ended {solution.solver.status}")
    return solution.loss_kw


def tables() -> dict[str, str]:
    figures = {"14bus": [*fourteen_bus()], "70bus": [*seventy_bus_data(), *seventy_bus_methods()]}
    head = [("in the paper", "figure", "paper", "capalloc", "note"), ("---",) * 5]
    return {
        name: "".join(f"| {' | '.join(row)} |\n" for row in head + rows)
        for name, rows in figures.items()
    }


def with_tables(document: str, new_tables: dict[str, str]) -> str:
    for name, table in new_tables.items():
        pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
        document, count = re.subn(pattern, rf"\g<1>{table}\g<2>", document, flags=re.DOTALL)
        if count != 1:
            raise SystemExit(f"the page must mark the place of the {name} table once")
    return document


@click.command()
@click.option("--write", is_flag=True, help="Put the new figures in the page.")
@click.option("--page", type=click.Path(exists=True, path_type=Path), default=DOCUMENT)
def main(write: bool, page: Path) -> None:
    new_tables, old = tables(), page.read_text(encoding="utf-8")
    new = with_tables(old, new_tables)
    click.echo("\n".join(f"{name}\n{table}" for name, table in new_tables.items()))
    if write:
        page.write_text(new, encoding="utf-8")
    elif new != old:
        changes = difflib.unified_diff(
            old.splitlines(), new.splitlines(), page.name, "this run", n=0, lineterm=""
        )
        click.echo(
            "\n".join([*changes, "The figures moved. If that is meant, pass --write."]), err=True
        )
        sys.exit(1)
    else:
        click.echo(f"Every figure matches {page.name}.")


if __name__ == "__main__":
    main()
