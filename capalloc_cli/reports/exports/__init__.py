"""The plan in the forms that a planner's simulator reads. A file's suffix chooses the form."""

from pathlib import PurePath

from capalloc_cli.model.errors import InputError, Problem, require_extra
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.study import Study
from capalloc_cli.reports.exports.common import Export
from capalloc_cli.reports.exports.matpower import matpower_case
from capalloc_cli.reports.exports.opendss import opendss_commands


def check_export(path: PurePath, study: Study) -> None:
    """Refuse a file that this study cannot be written to."""
    suffix = path.suffix.lower()
    if suffix not in (".dss", ".m", ".json"):
        message = "end the name in .dss (OpenDSS), .m (MATPOWER) or .json (pandapower)"
        raise InputError(Problem(str(path), "", f"not a format to export to; {message}"))
    if suffix != ".dss" and study.grid.is_unbalanced:
        message = (
            "this format holds a balanced network, and would lose the circuit's phases, "
            "regulators and controls; export to a .dss file"
        )
        raise InputError(Problem(str(path), "", message))
    if suffix == ".json":
        require_extra("pandapower", extra="pandapower", needed_for=str(path))


def export_plan(snapshot: Snapshot, path: PurePath, pandapower_content: bytes | None) -> Export:
    """`pandapower_content` is the user's own pandapower file, if the study was read from one."""
    if path.suffix.lower() == ".dss":
        return opendss_commands(snapshot)
    if path.suffix.lower() == ".m":
        return matpower_case(snapshot, path.stem)
    from capalloc_cli.reports.exports.pandapower import pandapower_network

    return pandapower_network(snapshot, pandapower_content)
