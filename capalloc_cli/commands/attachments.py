"""The files that go to other people and programs: --report and --export."""

from capalloc_cli.api import Case
from capalloc_cli.commands.options import Attachments
from capalloc_cli.methods.workflows.snapshot import export_level, take_snapshot
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.reports.files import write_file


def check_attachments(attachments: Attachments, study: Study) -> None:
    """Refuse a missing extra, an unknown file type or an unknown level before the study runs."""
    if attachments.report:
        from capalloc_cli.reports.html import require_plotting

        require_plotting()
    if attachments.export_controls:
        if not any(path.suffix.lower() == ".dss" for path in attachments.exports):
            raise InputError(Problem("--export-controls", "", "this needs --export FILE.dss"))
        if study.banks.control is None:
            message = "the study has no controllers; add --set banks.switched.control=kvar"
            raise InputError(Problem("--export-controls", "", f"{message} (or voltage)"))
    if attachments.exports:
        from capalloc_cli.reports.exports import export_format

        for path in attachments.exports:
            export_format(path, study)
        export_level(study, attachments.export_level)
    elif attachments.export_level is not None:
        raise InputError(Problem("--export-level", "", "this needs --export FILE"))


def write_attachments(attachments: Attachments, case: Case, result: Result) -> list[str]:
    """Returns notes on what was written."""
    notes = []
    if attachments.report:
        from capalloc_cli.methods.workflows.loss_curve import loss_curve
        from capalloc_cli.reports.html import render_report

        curve = loss_curve(result.study, result.plan) if result.plan.banks else ()
        write_file(attachments.report, render_report(result, curve))
        notes.append(f"wrote {attachments.report}")
    if attachments.exports:
        from capalloc_cli.reports.exports import export_format, export_plan

        snapshot = take_snapshot(
            result, attachments.export_level, controls=attachments.export_controls
        )
        if attachments.export_controls and not result.controls:
            notes.append("--export-controls: this plan has no controllers to write.")
        for path in attachments.exports:
            export = export_plan(
                snapshot,
                format=export_format(path, case.study),
                name=path.name,
                pandapower_content=case.pandapower_content,
            )
            write_file(path, export.text)
            notes += [f"wrote {path}", *(f"{path}: {note}" for note in export.notes)]
    return notes
