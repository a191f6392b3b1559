"""The plan in the forms that a planner's simulator reads."""

from pathlib import PurePath
from typing import Literal

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.extras import require_extra
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study
from capalloc_cli.reports.exports.matpower import matpower_case
from capalloc_cli.reports.exports.opendss import opendss_commands
from capalloc_cli.reports.exports.snapshot import Export, export_level, take_snapshot

__all__ = ["Export", "ExportFormat", "export_format", "export_level", "export_plan"]

ExportFormat = Literal["opendss", "matpower", "pandapower"]

_BY_SUFFIX: dict[str, ExportFormat] = {".dss": "opendss", ".m": "matpower", ".json": "pandapower"}


def export_format(path: str | PurePath) -> ExportFormat:
    """The format that a file's name asks for, if it can be written here."""
    found = _BY_SUFFIX.get(PurePath(path).suffix.lower())
    if found is None:
        message = "end the name in .dss (OpenDSS), .m (MATPOWER) or .json (pandapower)"
        raise InputError(Problem(str(path), "", f"not a format to export to; {message}"))
    if found == "pandapower":
        require_extra("pandapower", extra="pandapower", needed_for=str(path))
    return found


def export_plan(
    study: Study,
    plan: Plan,
    *,
    format: ExportFormat,
    level: str | None = None,
    name: str = "plan",
    pandapower_content: bytes | None = None,
) -> Export:
    """The plan at one level, by default that with the most hours, for a file called `name`.

    `pandapower_content` is the user's own pandapower file, if the study was read from one.
    """
    snapshot = take_snapshot(study, plan, level)
    if format == "opendss":
        return opendss_commands(snapshot)
    if format == "matpower":
        return matpower_case(snapshot, name)
    from capalloc_cli.reports.exports.pandapower import pandapower_network

    return pandapower_network(snapshot, pandapower_content)
