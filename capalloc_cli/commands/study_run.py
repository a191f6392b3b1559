"""What every study command does before and after its work."""

import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import click

from capalloc_cli import api
from capalloc_cli.api import Case
from capalloc_cli.commands.options import Attachments, Breeding, Reading, Writing, format_for
from capalloc_cli.commands.process import Exit
from capalloc_cli.commands.streams import progress_bar, send_data, send_tables, tell
from capalloc_cli.methods.workflows.snapshot import export_level, take_snapshot
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted
from capalloc_cli.readers.plans import SavedResult, merged_plan, parse_plan, read_saved_result
from capalloc_cli.readers.text import read_bytes, read_stream
from capalloc_cli.reports.check import changed_provenance, differences
from capalloc_cli.reports.files import check_outputs, write_file
from capalloc_cli.reports.result_csv import result_to_csv
from capalloc_cli.reports.result_json import result_to_dict, result_to_json
from capalloc_cli.reports.wording import proof_words, violation_words

MAX_DIFFERENCES = 40
_NO_ATTACHMENTS = Attachments(report=None, exports=(), export_level=None)


class StudyRun:
    """Making one reads the inputs and tries the outputs, so that an error costs no waiting."""

    def __init__(
        self,
        case: str,
        reading: Reading,
        writing: Writing,
        attachments: Attachments = _NO_ATTACHMENTS,
        other_inputs: Sequence[Path] = (),
    ) -> None:
        self._writing, self._attachments = writing, attachments
        check = writing.check
        self._saved = read_saved_result(read_bytes(check), str(check)) if check else None
        self.case = api.load_case(case, **asdict(reading))
        check_outputs(
            filter(None, [writing.output, attachments.report, *attachments.exports]),
            filter(None, [*self.case.files, check, *other_inputs]),
        )
        check_attachments(attachments, self.case.study)
        self._tell_notes(self.case.notes)

    def progress(self) -> AbstractContextManager[Progress]:
        return progress_bar(wanted=not self._writing.quiet)

    def tell_genetic_time(self, breeding: Breeding) -> None:
        from capalloc_cli.methods.paper.genetic import time_notice

        if notice := time_notice(self.case.study, sum(breeding.populations) * breeding.generations):
            self._tell_notes([notice])

    def record_and_finish(self, result: Result, **settings: Any) -> None:
        self.finish(api.recorded(result, self.case, **settings))

    def finish(self, result: Result) -> None:
        self._tell_notes([note for note in result.notes if note not in self.case.notes])
        try:
            self._tell_notes(write_attachments(self._attachments, self.case, result))
        finally:  # an export that fails must not lose the result
            self._send(result)
        for warning in result.warnings:
            tell("warning", warning)
        failed = result.method is not None and not result.feasible
        if failed:
            worst = violation_words(result.violations[0], result.study)
            tell("error", f"{proof_words(result)} In the plan shown, {worst}.")
        if self._saved and not self._passes_check(self._saved, result):
            click.get_current_context().exit(Exit.FAILED)
        if failed:
            click.get_current_context().exit(Exit.NO_SOLUTION)

    def _send(self, result: Result) -> None:
        output = self._writing.output
        chosen = format_for(self._writing.format, output, "table")
        if chosen == "table":
            from capalloc_cli.reports.terminal import result_tables

            send_tables(result_tables(result), output)
        else:
            send_data(result_to_json(result) if chosen == "json" else result_to_csv(result), output)

    def _passes_check(self, saved: SavedResult, result: Result) -> bool:
        new, tolerance = result_to_dict(result), self._writing.tolerance
        found = differences(saved.document, new, tolerance)
        for difference in found[:MAX_DIFFERENCES]:
            tell("differs", difference)
        for change in changed_provenance(saved.document, new):
            tell("changed", change)
        if found:
            tell("check failed", f"{counted(len(found), 'difference')} from {saved.name}")
        elif not self._writing.quiet:
            tell("check passed", f"the same as {saved.name}, within {tolerance:g}")
        return not found

    def _tell_notes(self, notes: Sequence[str]) -> None:
        if not self._writing.quiet:
            for note in notes:
                tell("note", note)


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


Scheduled = TypeVar("Scheduled", Bank, Change)


@dataclass(frozen=True)
class GivenPlan:
    plan: Plan
    saved: SavedResult | None = None
    files: tuple[Path, ...] = ()

    @staticmethod
    def read(argument: str, case: str) -> "GivenPlan":
        if argument == case == "-":
            message = "CASE and --plan cannot both be standard input; put one in a file"
            raise InputError(Problem("--plan", "", message))
        if argument == "-":
            name = "standard input"
            saved = read_saved_result(read_stream(sys.stdin.buffer, name), name)
            return GivenPlan(saved.plan(), saved)
        if os.path.exists(argument) or argument.lower().endswith(".json"):
            saved = read_saved_result(read_bytes(Path(argument)), argument)
            return GivenPlan(saved.plan(), saved, (Path(argument),))
        return GivenPlan(parse_plan(argument))

    def at_level(self, level: str | None) -> Plan:
        if self.saved and level is not None:
            # The saved schedule also names the levels that --level leaves out.
            def cut(each: Scheduled) -> Scheduled:
                on = each.on_levels
                return replace(each, on_levels=on and tuple(at for at in on if at == level))

            return merged_plan(map(cut, self.plan.banks), map(cut, self.plan.changes))
        return self.plan
