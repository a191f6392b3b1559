"""A network without loops, as a tree with its transformer ratios referred away."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree, components
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import Network

_RATIO_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Radial:
    """Each bus is fed from its parent through one impedance; sources through a zero one.

    Voltages and currents are referred to the source's side of all transformers: a bus's own
    voltage is `voltage_ratio` times its referred one. Parallel branches act as one.
    """

    tree: Tree
    impedance_pu: Complexes
    voltage_ratio: Complexes
    source_voltage_pu: Complexes  # per bus, that of the source which feeds it
    hub: Ints  # per bus, the one that stands for it and for all that are tied to it
    # Link k (the branches, then the sources) carries link_share[k] times the referred current
    # into bus link_bus[k]. The share is zero for plain ties, whose current nothing uses.
    link_bus: Ints
    link_share: Complexes

    @property
    def squared_ratio(self) -> Floats:
        return np.abs(self.voltage_ratio) ** 2


def as_radial(network: Network) -> Radial | None:
    """The network as a tree, or None if it has a loop or a path between two sources."""
    branches, size = network.branches, network.bus_count
    tie = _plain_ties(network)
    hub = _hubs(network, tie)
    tied = np.flatnonzero(hub != np.arange(size))
    kept = np.flatnonzero(~tie)
    from_bus, to_bus = hub[branches.from_bus[kept]], hub[branches.to_bus[kept]]
    tree = Tree.spanning(
        size, np.append(from_bus, hub[tied]), np.append(to_bus, tied), network.sources.bus
    )
    forward = tree.parent[to_bus] == from_bus
    if not (forward | (tree.parent[from_bus] == to_bus)).all():
        return None

    child = np.where(forward, to_bus, from_bus)
    step = np.where(forward, 1 / branches.ratio[kept], branches.ratio[kept])
    step_to_bus = np.ones(size, complex)
    step_to_bus[child] = step
    if (np.abs(step_to_bus[child] - step) > _RATIO_TOLERANCE).any():
        return None  # unequal parallel transformers drive a current around their loop
    ratio = tree.path_product(step_to_bus)

    referred_impedance = branches.impedance_pu[kept] / np.abs(ratio[to_bus]) ** 2
    impedance, share = _combine_parallel(referred_impedance, child, size)
    if not np.isfinite(share).all():
        return None
    link_bus = np.append(branches.to_bus, network.sources.bus)
    link_bus[kept] = child
    link_share: Complexes = np.append(
        np.zeros(network.branch_count, complex), np.ones(len(network.sources.bus))
    )
    link_share[kept] = np.where(forward, share, -share) / ratio[to_bus].conj()
    source_voltage = np.zeros(size, complex)
    source_voltage[network.sources.bus] = network.sources.voltage_pu
    source_voltage = tree.path_sum(source_voltage)
    return Radial(tree, impedance, ratio, source_voltage, hub, link_bus, link_share)


def _plain_ties(network: Network) -> Bools:
    """Branches that only make two buses one, such as bus couplers."""
    branches = network.branches
    rating = np.minimum.reduce(
        [
            branches.max_active_pu,
            branches.max_apparent_pu,
            branches.max_from_current_pu,
            branches.max_to_current_pu,
        ]
    )
    ties: Bools = (branches.impedance_pu == 0) & (branches.ratio == 1) & np.isinf(rating)
    return ties


def _hubs(network: Network, tie: Bools) -> Ints:
    """One bus for each group of tied buses, so that branches between groups show as parallel."""
    size = network.bus_count
    if not tie.any():
        return np.arange(size)
    group = components(size, network.branches.from_bus[tie], network.branches.to_bus[tie])
    hub_of_group = np.unique(group, return_index=True)[1]
    hub_of_group[group[network.sources.bus]] = network.sources.bus
    hubs: Ints = hub_of_group[group]
    return hubs


def _combine_parallel(impedance: Complexes, child: Ints, size: int) -> tuple[Complexes, Complexes]:
    """The joint impedance that feeds each bus, and each branch's share of the current."""
    shorted = np.zeros(size, bool)
    shorted[child[impedance == 0]] = True
    with np.errstate(all="ignore"):
        weight = np.where(shorted[child], impedance == 0, 1 / impedance)
        total = np.zeros(size, complex)
        np.add.at(total, child, weight)
        share = (weight / total[child]).astype(complex)
        joint = np.zeros(size, complex)
        joint[child] = impedance * share
    return joint, share
