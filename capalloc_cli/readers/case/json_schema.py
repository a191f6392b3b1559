"""The JSON Schema of a case file as it is written, for editors."""

import json
from typing import Any

from capalloc_cli.readers.case.file_options import TableFile
from capalloc_cli.readers.case.profile_file import ProfileFile
from capalloc_cli.readers.case.rows import ROW_TYPES
from capalloc_cli.readers.case.schema import Case, ProfileRow

_PATH = {"type": "string", "description": "A path, relative to this file."}
_NULL = {"type": "null"}


def case_schema_text() -> str:
    """The validated case's schema, widened by the short forms and the references to files."""
    schema = Case.model_json_schema()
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
    table = TableFile.model_json_schema()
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
    about = "An OpenDSS circuit's own load shapes."
    profile["properties"]["shapes"] = {"enum": ["daily", "yearly"], "description": about}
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
