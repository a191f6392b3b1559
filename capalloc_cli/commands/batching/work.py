"""One study of a batch, in two steps: reading needs the files, solving does not."""

import io
import sys
from dataclasses import asdict
from typing import Any

from capalloc_cli import api
from capalloc_cli.commands.batching.rows import Row, Unchanged, error_row, make_row
from capalloc_cli.commands.batching.tasks import Task
from capalloc_cli.model.errors import CapallocError
from capalloc_cli.model.result import Result
from capalloc_cli.readers.plan_text import plan_to_text
from capalloc_cli.reports.result_json import result_to_dict
from capalloc_cli.reports.wording import lowest_voltage


def read(task: Task) -> api.Case | Row | Unchanged:
    """The case to solve, unless the study's outcome is known already."""
    if task.content is not None:  # standard input was read once, for all its studies
        sys.stdin = io.TextIOWrapper(io.BytesIO(task.content))
    try:
        case = api.load_case(task.case, **asdict(task.reading))
    except Exception as error:
        return _failure(task, error)
    key = task.key(case.name, case.input_hash)
    return Unchanged(key) if key in task.finished_keys else case


def solve(task: Task, case: api.Case) -> Row:
    try:
        result = api.allocate(case, **task.settings)
        fields = result_to_dict(result) if task.row_format == "json" else _figures(result)
        status = "ok" if result.feasible else "infeasible"
        return make_row(task, status, task.key(case.name, case.input_hash), fields)
    except Exception as error:
        return _failure(task, error)


def _failure(task: Task, error: Exception) -> Row:
    """Whatever goes wrong in one study, the others still run."""
    if isinstance(error, CapallocError):
        return error_row(task, str(error))
    return error_row(task, f"internal error: {error!r}")


def _figures(result: Result) -> dict[str, Any]:
    lowest = lowest_voltage(result.final)
    return {
        "method": result.method,
        "feasible": result.feasible,
        "total_cost": result.evaluation.total_cost,
        "loss_cost": result.evaluation.loss_cost,
        "bank_cost": result.evaluation.bank_cost,
        "base_cost": result.base.total_cost,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "profile_total_cost": result.final.total_cost if result.profile else None,
        "net_present_value": result.economics.net_present_value,
        "payback_years": result.economics.payback_years,
        "bank_count": result.plan.bank_count,
        "total_kvar": result.plan.total_kvar,
        "plan": plan_to_text(result.plan),
        "vmin_pu": lowest.vmin_pu,
        "vmin_bus": lowest.vmin_bus,
        "notes": " | ".join(result.notes),
        "warnings": " | ".join(result.warnings),
        "currency": result.study.costs.currency,
        "controlled_total_cost": result.controls and result.controls.total_cost,
        "controlled_feasible": result.controls and result.controls.feasible,
    }
