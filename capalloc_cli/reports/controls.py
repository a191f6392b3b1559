"""Controller settings, and what they reach, in words and as JSON."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from capalloc_cli.model.checks import BASE_VOLTS, DELAY_STEP_S, WANTED_SHARE, ControlledPlan
from capalloc_cli.model.result import Result
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.blocks import Block, Table, Text, of_columns
from capalloc_cli.reports.wording import (
    broken_limits,
    money,
    over_horizon,
    quantity,
    share_words,
    violation_words,
)

UNITS = {"kvar": "kvar", "voltage": "V"}

_MOST_STEPS_LISTED = 1440


def controls_sentence(result: Result) -> Text:
    """What the plan costs under local control, to follow the figures of its schedule."""
    controls, study = result.controls, result.study
    if controls is None:
        return Text("")
    words = (
        f"Those figures are the schedule's. Under {controls.type} control the cost "
        f"{over_horizon(study.costs)} is {money(controls.total_cost, study)}"
    )
    if not controls.feasible:
        return Text(f"{words}, and limits are broken.", "bad")
    if controls.saving > 0 and (share := controls.share_of_saving) is not None:
        words += f", a saving of {money(controls.saving, study)}"
        words += f" ({share_words(share)} of the schedule's)"
    elif controls.saving < 0:
        words += f", {money(-controls.saving, study)} more than with no new banks"
    return Text(
        f"{words}, within the {'enforced ' if controls.violations else ''}limits.", "strong"
    )


def control_warnings(result: Result) -> Iterator[str]:
    controls = result.controls
    if controls is None:
        return
    cure = "Consider switching the banks by the schedule, from a control centre."
    if (other := controls.other) and not other.falls_short:
        share = other.share_of_saving
        keeps = f"{share_words(share)} of the saving, and " if share else ""
        cure = f"With banks.switched.control={other.type} they keep {keeps}the limits."
    if not controls.feasible:
        yield (
            f"No {controls.type} settings were found that keep the limits: with the best, "
            f"{violation_words(controls.violations[0], result.study)}. {cure}"
        )
    share = controls.share_of_saving
    if share is not None and share < WANTED_SHARE:
        kept = share_words(share) if share > 0 else "none of it"
        yield (
            f"No {controls.type} settings were found that keep {WANTED_SHARE:.0%} of the "
            f"schedule's saving: the best keep {kept}." + (f" {cure}" if controls.feasible else "")
        )
    if resonances := controls.further_resonances:
        orders = sorted({round(each.order, 1) for each in resonances})
        harmonics = sorted({each.near_harmonic or 0 for each in resonances})
        yield (
            "The controllers reach states of the banks that the schedule lacks, which resonate at "
            f"order {listed([f'{each:.1f}' for each in orders])}, near harmonic "
            f"{listed([f'{each:g}' for each in harmonics])}: include them in a harmonic study."
        )


def control_blocks(result: Result) -> Iterator[Block]:
    if controls := result.controls:
        yield _settings_table(result, controls)
        yield from broken_limits(controls.violations, result.study, " under control")


def _settings_table(result: Result, controls: ControlledPlan) -> Table:
    """The rows are in the order of the controllers' delays."""
    on, off = ("above", "below") if controls.type == "kvar" else ("below", "above")
    unit, written = UNITS[controls.type], quantity if controls.type == "kvar" else "{:.1f}".format
    banks = result.plan.rows(result.study.grid)
    retuned = dict(enumerate(result.plan.retunes, len(result.plan.banks)))
    columns: dict[str, list[str]] = defaultdict(list)
    for row, each in sorted(controls.controllers.items(), key=lambda pair: pair[1].delay_s):
        bank = banks[row]
        delays = (str(each.delay_s + DELAY_STEP_S * place) for place in range(bank.count))
        which = f"{retuned[row].name}," if row in retuned else f"{bank.count} x"
        columns["Bus"].append(bank.bus)
        columns["Banks"].append(f"{which} {quantity(bank.kvar)} kvar")
        columns[f"On {on} ({unit})"].append(written(each.on))
        columns[f"Off {off} ({unit})"].append(written(each.off))
        columns["Delay (s)"].append(", ".join(delays))
        columns["Operations/day"].append(str(each.operations_per_day))
    return of_columns("Controller settings", columns, most=50, note=_footnote(result, controls))


def _footnote(result: Result, controls: ControlledPlan) -> str:
    reads = f"the mean of its bus's phase voltages, on a {BASE_VOLTS:g} V base"
    if controls.type == "kvar":
        reads = "the three-phase kvar flowing into its bus, on the source side of the bank"
    course = "up and down the levels once a day"
    if result.profile:
        order = (
            "in time order" if controls.in_time_order else "up and down by load, having no times"
        )
        course = f"through the profile's {counted(result.profile.row_count, 'row')} {order}"
    words = (
        f"Each controller reads {reads}. They were run {course}; operations are the busiest day's."
    )
    for state, is_on in (("on", True), ("off", False)):
        if idle := [
            result.plan.rows(result.study.grid)[row].bus
            for row, each in controls.controllers.items()
            if not each.operations_per_day and (each.is_on == is_on).all()
        ]:
            words += f" At bus {listed(idle)} the banks that never operate stay {state}."
    return words


def control_keys(result: Result, row: int) -> dict[str, Any]:
    """The JSON `control` of the bank in this row of `Plan.rows`, if it has a controller."""
    controls = result.controls
    if controls is None or row not in controls.controllers:
        return {}
    each = controls.controllers[row]
    control = {
        "type": controls.type,
        "on": each.on,
        "off": each.off,
        "unit": UNITS[controls.type],
        "step": each.step,
        "delay_s": each.delay_s,
        "operations_per_day": each.operations_per_day,
        "mean_operations_per_day": each.mean_operations_per_day,
    }
    if len(controls.rows) <= _MOST_STEPS_LISTED:
        control["banks_on"] = each.is_on.sum(axis=1).tolist()
    return {"control": control}


def controls_keys(result: Result) -> dict[str, Any]:
    controls = result.controls
    if controls is None:
        return {}
    document: dict[str, Any] = {
        "feasible": controls.feasible,
        "total_cost": controls.total_cost,
        "saving": controls.saving,
        "scheduled_saving": controls.scheduled_saving,
        "share_of_saving": controls.share_of_saving,
        "first_year_loss_kwh": controls.first_year_loss_kwh,
        "in_time_order": controls.in_time_order,
        "violations": [asdict(each) for each in controls.violations],
    }
    if len(controls.rows) <= _MOST_STEPS_LISTED:
        document["steps"] = list(controls.rows)
    return {"controls": document}
