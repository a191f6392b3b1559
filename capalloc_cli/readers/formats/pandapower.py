"""A pandapower network, read as `runpp` understands it. A bus's label is its index."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.formats.pandapower_file import (
    Element,
    Refusal,
    SavedNet,
    other_elements,
    read_entries,
    saved_net,
)
from capalloc_cli.readers.rows import Row

_REFUSED_OPTIONS = (
    "enforce_q_lims",
    "enforce_p_lims",
    "consider_line_temperature",
    "tdpf",
    "distributed_slack",
    "run_control",
)
_DEFAULT_SWITCH_R_OVER_X = 2.0
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Conversion:
    """The rows made so far, and what is known of buses and switches."""

    def __init__(self, net: SavedNet) -> None:
        self.net = net
        self.options: dict[str, Any] = net.settings["user_pf_options"]
        settings = Element("network", "", {"f_hz": net.settings["f_hz"], **self.options})
        self.frequency_hz = settings.positive("f_hz")
        self.switch_r_over_x = settings.number("switch_rx_ratio", _DEFAULT_SWITCH_R_OVER_X)
        self.rows: defaultdict[str, list[Row]] = defaultdict(list)
        self.places: defaultdict[str, list[str]] = defaultdict(list)
        self.base_kv: dict[str, float] = {}
        self.dead_buses: set[str] = set()
        self.open_switches: defaultdict[str, set[str]] = defaultdict(set)  # buses, by branch
        self.out_of_service: Counter[str] = Counter()
        self.idle_taps: list[str] = []

    def add(self, kind: str, element: Element, row: Row) -> None:
        self.rows[kind].append({key: value for key, value in row.items() if value is not None})
        self.places[kind].append(element.label)

    def bus(self, element: Element, key: str = "bus") -> str:
        label = str(int(element.number(key)))
        if label not in self.base_kv:
            raise Refusal(f"{key} is {label}, which is not in the bus table; correct it")
        return label

    def internal_bus(self, element: Element, label: str, like: str) -> str:
        self.base_kv[label] = self.base_kv[like]
        self.add("buses", element, {"bus": label, "base_kv": self.base_kv[like], "internal": True})
        return label

    def angle(self, degrees: float) -> float:
        """A source's or a winding's angle, or 0 if the options ignore those. A tap's is kept."""
        return degrees if self.options.get("calculate_voltage_angles", True) else 0

    def switch_state(self, from_open: bool, to_open: bool, *, by_switch: bool = True) -> Row:
        if not (from_open or to_open):
            return {}
        is_neglected = by_switch and self.options.get("neglect_open_switch_branches")
        if (from_open and to_open) or is_neglected:
            return {"closed": False}
        return {"open_at": "from" if from_open else "to"}

    def characteristic(self, element: Element, table: str, step_key: str) -> Element:
        """The row of a characteristic table for the element's present step."""
        wanted = (element.number("id_characteristic_table"), element.number(step_key))
        for row in self.net.elements(table):
            if (row.cells.get("id_characteristic"), row.cells.get("step")) == wanted:
                return row
        raise Refusal(f"{table} has no step {wanted[1]:g} for characteristic {wanted[0]:g}; add it")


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
    for element in out.net.elements(table):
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


def _convert_bus(bus: Element, out: Conversion) -> None:
    label = str(bus.index)
    out.base_kv[label] = bus.positive("vn_kv")
    if not bus.flag("in_service", None):
        out.dead_buses.add(label)
    limits = {"vmin_pu": bus.limit("min_vm_pu"), "vmax_pu": bus.limit("max_vm_pu")}
    out.add("buses", bus, {"bus": label, "base_kv": out.base_kv[label], **limits})


def _convert_ext_grid(grid: Element, out: Conversion) -> None:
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


def _convert_gen(gen: Element, out: Conversion) -> None:
    if gen.flag("slack"):
        _convert_ext_grid(gen, out)
        return
    p_kw = gen.number("p_mw") * gen.number("scaling") * 1000
    out.add(
        "generators", gen, {"bus": out.bus(gen), "p_kw": p_kw, "voltage_pu": gen.number("vm_pu")}
    )


def _convert_sgen(sgen: Element, out: Conversion) -> None:
    _add_power("generators", sgen, _scaled_kva(sgen), out)


def _convert_storage(storage: Element, out: Conversion) -> None:
    _add_power("generators", storage, -_scaled_kva(storage), out)  # positive is charging


def _convert_load(load: Element, out: Conversion) -> None:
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


def _convert_motor(motor: Element, out: Conversion) -> None:
    shaft_kw = motor.number("pn_mech_mw") * motor.number("scaling") * 1000
    p_kw = shaft_kw * motor.number("loading_percent") / motor.positive("efficiency_percent")
    power_factor = motor.positive("cos_phi")
    if power_factor > 1:
        raise Refusal(f"cos_phi is {power_factor:g}; give it a number up to 1")
    _add_power("loads", motor, complex(p_kw, abs(p_kw) * math.tan(math.acos(power_factor))), out)


def _convert_ward(ward: Element, out: Conversion) -> None:
    _add_power("loads", ward, _kva(ward, "ps_mw", "qs_mvar"), out)
    _add_shunt(ward, _kva(ward, "pz_mw", "qz_mvar"), None, out)
    if ward.number("qz_mvar") < 0:  # an equivalent of a network, and no bank that could be moved
        out.rows["shunts"][-1]["pinned"] = True


def _convert_shunt(shunt: Element, out: Conversion) -> None:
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


def _convert_switch(switch: Element, out: Conversion) -> None:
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


def _convert_line(line: Element, out: Conversion) -> None:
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


def _convert_impedance(impedance: Element, out: Conversion) -> None:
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


_SIDES = ("hv", "mv", "lv")
_ROUNDING_PU = 1e-12
_TAP_TABLE = "trafo_characteristic_table"


@dataclass
class _Windings:
    """A two-winding transformer, or one leg of a star. Each pair is (from, to)."""

    name: str
    buses: tuple[str, str]
    rated_kv: tuple[float, float]
    rated_kva: float
    impedance_pu: complex  # on the rating
    no_load_kva: complex
    shift_deg: float
    is_open: tuple[bool, bool]
    taps: list[complex] = field(default_factory=lambda: [1, 1])
    from_shares: tuple[float, float] = (0.5, 0.5)  # of r and of x, before the magnetising branch


def _convert_trafo(trafo: Element, out: Conversion) -> None:
    buses = (out.bus(trafo, "hv_bus"), out.bus(trafo, "lv_bus"))
    opened = set(buses) if out.dead_buses & set(buses) else out.open_switches[trafo.label]
    parallel, rated_kva = trafo.positive("parallel"), trafo.positive("sn_mva") * 1000
    windings = _Windings(
        name=trafo.label,
        buses=buses,
        rated_kv=(trafo.positive("vn_hv_kv"), trafo.positive("vn_lv_kv")),
        rated_kva=rated_kva * parallel,
        impedance_pu=_short_circuit_pu(_at_present_tap(trafo, out), ""),
        no_load_kva=_no_load_kva(trafo, rated_kva) * parallel,
        shift_deg=trafo.number("shift_degree", 0),
        is_open=(buses[0] in opened, buses[1] in opened),
        from_shares=(
            trafo.number("leakage_resistance_ratio_hv", 0.5),
            trafo.number("leakage_reactance_ratio_hv", 0.5),
        ),
    )
    for changer in ("tap", "tap2"):
        side = str(trafo.cells.get(f"{changer}_side"))
        if side in ("hv", "lv"):
            windings.taps[side == "lv"] *= _tap_factor(trafo, changer, out)
    _add_windings(trafo, windings, out)


def _convert_trafo3w(trafo: Element, out: Conversion) -> None:
    buses = {side: out.bus(trafo, f"{side}_bus") for side in _SIDES}
    kva = {side: trafo.positive(f"sn_{side}_mva") * 1000 for side in _SIDES}
    data = _at_present_tap(trafo, out)
    # vk_hv lies between hv and mv, vk_mv between mv and lv, vk_lv between lv and hv.
    between = {
        side: _short_circuit_pu(data, f"_{side}") / min(kva[side], kva[other])
        for side, other in zip(_SIDES, ("mv", "lv", "hv"), strict=True)
    }
    half_sum = sum(between.values()) / 2
    loss_side = str(trafo.cells.get("loss_side") or out.options.get("trafo3w_losses", "hv")).lower()
    if loss_side not in _SIDES:
        raise Refusal(f"no-load losses at {shown(loss_side)} are not modelled; use hv, mv or lv")
    star = out.internal_bus(trafo, f"{trafo.label} star", buses["hv"])
    for side, opposite in zip(_SIDES, ("mv", "lv", "hv"), strict=True):
        bus, outward = buses[side], side != "hv"
        is_open, is_dead = bus in out.open_switches[trafo.label], bus in out.dead_buses
        leg = _Windings(
            name=f"{trafo.label} {side}",
            buses=(star, bus) if outward else (bus, star),
            rated_kv=(trafo.positive("vn_hv_kv"), trafo.positive(f"vn_{side}_kv")),
            rated_kva=kva[side],
            impedance_pu=(half_sum - between[opposite]) * kva[side],
            no_load_kva=_no_load_kva(trafo, kva[side]) if side == loss_side else 0,
            shift_deg=trafo.number(f"shift_{side}_degree", 0) if outward else 0,
            is_open=(is_dead or (is_open and not outward), is_dead or (is_open and outward)),
        )
        if -_ROUNDING_PU < leg.impedance_pu.real < 0:
            leg.impedance_pu = complex(0, leg.impedance_pu.imag)
        if trafo.cells.get("tap_side") == side:
            _set_leg_tap(trafo, leg, outward, out)
        _add_windings(trafo, leg, out)


def _set_leg_tap(trafo: Element, leg: _Windings, outward: bool, out: Conversion) -> None:
    factor = _tap_factor(trafo, "tap", out)
    if factor == 1 or not trafo.flag("tap_at_star_point"):
        leg.taps[outward] = factor
        return
    by_steps = not trafo.flag("tap_dependency_table")
    if by_steps and trafo.cells.get("tap_changer_type") == "Ideal":
        raise Refusal("an ideal phase shifter at the star point is not modelled; move it")
    if by_steps and trafo.cells.get("tap_step_degree") is None:
        out.idle_taps.append(trafo.label)
    else:
        leg.taps[not outward] = 1 / factor


def _at_present_tap(trafo: Element, out: Conversion) -> Element:
    """The row that has the transformer's impedances."""
    if trafo.flag("tap_dependent_impedance"):
        raise Refusal("tap_dependent_impedance is not modelled; use a tap_dependency_table")
    if trafo.flag("tap_dependency_table"):
        return out.characteristic(trafo, _TAP_TABLE, "tap_pos")
    return trafo


def _short_circuit_pu(data: Element, suffix: str) -> complex:
    z, r = data.number(f"vk{suffix}_percent"), data.number(f"vkr{suffix}_percent")
    if not 0 <= r <= abs(z):
        raise Refusal(f"vkr{suffix}_percent is {r:g}; it must lie between 0 and |vk|, {abs(z):g}")
    return complex(r, math.copysign(math.sqrt(z * z - r * r), z)) / 100


def _no_load_kva(trafo: Element, rated_kva: float) -> complex:
    kw, kva = trafo.number("pfe_kw"), trafo.number("i0_percent") / 100 * rated_kva
    return complex(kw, math.sqrt(max(kva * kva - kw * kw, 0)))


def _tap_factor(trafo: Element, changer: str, out: Conversion) -> complex:
    """What the tap multiplies its winding's voltage by."""
    if changer == "tap" and trafo.flag("tap_dependency_table"):
        row = out.characteristic(trafo, _TAP_TABLE, "tap_pos")
        return cmath.rect(row.positive("voltage_ratio"), math.radians(row.number("angle_deg")))
    steps = trafo.number(f"{changer}_pos", math.nan) - trafo.number(f"{changer}_neutral", math.nan)
    if steps == 0 or math.isnan(steps):
        return 1
    kind = trafo.cells.get(f"{changer}_changer_type")
    if f"{changer}_changer_type" not in trafo.cells and f"{changer}_phase_shifter" in trafo.cells:
        kind = "Ideal" if trafo.flag(f"{changer}_phase_shifter") else "Ratio"  # pandapower 2
    change = steps * trafo.number(f"{changer}_step_percent", 0) / 100
    angle = math.radians(trafo.number(f"{changer}_step_degree", 0))
    if not kind or kind in ("nan", "None"):  # pandapower writes some empty cells as text
        out.idle_taps.append(trafo.label)
        return 1
    if abs(change) >= 1:
        raise Refusal(f"its tap changes the voltage by {change:.0%}; check {changer}_pos")
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(change, angle)
    if kind != "Ideal":
        raise Refusal(f"a {shown(kind)} tap changer is not modelled without its table; add one")
    if change and angle:
        raise Refusal(f"an ideal phase shifter has {changer}_step_percent or _degree, not both")
    return cmath.rect(1, steps * angle or 2 * math.asin(change / 2))


def _add_windings(trafo: Element, windings: _Windings, out: Conversion) -> None:
    (start, end), taps = windings.buses, windings.taps
    from_kv, to_kv = (kv * abs(tap) for kv, tap in zip(windings.rated_kv, taps, strict=True))
    allowed_kva = windings.rated_kva * trafo.allowed_loading()
    from_a, to_a = (allowed_kva / math.sqrt(3) / kv or None for kv in windings.rated_kv)
    shift = out.angle(windings.shift_deg) + math.degrees(cmath.phase(taps[0] / taps[1])) or None
    from_end = {"from": start, "from_kv": from_kv, "shift_deg": shift, "max_from_a": from_a}
    to_end = {"to": end, "to_kv": to_kv, "max_to_a": to_a}

    def add(name: str, ends: Row, pu: complex, no_load_kva: complex = 0) -> None:
        ohms = pu * to_kv**2 * 1000 / windings.rated_kva
        row = {"name": name, "r_ohm": ohms.real, "x_ohm": ohms.imag}
        row |= {"no_load_kw": no_load_kva.real or None, "no_load_kvar": no_load_kva.imag or None}
        out.add("transformers", trafo, ends | row)

    impedance, no_load = windings.impedance_pu, windings.no_load_kva
    is_t = bool(no_load) and out.options.get("trafo_model", "t") == "t"
    # The T section z/2, y, z/2 is exactly the π section with z·k in series and y/k across.
    k = 1 + impedance * no_load.conjugate() / windings.rated_kva / 4 if is_t else 1
    state = out.switch_state(*windings.is_open)
    has_pi = not is_t or (windings.from_shares == (0.5, 0.5) and (impedance * k).real >= 0)
    if has_pi or "closed" in state:
        drawn = no_load / k.conjugate()
        drawn = complex(max(drawn.real, 0), drawn.imag) if no_load.real >= 0 else drawn
        add(windings.name, from_end | to_end | state, impedance * (k if has_pi else 1), drawn)
        return
    # That π would be lopsided or have a negative resistance, so the T is kept, with its middle.
    middle = out.internal_bus(trafo, f"{windings.name} core", end)
    r_share, x_share = windings.from_shares
    first = complex(impedance.real * r_share, impedance.imag * x_share)
    onward = {"from": middle, "from_kv": to_kv}
    from_state = out.switch_state(windings.is_open[0], False)
    to_state = out.switch_state(False, windings.is_open[1])
    add(f"{windings.name} in", from_end | {"to": middle, "to_kv": to_kv} | from_state, first)
    add(f"{windings.name} out", onward | to_end | to_state, impedance - first)
    add(middle, onward | to_end | {"open_at": "to"}, 0, no_load)


# In order: branches need the buses and the switches.
_CONVERTERS: dict[str, Callable[[Element, Conversion], None]] = {
    "bus": _convert_bus,
    "switch": _convert_switch,
    "line": _convert_line,
    "impedance": _convert_impedance,
    "trafo": _convert_trafo,
    "trafo3w": _convert_trafo3w,
    "ext_grid": _convert_ext_grid,
    "gen": _convert_gen,
    "sgen": _convert_sgen,
    "storage": _convert_storage,
    "load": _convert_load,
    "motor": _convert_motor,
    "ward": _convert_ward,
    "shunt": _convert_shunt,
}
