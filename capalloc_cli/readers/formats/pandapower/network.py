"""A pandapower network as the rows of a case."""

from collections.abc import Callable
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.pandapower import devices, lines, transformers
from capalloc_cli.readers.formats.pandapower.conversion import (
    Conversion,
    Element,
    Refusal,
    elements,
)
from capalloc_cli.readers.formats.pandapower.json_file import read_entries
from capalloc_cli.readers.formats.pandapower.saved_net import other_elements, saved_net

# In order: branches need the buses and the switches.
_CONVERTERS: dict[str, Callable[[Element, Conversion], None]] = {
    "bus": devices.convert_bus,
    "switch": lines.convert_switch,
    "line": lines.convert_line,
    "impedance": lines.convert_impedance,
    "trafo": transformers.convert_trafo,
    "trafo3w": transformers.convert_trafo3w,
    "ext_grid": devices.convert_ext_grid,
    "gen": devices.convert_gen,
    "sgen": devices.convert_sgen,
    "storage": devices.convert_storage,
    "load": devices.convert_load,
    "motor": devices.convert_motor,
    "ward": devices.convert_ward,
    "shunt": devices.convert_shunt,
}
_REFUSED_OPTIONS = (
    "enforce_q_lims",
    "enforce_p_lims",
    "consider_line_temperature",
    "tdpf",
    "distributed_slack",
    "run_control",
)


def read_pandapower(content: bytes, name: str) -> ImportedNetwork:
    entries = read_entries(content, name)
    try:
        out = Conversion(saved_net(entries, name))
    except Refusal as refusal:
        raise InputError(Problem(name, "", str(refusal))) from None
    others = other_elements(entries, name)
    controllers = others.pop("controller", [])
    refusals = [
        (f"{table} {listed(indices)}", "not modelled; replace it, or take it out of service")
        for table, indices in others.items()
    ]
    refusals += [
        ("user_pf_options", f"{option} is not modelled; turn it off")
        for option in _REFUSED_OPTIONS
        if out.options.get(option)
    ]
    for table in _CONVERTERS:
        refusals += (failures := _convert_table(table, out))
        if failures and table == "bus":
            break
    if not refusals and not out.rows["sources"]:
        refusals.append(("ext_grid", "none is in service; add an ext_grid or a slack gen"))
    if refusals:
        raise InputError(*(Problem(name, *refusal) for refusal in refusals))
    return ImportedNetwork(dict(out.rows), dict(out.places), _notes(out, controllers))


def _convert_table(table: str, out: Conversion) -> list[tuple[str, str]]:
    refusals = []
    for element in elements(out.net, table):
        try:
            if table in ("bus", "switch") or _in_service(element, out):
                _CONVERTERS[table](element, out)
            else:
                out.out_of_service[table] += 1
        except Refusal as refusal:
            refusals.append((element.label, str(refusal)))
    return refusals


def _in_service(element: Element, out: Conversion) -> bool:
    if not element.flag("in_service", None):
        return False
    return "bus" not in element.cells or out.bus(element) not in out.dead_buses


def _notes(out: Conversion, controllers: list[Any]) -> tuple[str, ...]:
    notes = ["Read as a pandapower network: each bus is named by its index."]
    if out.out_of_service:
        counts = ", ".join(f"{count:,} {table}" for table, count in out.out_of_service.items())
        notes.append(f"Out of service, so left out: {counts}.")
    if out.idle_taps:
        notes.append(
            "Taps taken as neutral, as runpp takes them without a tap_changer_type (or, at a star "
            f"point, a tap_step_degree): {listed(out.idle_taps)}."
        )
    if controllers:
        notes.append(
            "Controllers are not run, as in a plain runpp, so taps and setpoints stay as saved: "
            f"controller {listed(controllers)}."
        )
    return tuple(notes)
