"""What every study command does before and after its work."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import click

from capalloc_cli import api
from capalloc_cli.commands.options import Reading
from capalloc_cli.commands.outputs import Exit, Outputs, progress_bar, tell, write_file
from capalloc_cli.methods.workflows.snapshot import export_level, take_snapshot
from capalloc_cli.model.errors import InputError, Problem, require_extra
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.result import Result
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted
from capalloc_cli.readers.plans import SavedResult, merged_plan, parse_plan, read_saved_result
from capalloc_cli.readers.text import read_bytes, read_stream
from capalloc_cli.reports.exports import Export
from capalloc_cli.reports.exports.matpower import matpower_case
from capalloc_cli.reports.exports.opendss import opendss_commands
from capalloc_cli.reports.result_data import (
    changed_provenance,
    differences,
    result_to_csv,
    result_to_dict,
    result_to_json,
)
from capalloc_cli.reports.wording import proof_words, violation_words

MAX_DIFFERENCES = 40


class StudyRun:
    """Making one reads the inputs and tries the outputs, so that an error costs no waiting."""

    def __init__(
        self,
        case: str,
        reading: Reading,
        outputs: Outputs,
        plan_file: Path | None = None,
        **settings: Any,
    ) -> None:
        self._outputs, check = outputs, outputs.check
        self._saved = read_saved_result(read_bytes(check), str(check)) if check else None
        self.case = api.load_case(case, **reading)
        self.settings = settings  # the command's own options, for its workflow and its provenance
        outputs.refuse_unwritable([*self.case.files, check, plan_file])
        _check_exports(outputs, self.case.study)
        outputs.note(*self.case.notes)

    def progress(self) -> AbstractContextManager[Progress]:
        return progress_bar(wanted=not self._outputs.quiet)

    def tell_genetic_time(self) -> None:
        from capalloc_cli.methods.paper.genetic import time_notice

        plans = sum(self.settings["populations"]) * self.settings["generations"]
        if notice := time_notice(self.case.study, plans):
            self._outputs.note(notice)

    def search(self, workflow: Callable[..., Result]) -> None:
        with self.progress() as progress:
            result = workflow(self.case.study, progress=progress, **self.settings)
        self.record_and_finish(result)

    def record_and_finish(self, result: Result) -> None:
        self.finish(api.recorded(result, self.case, **self.settings))

    def finish(self, result: Result) -> None:
        self._outputs.note(*(note for note in result.notes if note not in self.case.notes))
        try:
            self._outputs.note(*self._write_attachments(result))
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
        outputs = self._outputs
        chosen = outputs.format_or("table")
        if chosen == "table":
            from capalloc_cli.reports.terminal import result_paragraphs

            outputs.send_paragraphs(result_paragraphs(result))
        else:
            outputs.send_data(result_to_json(result) if chosen == "json" else result_to_csv(result))

    def _write_attachments(self, result: Result) -> Iterator[str]:
        """Yields notes on what was written."""
        outputs = self._outputs
        if outputs.report:
            from capalloc_cli.methods.workflows.loss_curve import loss_curve
            from capalloc_cli.reports.html.page import render_report

            curve = loss_curve(result.study, result.plan) if result.plan.banks else ()
            write_file(outputs.report, render_report(result, curve))
            yield f"wrote {outputs.report}"
        if not outputs.exports:
            return
        snapshot = take_snapshot(result, outputs.export_level, controls=outputs.export_controls)
        if outputs.export_controls and not result.controls:
            yield "--export-controls: this plan has no controllers to write."
        for path in outputs.exports:
            export = export_plan(snapshot, path, self.case.pandapower_content)
            write_file(path, export.text)
            yield f"wrote {path}"
            yield from (f"{path}: {note}" for note in export.notes)

    def _passes_check(self, saved: SavedResult, result: Result) -> bool:
        new, tolerance = result_to_dict(result), self._outputs.tolerance
        found = differences(saved.document, new, tolerance)
        for difference in found[:MAX_DIFFERENCES]:
            tell("differs", difference)
        for change in changed_provenance(saved.document, new):
            tell("changed", change)
        if found:
            tell("check failed", f"{counted(len(found), 'difference')} from {saved.name}")
        else:
            words = f"the same as {saved.name}, within {tolerance:g}"
            self._outputs.note(words, kind="check passed")
        return not found


def _check_exports(outputs: Outputs, study: Study) -> None:
    """Refuse a missing extra, an unknown file type or an unknown level before the study runs."""
    if outputs.export_controls:
        if not any(path.suffix.lower() == ".dss" for path in outputs.exports):
            raise InputError(Problem("--export-controls", "", "this needs --export FILE.dss"))
        if study.banks.control is None:
            message = "the study has no controllers; add --set banks.switched.control=kvar"
            raise InputError(Problem("--export-controls", "", f"{message} (or voltage)"))
    for path in outputs.exports:
        check_export(path, study)
    if outputs.exports:
        export_level(study, outputs.export_level)
    elif outputs.export_level is not None:
        raise InputError(Problem("--export-level", "", "this needs --export FILE"))


def check_export(path: Path, study: Study) -> None:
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


def export_plan(snapshot: Snapshot, path: Path, pandapower_content: bytes | None) -> Export:
    """`pandapower_content` is the user's own pandapower file, if the study was read from one."""
    if path.suffix.lower() == ".dss":
        return opendss_commands(snapshot)
    if path.suffix.lower() == ".m":
        return matpower_case(snapshot, path.stem)
    from capalloc_cli.reports.exports.pandapower import pandapower_network

    return pandapower_network(snapshot, pandapower_content)


Scheduled = TypeVar("Scheduled", Bank, Change)


def read_plan(argument: str, case: str, level: str | None) -> tuple[Plan, Path | None]:
    """The plan that --plan gives, and the file that held it."""
    if argument == case == "-":
        message = "CASE and --plan cannot both be standard input; put one in a file"
        raise InputError(Problem("--plan", "", message))
    if argument == "-":
        file, name = None, "standard input"
    elif os.path.exists(argument) or argument.lower().endswith(".json"):
        file, name = Path(argument), argument
    else:
        return parse_plan(argument), None
    content = read_bytes(file) if file else read_stream(sys.stdin.buffer, name)
    plan = read_saved_result(content, name).plan()
    if level is None:
        return plan, file

    def at_level(each: Scheduled) -> Scheduled:
        """A saved schedule also names the levels that --level leaves out."""
        on = each.on_levels
        return replace(each, on_levels=on and tuple(at for at in on if at == level))

    return merged_plan(map(at_level, plan.banks), map(at_level, plan.changes)), file
