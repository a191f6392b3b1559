"""The Python API, which the commands use too. `capalloc_cli` exports it."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

from capalloc_cli import __version__
from capalloc_cli.methods.workflows.assessment import cautions
from capalloc_cli.methods.workflows.studies import evaluate_plan
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.result import AllocationMethod, Provenance, Result
from capalloc_cli.model.settings import DEFAULT_GAP
from capalloc_cli.model.study import Study
from capalloc_cli.readers.case import loading
from capalloc_cli.readers.plans import checked_plan, parse_plan, plan_to_text
from capalloc_cli.reports.cautions import result_warnings


@dataclass(frozen=True, eq=False)
class Case:
    """A case that was read and checked. `name`, `notes` and `input_hash` are public."""

    name: str
    notes: tuple[str, ...]  # what was understood and what was assumed
    input_hash: str
    study: Study = field(repr=False)
    options: Mapping[str, object] = field(repr=False)
    files: tuple[Path, ...] = field(repr=False)
    pandapower_content: bytes | None = field(repr=False)
    warnings: tuple[str, ...] = ()  # of the network; every result repeats them


def load_case(
    case: str | os.PathLike[str] | Mapping[str, Any],
    *,
    overrides: Sequence[str] = (),
    study: str | os.PathLike[str] | None = None,
    level: str | None = None,
    base_kv: float | None = None,
    columns: str | Sequence[str] | None = None,
    loads: str | os.PathLike[str] | None = None,
    base_mva: float | None = None,
    source: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Case:
    """Read a case file, a bare network file, or a mapping with a case file's keys.

    The keywords are the command line's options; `overrides` is `--set`. Raises InputError.
    """
    overrides = [overrides] if isinstance(overrides, str) else list(overrides)
    study = None if study is None else os.fspath(study)
    of_files: dict[str, Any] = {
        "base_kv": base_kv,
        "columns": columns if columns is None or isinstance(columns, str) else list(columns),
        "loads": None if loads is None else os.fspath(loads),
        "base_mva": base_mva,
        "source": source,
        "decimal": decimal,
        "sheet": sheet,
    }
    of_files = {key: value for key, value in of_files.items() if value is not None}
    if not isinstance(case, Mapping):
        loaded = loading.load_case(
            os.fspath(case), overrides=overrides, study=study, level=level, **of_files
        )
    elif of_files:
        message = "this keyword is for files; in a mapping, write it under `network`"
        raise InputError(*(Problem("load_case", key, message) for key in of_files))
    else:
        loaded = loading.case_from_mapping(case, overrides=overrides, study=study, level=level)
    return Case(
        name=loaded.study.name,
        notes=loaded.notes,
        input_hash=loaded.input_hash,
        study=loaded.study,
        options={"set": overrides, "level": level, **of_files}
        | ({"study": study} if study else {}),
        files=loaded.files,
        warnings=loaded.warnings,
        pandapower_content=loaded.network_content
        if loaded.network_format == "pandapower"
        else None,
    )


def allocate(
    case: Case,
    *,
    method: AllocationMethod = "auto",
    gap: float = DEFAULT_GAP,
    time_limit_s: float | None = None,
    screen: bool = True,
    progress: Progress = no_progress,
) -> Result:
    """Find the cheapest plan. With none within the limits, the result's `feasible` is False.

    Raises NoSolutionError if the network's power flow has no solution.
    """
    from capalloc_cli.methods.workflows import allocation
    from capalloc_cli.methods.workflows.frontier import with_few_sites

    settings: dict[str, Any] = {
        "method": method,
        "gap": gap,
        "time_limit_s": time_limit_s,
        "screen": screen,
    }
    rules = {
        "method": (method in get_args(AllocationMethod), '"auto", "sigmoid" or "best"'),
        "gap": (0 <= gap < 1, "a fraction below 1, such as 0.001"),
        "time_limit_s": (time_limit_s is None or 0 < time_limit_s < math.inf, "a positive number"),
    }
    problems = [
        Problem("allocate", key, f"{settings[key]!r} is not {wanted}")
        for key, (holds, wanted) in rules.items()
        if not holds
    ]
    if problems:
        raise InputError(*problems)
    result = allocation.allocate(case.study, progress=progress, **settings)
    return recorded(with_few_sites(result), case, **settings)


def evaluate(case: Case, plan: Plan | str) -> Result:
    """Evaluate a plan, given as a Plan or as text like "12:200,61:200x2".

    Raises InputError for a bus, level or size that the case lacks, and NoSolutionError.
    """
    plan = parse_plan(plan) if isinstance(plan, str) else checked_plan(plan)
    return recorded(evaluate_plan(case.study, plan), case, plan=plan_to_text(plan))


def recorded(result: Result, case: Case, **settings: Any) -> Result:
    """The result with its provenance, the case's notes and the warnings on its figures."""
    options = {**case.options, **settings}
    if not result.plan.is_fixed:
        from capalloc_cli.methods.checks.control_design import with_controls

        result = with_controls(result)
    doubts = cautions(result)
    warnings = *case.warnings, *result.warnings, *result_warnings(result)
    return replace(
        result,
        notes=(*case.notes, *result.notes),
        warnings=tuple(dict.fromkeys([*doubts, *warnings])),
        cautions=doubts,
        provenance=Provenance(__version__, case.input_hash, options, settings.get("seed")),
    )
