"""The report's section on the switched banks' controllers."""

from capalloc_cli.model.result import Result
from capalloc_cli.reports.control_wording import CONTROL_TITLE, control_footnote, control_table
from capalloc_cli.reports.html.markup import Content, Markup, bullets, note, section, table, tag
from capalloc_cli.reports.wording import amount, over_horizon, violation_words

_MAX_ROWS = 100


def controls_section(result: Result) -> Markup | None:
    controls, study = result.controls, result.study
    if controls is None:
        return None
    unit = study.costs.currency
    figures = [
        [f"Total cost ({unit})", amount(result.final.total_cost), amount(controls.total_cost)],
        [f"Saving ({unit})", amount(controls.scheduled_saving), amount(controls.saving)],
        ["Within the limits", *("yes" if each.feasible else "NO" for each in (result, controls))],
    ]
    parts: list[Content] = [
        table(*control_table(result, controls), text=(0, 1), most=_MAX_ROWS),
        note(control_footnote(result, controls)),
        table([over_horizon(study).capitalize(), "By the schedule", "Under control"], figures),
    ]
    for enforced in (True, False):
        broken = [violation_words(v, study) for v in controls.violations if v.enforced == enforced]
        if broken:
            heading = f"Limits broken under control{'' if enforced else ', but not enforced'}"
            parts += [tag("h3", heading), bullets(broken)]
    return section(CONTROL_TITLE, *parts)
