"""The settings of the switched banks' controllers, and the limits that they break."""

from rich.console import Group

from capalloc_cli.model.result import Result
from capalloc_cli.reports.control_wording import CONTROL_TITLE, control_footnote, control_table
from capalloc_cli.reports.terminal.layout import line, more, table
from capalloc_cli.reports.wording import violation_words

_MAX_ROWS = 50
_MAX_VIOLATIONS = 5


def controls_block(result: Result) -> Group | None:
    controls = result.controls
    if controls is None:
        return None
    footnote = control_footnote(result, controls)
    settings = table(
        CONTROL_TITLE, *control_table(result, controls), max_rows=_MAX_ROWS, footnote=footnote
    )
    lines = []
    for enforced, style in ((True, "bold red"), (False, "yellow")):
        broken = [each for each in controls.violations if each.enforced == enforced]
        if broken:
            lines.append(
                line(
                    f"Limits broken under control{'' if enforced else ', but not enforced'}:", style
                )
            )
        lines += [
            line(f"  {violation_words(each, result.study)}") for each in broken[:_MAX_VIOLATIONS]
        ]
        if len(broken) > _MAX_VIOLATIONS:
            lines.append(line(f"  {more(len(broken) - _MAX_VIOLATIONS)}", "dim"))
    return Group(settings, *lines)
