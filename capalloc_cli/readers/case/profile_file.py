"""Reading in the table that a case's `profile` refers to."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field, ValidationError

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.case.rows import Positive
from capalloc_cli.readers.case.schema import DecimalMark, ProfileSection, Section
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.text import read_bytes

if TYPE_CHECKING:
    from capalloc_cli.readers.case.references import Resolver


Columns = str | list[str] | None


class ProfileFile(Section):
    """How to read a profile."""

    load_column: Columns = Field(
        None, description="Its header, or its place from 1. A list is added up."
    )
    reactive_column: Columns = Field(None, description="Of kvar, kvarh or the power factor.")
    generation_column: Columns = None
    load_base_kw: Positive | None = Field(None, description="The load at scale 1.")
    reactive_base_kvar: Positive | None = Field(None, description="The reactive load at scale 1.")
    generation_base_kw: Positive | None = Field(None, description="The generation at scale 1.")
    read_times: bool = Field(True, description="False: take the rows as they come.")
    hours_per_row: Positive | None = None
    step_hours: Positive | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = Field(None, description="Of a workbook.")


# These are gone by the time the case is validated.
PROFILE_FILE_KEYS = (
    "file",
    *(key for key in ProfileFile.model_fields if key not in ProfileSection.model_fields),
)


def resolve_profile(profile: dict[str, Any], resolver: "Resolver") -> dict[str, Any] | None:
    """The section with rows in place of its file. None where they could not be read."""
    from capalloc_cli.readers.case.validation import describe_error

    findings = resolver.findings
    if profile.get("file") is None:
        rows = profile.get("rows")
        if not isinstance(rows, list):
            return profile
        return profile | {"rows": [r if isinstance(r, dict) else {"scale": r} for r in rows]}
    if "rows" in profile:
        findings.add(("profile", "rows"), "give rows or a file, not both")
    if not isinstance(profile["file"], str | Path):
        message = f"expected the path of a file, not {shown(profile['file'])}"
        findings.add(("profile", "file"), message)
        return None
    try:
        given = {
            key: profile[key] for key in ProfileFile.model_fields if profile.get(key) is not None
        }
        options = ProfileFile.model_validate(given)
        read = _read(_located(str(profile["file"]), resolver), options, resolver)
    except ValidationError as error:
        for details in error.errors():
            findings.add(("profile", details["loc"][0]), describe_error(details))
    except InputError as error:
        findings.problems += error.problems
    else:
        return {k: v for k, v in profile.items() if k not in PROFILE_FILE_KEYS} | read
    return None


def _located(reference: str, resolver: "Resolver") -> Path:
    """Beside the case; or, for a path typed after --set, in the working folder."""
    typed = Path(reference.strip().replace("\\", "/"))
    file = resolver.folder / typed
    options = resolver.origins.options
    if options.get(("profile", "file"), options.get(("profile",), "")).startswith("--set"):
        if not os.path.exists(file):
            file = typed
        elif os.path.exists(typed) and not file.samefile(typed):
            resolver.findings.notes.append(
                f"The profile is {file}, beside the case, and not {typed} in the working folder."
            )
    resolver.files.append(file)
    return file


def _read(file: Path, options: ProfileFile, resolver: "Resolver") -> dict[str, Any]:
    from capalloc_cli.readers.formats.profile import read_profile

    read = read_profile(read_bytes(file), str(file), **dict(options))
    resolver.findings.notes += read.notes
    columns = {
        key: values.tolist()
        for key in ("scale", "generation_scale", "reactive_scale", "hours")
        if (values := getattr(read.profile, key)) is not None
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"rows": rows, "step_hours": options.step_hours or read.step_hours}
