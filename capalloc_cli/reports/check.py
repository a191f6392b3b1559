"""What differs between a saved result and a new one."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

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
