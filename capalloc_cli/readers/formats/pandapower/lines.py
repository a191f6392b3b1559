"""pandapower's lines, switches and impedances."""

import math

from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.pandapower.conversion import Conversion, Element, Refusal

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def convert_switch(switch: Element, out: Conversion) -> None:
    kind, closed = str(switch.cells.get("et")), switch.flag("closed", None)
    if kind in _SWITCHED_TABLES:
        if not closed:
            branch = f"{_SWITCHED_TABLES[kind]} {int(switch.number('element'))}"
            out.open_switches[branch].add(out.bus(switch))
        return
    if kind != "b":
        raise Refusal(f"et is {shown(kind)}; make it b, l, t or t3")
    start, end = out.bus(switch), out.bus(switch, "element")
    if start == end:
        return
    x_ohm = switch.number("z_ohm", 0) / math.hypot(1, out.switch_r_over_x)
    max_ka = switch.limit("in_ka")
    row = {
        "from": start,
        "to": end,
        "name": switch.label,
        "closed": None if closed and out.dead_buses.isdisjoint((start, end)) else False,
        "r_ohm": x_ohm * out.switch_r_over_x,
        "x_ohm": x_ohm,
        "max_a": max_ka and max_ka * 1000,
    }
    out.add("lines", switch, row)


def convert_line(line: Element, out: Conversion) -> None:
    start, end = out.bus(line, "from_bus"), out.bus(line, "to_bus")
    opened = out.open_switches.get(line.label, ())
    km, parallel = line.number("length_km"), line.positive("parallel")
    us_per_nf = 2 * math.pi * out.frequency_hz / 1000
    max_ka = line.limit("max_i_ka")
    row = {
        "from": start,
        "to": end,
        "name": line.label,
        **out.switch_state(
            start in opened or start in out.dead_buses,
            end in opened or end in out.dead_buses,
            by_switch=bool(opened),
        ),
        "r_ohm": line.number("r_ohm_per_km") * km / parallel,
        "x_ohm": line.number("x_ohm_per_km") * km / parallel,
        "b_us": line.number("c_nf_per_km") * us_per_nf * km * parallel or None,
        "g_us": line.number("g_us_per_km", 0) * km * parallel or None,
        "max_a": (max_ka and max_ka * 1000 * parallel * line.allowed_loading()) or None,
    }
    out.add("lines", line, row)


def convert_impedance(impedance: Element, out: Conversion) -> None:
    start, end = out.bus(impedance, "from_bus"), out.bus(impedance, "to_bus")
    series = complex(impedance.number("rft_pu"), impedance.number("xft_pu"))
    back = complex(impedance.number("rtf_pu"), impedance.number("xtf_pu"))
    shunt = complex(impedance.number("gf_pu", 0), impedance.number("bf_pu", 0))
    far_shunt = complex(impedance.number("gt_pu", 0), impedance.number("bt_pu", 0))
    if series != back or shunt != far_shunt:
        raise Refusal("differs between its two directions, which is not modelled; make them equal")
    rated_mva = impedance.positive("sn_mva")
    base_ohm = out.base_kv[end] ** 2 / rated_mva
    row = {
        "from": start,
        "to": end,
        "name": impedance.label,
        "closed": None if out.dead_buses.isdisjoint((start, end)) else False,
        "r_ohm": series.real * base_ohm,
        "x_ohm": series.imag * base_ohm,
    }
    if out.base_kv[start] == out.base_kv[end]:
        us = 2e6 * shunt / base_ohm
        out.add("lines", impedance, row | {"g_us": us.real or None, "b_us": us.imag or None})
    else:
        kva = 2000 * shunt * rated_mva
        row |= {"no_load_kw": kva.real or None, "no_load_kvar": -kva.imag or None}
        out.add("transformers", impedance, row)
