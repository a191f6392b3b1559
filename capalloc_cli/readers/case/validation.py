"""Validating a case, with messages in the user's terms; and its JSON Schema, for editors."""

import copy
import json
import re
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from capalloc_cli.model.words import listed
from capalloc_cli.readers import schema
from capalloc_cli.readers.findings import MAX_PROBLEMS, Findings, KeyPath, closest, dotted, shown
from capalloc_cli.readers.rows import LARGEST, ROW_TYPES
from capalloc_cli.readers.schema import (
    PROFILE_FILE_KEYS,
    TABLE_KEYS,
    CaseFile,
    ProfileFile,
    ProfileRow,
    ProfileShapes,
    TableKeys,
)

_KEYS: dict[KeyPath, tuple[str, ...]] = {
    (): tuple(CaseFile.model_fields),
    ("network",): (*schema.NetworkSection.model_fields, *TABLE_KEYS),
    ("levels",): tuple(schema.LevelSection.model_fields),
    ("profile",): (*schema.ProfileSection.model_fields, *PROFILE_FILE_KEYS),
    ("profile", "rows"): tuple(schema.ProfileRow.__annotations__),
    ("costs",): tuple(schema.CostsSection.model_fields),
    ("banks",): tuple(schema.BanksSection.model_fields),
    ("banks", "sizes"): tuple(schema.SizeSection.model_fields),
    ("banks", "switched"): tuple(schema.SwitchedSection.model_fields),
    ("banks", "existing"): tuple(schema.ExistingSection.model_fields),
    ("limits",): tuple(schema.LimitsSection.model_fields),
    **{("network", kind): tuple(row.__annotations__) for kind, row in ROW_TYPES.items()},
}
_EXPECTED = {
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "a name or a number",
    "list": "a list, as in [a, b] or with a dash before each row",
    "dict": "keys and values, as in {key: value}",
    "model": "keys and values, as in {key: value}",
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_CURES = {
    ("network",): "a case needs a network: its rows, or `file:` and a network file",
    ("network", "sources"): "name the bus that feeds the network, as in sources: [{bus: 1}]",
    ("banks", "candidates"): "list the buses, or write null for all of them",
    ("banks", "switched"): "write {extra_cost: 300}, or null for fixed banks only",
}
_SHARES = ("discount_rate", "load_growth", "upkeep_share")
_BUS_KEYS = ("bus", "from", "to")

_PATH = {"type": "string", "description": "A path, relative to this file."}
_NULL = {"type": "null"}


def validate(mapping: dict[str, Any], findings: Findings) -> CaseFile | None:
    """The case. After errors, a stand-in without the bad values, good only for finding more."""
    try:
        return CaseFile.model_validate(mapping)
    except ValidationError as error:
        errors = error.errors(include_url=False)
    meant = {
        error["loc"]: _meant_key(error["loc"], mapping)
        for error in errors[: 2 * MAX_PROBLEMS]
        if error["type"] == "extra_forbidden"
    }
    misspelt = {(*path[:-1], key) for path, key in meant.items()}
    for count, details in enumerate(errors):
        path = details["loc"]
        if details["type"] == "missing" and path in misspelt:
            continue
        if path in meant:
            findings.add(path, _unknown_key_message(path, meant[path]))
        else:  # those past the limit are only counted
            findings.add(path, describe_error(details) if count < 2 * MAX_PROBLEMS else "")
    if len(errors) > MAX_PROBLEMS:
        return None
    return _stand_in(mapping, [e["loc"] for e in errors if e["loc"] not in misspelt], meant)


def _section(path: KeyPath) -> KeyPath:
    return tuple(key for key in path[:-1] if isinstance(key, str))


def _meant_key(path: KeyPath, mapping: Any) -> str | None:
    for key in path[:-1]:
        mapping = mapping[key]
    free_keys = [key for key in _KEYS.get(_section(path), ()) if key not in mapping]
    return closest(str(path[-1]), free_keys)


def _unknown_key_message(path: KeyPath, meant: str | None) -> str:
    key = str(path[-1])
    if re.search("[:=]", key):
        return f"unknown key {shown(key)}; write key: value, with a space after the colon"
    if key.isdigit():
        return f"stray {shown(key)}; write numbers with a decimal point and no comma"
    homes = [home for home, keys in _KEYS.items() if key in keys and len(home) < 2]
    if homes == [_section(path)] or (_section(path) in homes and key in PROFILE_FILE_KEYS):
        return f"{key} goes only with a file"
    if homes and not (meant and len(path) > 2):
        places = " or ".join(f"under {dotted(home)}" if home else "at the top" for home in homes)
        return f"unknown key here; {key} belongs {places}: check the indentation"
    if meant:
        return f"unknown key {shown(key)}; did you mean {meant}?"
    return f"unknown key {shown(key)}; the keys here are {', '.join(_KEYS[_section(path)])}"


def describe_error(error: Mapping[str, Any]) -> str:
    kind, value, path, context = error["type"], error["input"], error["loc"], error.get("ctx", {})
    cure = _CURES.get(path)
    if kind == "missing":
        return f"missing; {cure or 'add this key'}"
    if kind in ("too_short", "string_too_short"):
        return f"empty; {cure or 'fill it in or leave the key out'}"
    if kind in ("too_long", "string_too_long"):
        return f"longer than the limit of {context['max_length']:,}"
    if kind == "literal_error":
        return f"{shown(value)} is not one of {context['expected']}"
    for key, words in _BOUNDS.items():
        if key in context:
            if key in ("le", "ge") and not abs(float(str(value).replace("_", ""))) <= LARGEST:
                return f"{shown(value)} is not a finite number of a plausible size"
            return f"{shown(value)} must be {words} {context[key]:g}{_range_hint(path)}"
    expected = _EXPECTED.get(kind.partition("_")[0])
    if expected is None:
        return f"{shown(value)}: {error['msg']}"
    if kind in ("dict_type", "model_type") and path and isinstance(path[-1], int):
        cure = f"the keys of a row here are {listed(_KEYS.get(_section(path), ()))}"
    hint = f"; {cure}" if cure else _number_hint(value) if kind == "float_parsing" else ""
    return f"expected {expected}, not {shown(value)}{hint}"


def _range_hint(path: KeyPath) -> str:
    key = str(path[-1])
    if key in _SHARES:
        return "; it is a share, so write 8% as 0.08"
    if key.endswith("_pu"):
        return "; it is in per unit of the base voltage"
    if key in ("r_ohm", "r_percent"):
        return "; a resistance cannot be negative"
    if key.endswith("_kv"):
        return "; it is in kV"
    return "; leave it out for no limit" if key.startswith("max_") and len(path) > 2 else ""


def _number_hint(value: str) -> str:
    if "," in value:
        return "; write it with a decimal point and no comma"
    if "%" in value:
        return "; write a share as a fraction, as in 0.08 for 8%"
    return "; write digits only, as the key gives the unit"


def _stand_in(
    mapping: dict[str, Any], paths: list[KeyPath], meant: Mapping[KeyPath, str | None]
) -> CaseFile | None:
    mended = dict(mapping)
    for path in paths:
        names_a_bus = path[0] == "network" and path[-1] in _BUS_KEYS and path not in meant
        if names_a_bus or isinstance(path[-1], int):
            return None
        parent: Any = mended
        for key in path[:-1]:
            parent[key] = copy.copy(parent[key])
            parent = parent[key]
        if not isinstance(parent, dict):
            return None
        value = parent.pop(path[-1], None)
        if meant.get(path):
            parent[meant[path]] = value
        elif path[-1] in ROW_TYPES or (path in meant and isinstance(value, list | dict)):
            return None  # rows are lost, so buses would look unsupplied
        elif path not in meant and path[-1] in ("r_ohm", "x_ohm", "p_kw", "q_kvar", "kvar"):
            parent[path[-1]] = 1.0
    try:
        return CaseFile.model_validate(mended)
    except ValidationError:
        return None


def case_schema_text() -> str:
    """The validated case's schema, widened by the short forms and the references to files."""
    schema = CaseFile.model_json_schema()
    definitions, sections = schema["$defs"], schema["properties"]
    _allow_network_files(definitions)
    _allow_profile_files(definitions["ProfileSection"])
    sections["network"] = {"anyOf": [sections["network"], _PATH]}
    sections["profile"]["anyOf"] += [_PATH, definitions["ProfileSection"]["properties"]["rows"]]
    for key in ("costs", "banks", "limits"):
        sections[key] = {"anyOf": [sections[key], _NULL]}
    del schema["required"]  # a study, for --study, has no network
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "capalloc case"}
    return json.dumps(header | _tidied(schema), indent=1) + "\n"


def _allow_network_files(definitions: dict[str, Any]) -> None:
    table = TableKeys.model_json_schema()
    table["properties"]["file"] = _PATH
    definitions["TableFile"] = table | {"required": ["file"]}
    network = definitions["NetworkSection"]
    for kind in ROW_TYPES:
        forms = [network["properties"][kind], _PATH, {"$ref": "#/$defs/TableFile"}, _NULL]
        network["properties"][kind] = {"anyOf": forms}
    network["properties"] |= table["properties"]
    network["anyOf"] = [{"required": network.pop("required")}, {"required": ["file"]}]
    del definitions["SourceRow"]["required"]  # beside a file, a row with no bus amends them all


def _allow_profile_files(profile: dict[str, Any]) -> None:
    options = ProfileFile.model_json_schema()["properties"]
    profile["properties"] = {"file": _PATH} | options | profile["properties"]
    profile["oneOf"] = [{"required": profile.pop("required")}, {"required": ["file"]}]
    profile["properties"]["shapes"] = ProfileShapes.model_json_schema()["properties"]["shapes"]
    profile["oneOf"].append({"required": ["shapes"]})
    forms = [{"$ref": f"#/$defs/{ProfileRow.__name__}"}, {"type": "number", "minimum": 0}]
    profile["properties"]["rows"]["items"] = {"anyOf": forms}


def _tidied(node: Any) -> Any:
    """Without generated titles, and with numbers allowed as labels."""
    if isinstance(node, list):
        return [_tidied(item) for item in node]
    if not isinstance(node, dict):
        return node
    tidy = {key: _tidied(value) for key, value in node.items() if key != "title"}
    return tidy | {"type": ["string", "number"]} if "maxLength" in tidy else tidy
