"""`--study FILE`: a case with no network, laid over another key by key."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.case.overrides import Override
from capalloc_cli.readers.case.yaml_text import find_lines, parse_yaml, without_pasting_marks
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.text import decode_text, read_bytes

_MERGED_SECTIONS = ("costs", "banks", "limits")
_RIVAL = {"levels": "profile", "profile": "levels"}  # a case has one or the other


def study_overrides(path: str | Path | None) -> list[Override]:
    """Its name is left out: each result is named after its own network."""
    if path is None:
        return []
    name, problems = str(path), list[Problem]()
    text = without_pasting_marks(decode_text(read_bytes(Path(path)), name))
    study = parse_yaml(text, name, problems)
    if not isinstance(study, dict):
        found = "nothing" if study is None else shown(study)
        message = f"expected keys such as `costs:` and `banks:`, but found {found}"
        problems.append(Problem(name, "", message + "; `capalloc example utility` prints a study"))
    elif "network" in study:
        message = "a study holds no network; remove this key, or give this file as the case"
        problems.append(Problem(name, "network", message))
    if problems:
        raise InputError(*problems)
    entries = list(_entries(study, Path(path).parent))
    lines = find_lines(text, {keys for keys, _ in entries})
    return [
        Override(f"{name}, line {lines[keys]}" if keys in lines else name, keys, value)
        for keys, value in entries
    ]


def _entries(study: dict[Any, Any], folder: Path) -> Iterator[tuple[tuple[str, ...], Any]]:
    for section, value in study.items():
        if section in _RIVAL and value is not None and study.get(_RIVAL[section]) is None:
            yield (_RIVAL[section],), None
        if section in _MERGED_SECTIONS and isinstance(value, dict):
            yield from (((section, str(key)), inner) for key, inner in value.items())
        elif section == "profile" and value is not None:
            yield (section,), _beside(folder, value)
        elif section != "name" and value is not None:
            yield (str(section),), value


def _beside(folder: Path, profile: Any) -> Any:
    """A profile's file is found from the study's folder, not from the network's."""
    if isinstance(profile, str):
        profile = {"file": profile}
    if isinstance(profile, dict) and isinstance(profile.get("file"), str):
        return profile | {"file": str(folder.absolute() / profile["file"].replace("\\", "/"))}
    return profile
