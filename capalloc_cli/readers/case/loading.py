"""Loading a case from a file, standard input or a mapping, with `--study` and `--set` over it."""

import gc
import hashlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.network import Circuit
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.study import assumed_notes, build_study, has_own_limits
from capalloc_cli.readers.case.references import (
    CASE,
    NO_NETWORK,
    NOT_FOR_CIRCUITS,
    OPENDSS,
    Resolver,
    detect_format,
)
from capalloc_cli.readers.case.validation import validate
from capalloc_cli.readers.case.yaml_text import (
    MAX_DEPTH,
    find_lines,
    parse_yaml,
    without_pasting_marks,
)
from capalloc_cli.readers.findings import Findings, KeyPath, Origins, dotted, shown
from capalloc_cli.readers.rows import ROW_TYPES
from capalloc_cli.readers.schema import DEFAULT_SIZE, FORMAT, MAX_ROWS, CaseFile, LevelSection
from capalloc_cli.readers.text import OpenFile, decode_text, read_bytes, read_stream

# What an index refers to where the case leaves the list out.
_DEFAULT_LISTS: dict[KeyPath, list[Any]] = {
    ("levels",): [{"name": "medium"}],
    ("banks", "sizes"): [DEFAULT_SIZE],
}

_MERGED_SECTIONS = ("costs", "banks", "limits")
_RIVAL = {"levels": "profile", "profile": "levels"}  # a case has one or the other


@dataclass(frozen=True)
class Override:
    option: str  # as the user gave it
    keys: tuple[str, ...]
    value: Any

    @property
    def changes_a_row(self) -> bool:
        """Whether it must wait until the network's and the profile's files have been read."""
        in_list = len(self.keys) > 2 and _is_index(self.keys[2])
        return in_list and self.keys[0] in ("network", "profile")

    def apply(self, case: dict[str, Any], origins: Origins) -> None:
        """Containers on the way are copied: YAML aliases and callers may share them."""
        parent: Any = case
        path: KeyPath = ()
        for key, following in zip(self.keys, self.keys[1:], strict=False):
            slot = self._slot(parent, key, path)
            path = (*path, slot)
            child = parent[slot]
            if child is None:
                child = _DEFAULT_LISTS.get(path, [] if _is_index(following) else {})
                origins.options[path] = self.option
            if not isinstance(child, dict | list):
                raise self._error(f"{dotted(path)} is {shown(child)}, which has no keys inside")
            parent[slot] = child.copy()
            parent = parent[slot]
        slot = self._slot(parent, self.keys[-1], path)
        parent[slot] = self.value
        origins.options[(*path, slot)] = self.option

    def _slot(self, parent: Any, key: str, path: KeyPath) -> str | int:
        """The key or index in `parent`, made if need be. The next free index adds a row."""
        if isinstance(parent, dict):
            parent.setdefault(key, None)
            return key
        if _is_index(key) and int(key) <= len(parent):
            if int(key) == len(parent):
                parent.append(None)
            return int(key)
        raise self._error(
            f"{dotted(path)} is a list of {len(parent)}, so it has no {shown(key)}; "
            f"give an index counted from 0, as in {dotted(path)}.0"
        )

    def _error(self, message: str) -> InputError:
        return InputError(Problem(self.option, "", message))


def parse_override(text: str) -> Override:
    option = f"--set {text}"
    key, equals, value = text.partition("=")
    keys = tuple(key.strip().replace("[", ".").replace("]", "").split("."))
    if not equals or not all(keys) or len(keys) > MAX_DEPTH:
        raise InputError(Problem(option, "", "write KEY=VALUE, as in banks.max_per_bus=1"))
    problems: list[Problem] = []
    parsed = parse_yaml(value, option, problems)
    if problems:
        raise InputError(*problems)
    return Override(option, keys, parsed)


def _is_index(key: str) -> bool:
    return key.isascii() and key.isdigit() and len(key) < 10


def study_overrides(path: str | Path | None) -> list[Override]:
    """The keys of a study file, but its name: each result is named after its own network."""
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


_STANDARD_INPUT = "standard input"


@dataclass(frozen=True, eq=False)
class LoadedCase:
    study: Study
    notes: tuple[str, ...]  # what was understood and what was assumed
    case: CaseFile  # validated, overridden and self-contained; with all its levels
    level: str | None = None  # the one level that `study` was narrowed to
    network_format: str = "case"
    network_content: bytes | None = None  # of an imported network file
    files: tuple[Path, ...] = ()  # every file that was read
    warnings: tuple[str, ...] = ()
    circuit_digest: str = ""  # of an OpenDSS circuit, for which `case` holds a placeholder

    @cached_property
    def input_hash(self) -> str:
        """SHA-256 of the data as understood: names of files, layout and comments do not count."""
        case = self.case
        if case.levels is None and case.profile is None:
            case = case.model_copy(update={"levels": [LevelSection()]})
        ignored: dict[str, Any] = {"name": True}
        if self.study.banks.control is None:
            ignored["profile"] = {"step_hours"}  # it matters only to controllers
        content = case.model_dump_json(exclude=ignored, exclude_none=True)
        content += self.circuit_digest
        return hashlib.sha256(f"{content}\n{self.level or ''}".encode()).hexdigest()

    def portable(self) -> dict[str, Any]:
        """Plain data that refers to no file, for `case_from_mapping` to rebuild anywhere."""
        if self.circuit_digest:
            message = (
                "a case file holds a balanced network, and would lose this circuit's phases and "
                "controls; refer to the circuit from a case, with `network: {file: Master.dss}`"
            )
            raise InputError(Problem(self.study.name, "", message))
        return self.case.model_dump(exclude_none=True) | {"name": self.study.name}


def load_case(
    path: str | Path,
    *,
    overrides: Sequence[str] = (),
    study: str | Path | None = None,
    level: str | None = None,
    loads: str | Path | None = None,
    source: str | None = None,
    **keys: Any,
) -> LoadedCase:
    """Read a case or a bare network file; "-" is standard input. Raises InputError.

    `keys` are the other options for bare networks, which set the network's keys of those names.
    """
    file = _open(path)
    keys["loads"] = None if loads is None else _open(loads)
    changes = study_overrides(study)
    changes += [
        Override("--" + key.replace("_", "-"), ("network", key), value)
        for key, value in keys.items()
        if value is not None
    ]
    if source is not None:
        sources = [{"bus": bus} for bus in source.split(",")]
        changes.append(Override("--source", ("network", "sources"), sources))
    changes += map(parse_override, overrides)
    files = [Path(given) for given in (path, loads, study) if given and str(given) != "-"]
    resolver = Resolver(Path(path).parent, Origins(file.name), Findings(files=files))
    with _garbage_collection_paused():
        if detect_format(file) is CASE:
            text = without_pasting_marks(decode_text(file.content, file.name))
            mapping = parse_yaml(text, file.name, resolver.findings.problems)
            resolver.origins.find_lines = partial(find_lines, text)
        else:
            mapping = {"network": {"file": file}}
        return _load(mapping, changes, level, Path(file.name).stem, resolver)


def case_from_mapping(
    mapping: Mapping[str, Any],
    *,
    overrides: Sequence[str] = (),
    study: str | Path | None = None,
    level: str | None = None,
    name: str = "case",
    folder: str | Path | None = None,
) -> LoadedCase:
    """A case from the data of a case file, whose paths start at `folder`. Raises InputError."""
    resolver = Resolver(Path(folder or ""), Origins(name), Findings())
    with _garbage_collection_paused():
        changes = [*study_overrides(study), *map(parse_override, overrides)]
        return _load(mapping, changes, level, name, resolver)


def _open(path: str | Path) -> OpenFile:
    if str(path) != "-":
        return OpenFile(read_bytes(Path(path)), str(path))
    if sys.stdin is None:
        raise InputError(Problem(_STANDARD_INPUT, "", "is closed; pipe a case in or name a file"))
    return OpenFile(read_stream(sys.stdin.buffer, _STANDARD_INPUT), _STANDARD_INPUT)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Rows hold no cycles, and the collector would go through all of them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _load(
    mapping: Any, changes: list[Override], level: str | None, name: str, resolver: Resolver
) -> LoadedCase:
    findings, origins = resolver.findings, resolver.origins
    mapping, waiting = _overridden(_top_level(mapping, origins), changes, origins)
    case = _validated(mapping, waiting, resolver)
    if case is None:
        raise origins.error(findings)
    file, found = resolver.network_file, resolver.network_format
    by_default = case.limits.enforce_network is None
    if by_default:
        limits = case.limits.model_copy(update={"enforce_network": found is CASE})
        case = case.model_copy(update={"limits": limits})
    if file and found is OPENDSS:
        from capalloc_cli.readers.opendss.study import build_circuit_study

        study = build_circuit_study(file, resolver.shapes, case, findings)
    else:
        study = build_study(case, case.name or name.strip()[:200] or "case", findings)
    if study is None or findings.failed:
        raise origins.error(findings)
    notes = [*dict.fromkeys(findings.notes), *assumed_notes(case, study)]
    if found.read and by_default and has_own_limits(study.balanced):
        notes.append(
            "The network file's own limits are reported against; "
            "--set limits.enforce_network=true enforces them."
        )
    return LoadedCase(
        study if level is None else _level_alone(study, level),
        tuple(notes),
        case,
        level,
        found.name,
        file.content if file and found.read else None,
        tuple(findings.files),
        tuple(findings.warnings),
        _circuit_digest(study) if found is OPENDSS else "",
    )


def _circuit_digest(study: Study) -> str:
    """SHA-256 of a circuit's commands, and of the steps of its shapes that the study follows."""
    circuit = study.network
    assert isinstance(circuit, Circuit)
    understood = [command.text for command in circuit.commands]
    if circuit.shapes:
        understood += [f"{level.shape_step} {level.hours}" for level in study.levels]
        understood.append(f"{circuit.shapes.mode} {circuit.shapes.step_count}")
    return hashlib.sha256("\n".join(understood).encode()).hexdigest()


def _top_level(mapping: Any, origins: Origins) -> dict[str, Any]:
    if not isinstance(mapping, Mapping):
        found = "nothing" if mapping is None else shown(mapping)
        message = f"expected a case, with a `network:` key, but found {found}"
        raise InputError(Problem(origins.file, "", message))
    version = str(mapping.get("format"))
    if version.isdecimal() and float(version) > FORMAT:
        message = f"{version} is newer than this capalloc reads ({FORMAT}); upgrade capalloc"
        raise InputError(Problem(origins.file, "format", message))
    return _in_full(mapping)


def _in_full(mapping: Mapping[str, Any]) -> dict[str, Any]:
    """The case with short forms in full. A section left empty takes its defaults."""
    case = {k: v for k, v in mapping.items() if v is not None or k not in CaseFile.model_fields}
    for key in ("network", "profile"):
        if isinstance(case.get(key), str | Path):
            case[key] = {"file": case[key]}
    if isinstance(case.get("profile"), list):
        case["profile"] = {"rows": case["profile"]}
    return case


def _overridden(
    mapping: dict[str, Any], changes: list[Override], origins: Origins
) -> tuple[dict[str, Any], list[Override]]:
    """The changed case, and the changes that must wait until its files have been read."""
    waiting: list[Override] = []
    for change in changes:
        if change.changes_a_row:
            waiting.append(change)
        else:
            waiting = [w for w in waiting if w.keys[: len(change.keys)] != change.keys]
            change.apply(mapping, origins)
            mapping = _in_full(mapping)
    return mapping, waiting


def _validated(
    mapping: dict[str, Any], waiting: list[Override], resolver: Resolver
) -> CaseFile | None:
    findings, origins = resolver.findings, resolver.origins
    has_network = isinstance(mapping.get("network"), dict)
    resolver.resolve(mapping)
    if has_network and (mapping["network"] is None or _too_long(mapping["network"], findings)):
        validate(mapping | {"network": NO_NETWORK}, findings)
        return None
    for change in waiting:
        if resolver.network_format is OPENDSS and change.keys[0] == "network":
            origins.options[change.keys] = change.option
            findings.add(change.keys, NOT_FOR_CIRCUITS)
        elif mapping.get(change.keys[0], {}) is not None:
            change.apply(mapping, origins)
    return validate(mapping, findings)


def _too_long(network: dict[str, Any], findings: Findings) -> bool:
    count = sum(len(network[kind]) for kind in ROW_TYPES if isinstance(network.get(kind), list))
    if count > MAX_ROWS:
        findings.add(("network",), f"{count:,} rows are more than the limit of {MAX_ROWS:,}")
    return count > MAX_ROWS


def _level_alone(study: Study, name: str) -> Study:
    for level in study.levels:
        if level.name == name:
            return study.level_alone(level)
    names = listed([level.name for level in study.levels])
    raise InputError(Problem("--level", "", f"no level is called {shown(name)}; choose {names}"))
