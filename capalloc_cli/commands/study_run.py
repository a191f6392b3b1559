"""What every study command does before and after its work."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from capalloc_cli import api
from capalloc_cli.commands.attachments import check_attachments, write_attachments
from capalloc_cli.commands.options import Attachments, Breeding, Writing, format_for
from capalloc_cli.commands.process import Exit
from capalloc_cli.commands.reading import Reading
from capalloc_cli.commands.streams import progress_bar, send_data, send_tables, tell
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.result import Result
from capalloc_cli.model.words import counted
from capalloc_cli.readers.saved_result import SavedResult, read_saved_result
from capalloc_cli.readers.text import read_bytes
from capalloc_cli.reports.check import changed_provenance, differences
from capalloc_cli.reports.files import check_outputs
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
