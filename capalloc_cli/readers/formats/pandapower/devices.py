"""pandapower's buses, and the elements on one bus."""

import math

from capalloc_cli.readers.formats.pandapower.conversion import Conversion, Element, Refusal


def convert_bus(bus: Element, out: Conversion) -> None:
    label = str(bus.index)
    out.base_kv[label] = bus.positive("vn_kv")
    if not bus.flag("in_service", None):
        out.dead_buses.add(label)
    limits = {"vmin_pu": bus.limit("min_vm_pu"), "vmax_pu": bus.limit("max_vm_pu")}
    out.add("buses", bus, {"bus": label, "base_kv": out.base_kv[label], **limits})


def convert_ext_grid(grid: Element, out: Conversion) -> None:
    r_over_x = grid.limit("rx_max")
    row = {
        "bus": out.bus(grid),
        "voltage_pu": grid.number("vm_pu"),
        "angle_deg": out.angle(grid.number("va_degree", 0)) or None,
        "short_circuit_mva": grid.limit("s_sc_max_mva"),
        "x_over_r": r_over_x and 1 / r_over_x,
    }
    for other in out.rows["sources"]:
        if other["bus"] == row["bus"]:
            if any(other.get(key) != row[key] for key in ("voltage_pu", "angle_deg")):
                raise Refusal("another source holds its bus at another voltage; keep one")
            if "short_circuit_mva" in other:
                other["short_circuit_mva"] += row["short_circuit_mva"] or 0
            return
    out.add("sources", grid, row)


def convert_gen(gen: Element, out: Conversion) -> None:
    if gen.flag("slack"):
        convert_ext_grid(gen, out)
        return
    p_kw = gen.number("p_mw") * gen.number("scaling") * 1000
    out.add(
        "generators", gen, {"bus": out.bus(gen), "p_kw": p_kw, "voltage_pu": gen.number("vm_pu")}
    )


def convert_sgen(sgen: Element, out: Conversion) -> None:
    _add_power("generators", sgen, _scaled_kva(sgen), out)


def convert_storage(storage: Element, out: Conversion) -> None:
    _add_power("generators", storage, -_scaled_kva(storage), out)  # positive is charging


def convert_load(load: Element, out: Conversion) -> None:
    kva = rest = _scaled_kva(load)
    if out.options.get("voltage_depend_loads", True):
        for model, letter in (("impedance", "z"), ("current", "i")):
            both = load.number(f"const_{letter}_percent", 0)
            p_percent = load.number(f"const_{letter}_p_percent", both)
            q_percent = load.number(f"const_{letter}_q_percent", both)
            if p_percent or q_percent:
                part = complex(kva.real * p_percent, kva.imag * q_percent) / 100
                _add_power("loads", load, part, out, model)
                rest -= part
    _add_power("loads", load, rest, out)


def convert_motor(motor: Element, out: Conversion) -> None:
    shaft_kw = motor.number("pn_mech_mw") * motor.number("scaling") * 1000
    p_kw = shaft_kw * motor.number("loading_percent") / motor.positive("efficiency_percent")
    power_factor = motor.positive("cos_phi")
    if power_factor > 1:
        raise Refusal(f"cos_phi is {power_factor:g}; give it a number up to 1")
    _add_power("loads", motor, complex(p_kw, abs(p_kw) * math.tan(math.acos(power_factor))), out)


def convert_ward(ward: Element, out: Conversion) -> None:
    _add_power("loads", ward, _kva(ward, "ps_mw", "qs_mvar"), out)
    _add_shunt(ward, _kva(ward, "pz_mw", "qz_mvar"), None, out)
    if ward.number("qz_mvar") < 0:  # an equivalent of a network, and no bank that could be moved
        out.rows["shunts"][-1]["pinned"] = True


def convert_shunt(shunt: Element, out: Conversion) -> None:
    if shunt.flag("step_dependency_table"):
        kva = _kva(out.characteristic(shunt, "shunt_characteristic_table", "step"))
    else:
        kva = _kva(shunt) * shunt.number("step")
    _add_shunt(shunt, kva, shunt.positive("vn_kv", out.base_kv[out.bus(shunt)]), out)


def _kva(element: Element, p_key: str = "p_mw", q_key: str = "q_mvar") -> complex:
    return complex(element.number(p_key) * 1000, element.number(q_key) * 1000)


def _scaled_kva(element: Element) -> complex:
    return _kva(element) * element.number("scaling")


def _add_power(
    kind: str, element: Element, kva: complex, out: Conversion, model: str | None = None
) -> None:
    row = {"bus": out.bus(element), "p_kw": kva.real, "q_kvar": kva.imag, "model": model}
    out.add(kind, element, row)


def _add_shunt(element: Element, drawn_kva: complex, kv: float | None, out: Conversion) -> None:
    # pandapower counts what a shunt draws, so its capacitors are negative.
    row = {"bus": out.bus(element), "kvar": -drawn_kva.imag, "p_kw": drawn_kva.real or None}
    out.add("shunts", element, row | {"rated_kv": kv})
