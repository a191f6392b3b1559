"""The backward-forward sweep: the fast power flow for radial networks."""

import numpy as np

from capalloc_cli.engine.balanced.fixed_point import iterate
from capalloc_cli.engine.balanced.flow import Demand, Flow
from capalloc_cli.engine.balanced.radial import Radial
from capalloc_cli.model.arrays import Complexes


def sweep(radial: Radial, demand: Demand, start_voltage_pu: Complexes) -> Flow:
    tree = radial.tree
    impedance = radial.impedance_pu[:, None]
    source_voltage = radial.source_voltage_pu[:, None]
    ratio = radial.voltage_ratio[:, None]
    has_ratios = bool((ratio != 1).any())

    def update(demand: Demand, voltage: Complexes) -> tuple[Complexes, Complexes]:
        current = tree.subtree_sum(demand.drawn_current(voltage))
        drop = tree.path_sum(impedance * current)
        return np.subtract(source_voltage, drop, out=drop), current

    if has_ratios:
        demand = demand.times(1.0, np.abs(ratio), np.abs(ratio) ** 2)
    voltage, current, solved = iterate(update, demand, start_voltage_pu / ratio, tree.size)
    if has_ratios:
        voltage *= ratio
    link_current = current[radial.link_bus]
    link_current *= radial.link_share[:, None]
    return Flow(voltage, link_current, np.zeros((0, len(solved))), solved)
