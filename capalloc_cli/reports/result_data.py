"""A result as JSON and as CSV, and how it differs from a saved one.

The keys are a promise: add to them, never rename them.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from capalloc_cli.model.evaluation import Evaluation, LevelState, Violation
from capalloc_cli.model.result import (
    RESULT_FORMAT,
    FullProfile,
    MethodRun,
    Result,
    Screening,
    SigmoidLevel,
)
from capalloc_cli.model.study import Level, Study
from capalloc_cli.reports.blocks import csv_table
from capalloc_cli.reports.controls import control_keys, controls_keys
from capalloc_cli.reports.frontier import frontier_csv_rows, frontier_keys
from capalloc_cli.reports.resonance import resonance_keys
from capalloc_cli.reports.wording import METHOD_NAMES, proof_words, whole
from capalloc_cli.reports.work_order import bank_rows, change_rows, existing_bank_rows

Document = dict[str, Any]

# The attributes of a level's state that both JSON and CSV give.
_LEVEL_FIGURES = (
    "loss_kw",
    "loss_cost",
    "vmin_pu",
    "vmin_bus",
    "vmax_pu",
    "vmax_bus",
    "source_kw",
    "source_kvar",
    "load_kw",
    "power_factor",
)
_LEVEL_COLUMNS = ("name", "scale", "hours", *_LEVEL_FIGURES)
_PLAN_COLUMNS = ("bus", "kvar", "count", "switched", "on_levels")
_RUN_COLUMNS = (
    "method",
    "population",
    "feasible",
    "total_cost",
    "total_kvar",
    "seconds",
    "power_flows",
    "opf_solves",
)
# For each command: the list in the JSON result that gives the CSV rows, and the columns.
_TABLES = {
    "basecase": ("levels", _LEVEL_COLUMNS),
    "evaluate": ("levels", _LEVEL_COLUMNS),
    "screen": ("candidates", ("bus", "index", "reason")),
    "allocate": ("plan", _PLAN_COLUMNS),
    "ga": ("plan", _PLAN_COLUMNS),
    "compare": ("runs", _RUN_COLUMNS),
}


def result_to_json(result: Result) -> str:
    return json.dumps(result_to_dict(result), indent=2, allow_nan=False) + "\n"


def result_to_csv(result: Result) -> str:
    if result.frontier:
        by_sites = list(frontier_csv_rows(result.frontier))
        return csv_table(list(by_sites[0]), by_sites)
    key, columns = _TABLES[result.command]
    document = result_to_dict(result)
    rows: list[Document] = document[key]
    if key == "plan" and any("connection" in row for row in rows):
        columns = (*columns, "connection")
    if key == "plan" and document["changes"]:
        columns = (*columns, "action", "name", "to_bus")
        existing = [{"count": 1, **row} for row in document["changes"]]
        rows = [*existing, *({**row, "action": "install"} for row in rows)]
    return csv_table(columns, rows)


def result_to_dict(result: Result) -> Document:
    """What `--format json` prints, as plain lists, dictionaries, strings and numbers."""
    document: Document = _strict(
        {
            "format": RESULT_FORMAT,
            "command": result.command,
            "name": result.name,
            **(_screening(result.screening) if result.screening else _evaluated_plan(result)),
            "existing_banks": existing_bank_rows(result),
            "notes": result.notes,
            "warnings": result.warnings,
            "provenance": asdict(result.provenance),
        }
    )
    return document


def _screening(screening: Screening) -> Document:
    return {
        "candidates": [asdict(candidate) for candidate in screening.candidates],
        "level": screening.level,
        "allowed_count": screening.allowed_count,
    }


def _evaluated_plan(result: Result) -> Document:
    banks = bank_rows(result.study, result.plan)
    return {
        "method": result.method,
        "feasible": result.feasible,
        "currency": result.study.costs.currency,
        "plan": [row | control_keys(result, at) for at, row in enumerate(banks)],
        "changes": _changes(result),
        **_figures(result.study, result.evaluation),
        "voltage_reduction": _voltage_reduction(result),
        "base": _base(result.study, result.base),
        "bound": _bound(result),
        "proof": _proof(result),
        "violations": [_violation(result.study, violation) for violation in result.violations],
        "economics": asdict(result.economics),
        **({"saving": asdict(result.set_point_saving)} if result.set_point_saving else {}),
        "profile": _profile(result.study, result.profile) if result.profile else None,
        **controls_keys(result),
        **frontier_keys(result),
        **resonance_keys(result),
        "runs": [_run(result.study, run) for run in result.runs],
    }


def _changes(result: Result) -> list[Document]:
    plan = result.plan
    retuned = enumerate(plan.retunes, len(plan.banks))
    control = {change.name: control_keys(result, row) for row, change in retuned}
    return [row | control.get(str(row["name"]), {}) for row in change_rows(result.study, plan)]


def _figures(study: Study, evaluation: Evaluation) -> Document:
    pairs = zip(study.levels, evaluation.levels, strict=True)
    levels = [_level(study, level, state) for level, state in pairs]
    cost = {
        "losses": evaluation.loss_cost,
        "banks": evaluation.bank_cost,
        "total": evaluation.total_cost,
    } | dict(evaluation.operating_costs)
    supplied = {"energy": asdict(evaluation.energy), "peak_source_kva": evaluation.peak_source_kva}
    return {"levels": levels, "cost": cost, **supplied}


def _level(study: Study, level: Level, state: LevelState) -> Document:
    to_phase = study.grid.to_phase(state.vmin_bus, state.vmin_phase)
    return {
        "name": state.name,
        **{key: getattr(level, key) for key in ("scale", "generation_scale", "hours")},
        **{key: getattr(state, key) for key in _LEVEL_FIGURES},
        **({"vmin_phase": state.vmin_phase} if state.vmin_phase else {}),
        **({"vmin_to_phase": to_phase} if to_phase else {}),
    }


def _voltage_reduction(result: Result) -> Document | None:
    if (reduction := result.voltage_reduction) is None:
        return None
    levels = zip(result.study.levels, reduction.percent, strict=True)
    return {
        "levels": [{"name": level.name, "percent": percent} for level, percent in levels],
        "bought_mwh": reduction.bought_mwh,
    }


def _violation(study: Study, violation: Violation) -> Document:
    document = asdict(violation)
    if violation.phase is None:
        del document["phase"]
    return document | ({"to_phase": to} if (to := violation.to_phase(study.grid)) else {})


def _base(study: Study, base: Evaluation) -> Document:
    return {**_figures(study, base), "feasible": base.feasible}


def _profile(study: Study, profile: FullProfile) -> Document:
    return {
        "rows": profile.row_count,
        "feasible": profile.evaluation.feasible,
        **_figures(study, profile.evaluation),
        "base": _base(study, profile.base),
    }


def _bound(result: Result) -> Document | None:
    if result.lower_bound is None:
        return None
    scope = {"scope": "reduced levels"} if result.profile else {}
    shares = {"gap": result.gap, "share_of_saving": result.share_of_saving}
    return {"lower": result.lower_bound, **shares, **scope}


def _proof(result: Result) -> Document | None:
    if result.method is None:
        return None
    proof = result.proof
    reason = proof.reason if proof else f"the {METHOD_NAMES[result.method]} proves no bound"
    if not result.feasible:
        reason = reason or "no plan within the limits was found"
    return {
        "infeasible": bool(proof and proof.infeasible),
        "stopped": proof.stopped if proof else "done",
        "reason": reason if result.lower_bound is None else None,
        "summary": proof_words(result),
    }


def _run(study: Study, run: MethodRun) -> Document:
    document: Document = {
        "method": run.method,
        "feasible": run.feasible,
        "plan": bank_rows(study, run.evaluation.plan),
        "total_kvar": whole(run.evaluation.plan.total_kvar),
        "total_cost": run.evaluation.total_cost,
        "seconds": run.seconds,
        "power_flows": run.flow_count,
        "opf_solves": run.sigmoid.opf_count if run.sigmoid else 0,
    }
    if run.evaluation.plan.changes:
        document["changes"] = change_rows(study, run.evaluation.plan)
    if sigmoid := run.sigmoid:
        document["candidates"] = sigmoid.candidates
        document["adopted_level"] = sigmoid.adopted_level
        document["levels"] = [_sigmoid_level(study, level) for level in sigmoid.levels]
    if genetic := run.genetic:
        for key in ("candidates", "seed", "population", "generations", "evaluations"):
            document[key] = getattr(genetic, key)
    return document


def _sigmoid_level(study: Study, level: SigmoidLevel) -> Document:
    return {
        "name": level.name,
        "feasible": level.feasible,
        "plan": bank_rows(study, level.plan),
        "base_loss_kw": level.base_loss_kw,
        "loss_kw": level.loss_kw,
        "cost": {"losses": level.loss_cost, "banks": level.bank_cost, "total": level.total_cost},
        "steps": [asdict(step) for step in level.steps],
    }


def _strict(value: Any) -> Any:
    """Built-in types only, and null for the numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


# How the answer was reached and worded, which may change while the answer stays.
_IGNORED = re.compile(
    r"name|provenance|notes|warnings|proof\.(reason|summary)|.*\.(seconds|power_flows|opf_solves)"
)
# A saved result without these could pass without anything being compared.
_REQUIRED_KEYS = ("command", "plan", "cost", "levels", "candidates")
_ABSENT = object()


def differences(saved: Mapping[str, Any], new: Mapping[str, Any], tolerance: float) -> list[str]:
    """Keys that only the new result has are not differences: later releases may add keys."""
    if saved.get("command") != new["command"]:
        return [_line("command", saved.get("command", _ABSENT), new["command"])]
    missing = [key for key in _REQUIRED_KEYS if new.get(key) and saved.get(key) in (None, {})]
    if _version(saved) < _version(new):
        saved = _without_weaker_proof(saved, new, tolerance)
    return [
        *(f"{key}: absent from the saved result" for key in missing),
        *_compare("", saved, new, tolerance),
    ]


def _version(result: Mapping[str, Any]) -> tuple[float, ...]:
    """A result that names no version is held to every figure."""
    provenance = result.get("provenance")
    text = provenance.get("version") if isinstance(provenance, dict) else None
    return tuple(map(float, re.findall(r"[0-9]+", str(text)))) or (math.inf,)


def _without_weaker_proof(
    saved: Mapping[str, Any], new: Mapping[str, Any], tolerance: float
) -> Mapping[str, Any]:
    """A later version may prove more of the same plan, and stop for another reason."""
    before, now = saved.get("bound"), new.get("bound")
    if before is not None:
        lower = before.get("lower") if isinstance(before, dict) else None
        if not now or not isinstance(lower, int | float):
            return saved
        if not (lower <= now["lower"] or _same(lower, now["lower"], tolerance)):
            return saved
    kept = {key: value for key, value in saved.items() if key not in ("bound", "proof")}
    proof = saved.get("proof")
    if isinstance(proof, dict) and proof.get("infeasible"):
        kept["proof"] = {"infeasible": True}
    return kept


def changed_provenance(saved: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The likely causes of a difference."""
    return list(_compare("provenance", saved.get("provenance", {}), new["provenance"], 0.0))


def _compare(path: str, saved: object, new: object, tolerance: float) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(new, dict):
        for key, value in saved.items():
            inner = f"{path}.{key}" if path else key
            if not _IGNORED.fullmatch(inner):
                yield from _compare(inner, value, new.get(key, _ABSENT), tolerance)
    elif isinstance(saved, list) and isinstance(new, list):
        for index in range(max(len(saved), len(new))):
            before, now = (rows[index] if index < len(rows) else _ABSENT for rows in (saved, new))
            yield from _compare(f"{path}[{index}]", before, now, tolerance)
    elif not _same(saved, new, tolerance):
        yield _line(path, saved, new)


def _same(saved: object, new: object, tolerance: float) -> bool:
    if isinstance(new, float) and isinstance(saved, int | float) and abs(saved) < 1e300:
        return math.isclose(saved, new, rel_tol=tolerance, abs_tol=tolerance)
    return saved == new


def _line(path: str, saved: object, new: object) -> str:
    before, now = ("absent" if v is _ABSENT else f"{json.dumps(v):.120}" for v in (saved, new))
    return f"{path}: saved {before}, now {now}"
