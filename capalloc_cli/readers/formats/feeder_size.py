"""A feeder's load, voltage drop and losses, roughly: enough to tell kW from MW."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FeederSize:
    load_kw: float
    load_a: float
    resistance_ohm: float  # of all the lines
    drop_pu: float  # the largest
    loss_share: float  # of the load's kVA


def estimate_size(network: Mapping[str, Any]) -> FeederSize:
    """From a case's `network` of one voltage, by linear flows on the shortest paths."""
    base_kv = network["base_kv"]
    neighbours = defaultdict(list)
    for line in network.get("lines", ()):
        if line.get("closed", True):
            impedance = complex(line["r_ohm"], abs(line["x_ohm"]))
            neighbours[line["from"]].append((line["to"], impedance))
            neighbours[line["to"]].append((line["from"], impedance))
    flows: dict[object, complex] = defaultdict(complex)
    for load in network.get("loads", ()):
        flows[load["bus"]] += complex(abs(load["p_kw"]), abs(load["q_kvar"]))
    total = sum(flows.values(), 0j)
    drops = dict.fromkeys((source["bus"] for source in network["sources"]), 0.0)
    buses, tree = list(drops), []
    for bus in buses:
        for other, impedance in neighbours[bus]:
            if other not in drops:
                drops[other] = 0.0
                buses.append(other)
                tree.append((bus, other, impedance))
    for parent, bus, _ in reversed(tree):
        flows[parent] += flows[bus]
    kva_per_siemens = 1e3 * base_kv**2
    loss_kw = 0.0
    for parent, bus, impedance in tree:
        drops[bus] = drops[parent] + (impedance.conjugate() * flows[bus]).real / kva_per_siemens
        loss_kw += impedance.real * abs(flows[bus]) * abs(flows[bus]) / kva_per_siemens
    return FeederSize(
        total.real,
        abs(total) / base_kv / math.sqrt(3),
        sum(impedance.real for _, _, impedance in tree),
        # Buses that no line reaches are another error, which is told in its own words.
        max(drops.values()) if len(drops) >= len(neighbours) else math.nan,
        loss_kw / (abs(total) or 1),
    )
