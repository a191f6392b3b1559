"""Branches of zero impedance, where they would leave a current undetermined."""

import numpy as np

from capalloc_cli.model.arrays import Bools, Complexes, Floats
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.branches import PiSections
from capalloc_cli.readers.builder.topology import Topology
from capalloc_cli.readers.findings import Findings

SAME_VOLTAGE_PU = 1e-9


class _Groups:
    """Union-find over the buses that ties join."""

    def __init__(self) -> None:
        self.parent: dict[int, int] = {}

    def root(self, bus: int) -> int:
        while (parent := self.parent.get(bus, bus)) != bus:
            self.parent[bus] = bus = self.parent.get(parent, parent)
        return bus


def settle_ties(
    topology: Topology,
    sections: PiSections,
    source_voltage_pu: Complexes,
    held_voltage_pu: Floats,
    findings: Findings,
) -> Bools:
    """The ties to leave out: those in a loop of ties, or between sources at one voltage.

    Of several generators tied to each other or to a source, only one goes on holding the voltage:
    the others are cleared in `held_voltage_pu`. Neither step changes any voltage or loss.
    """
    live = topology.from_closed & topology.to_closed & topology.supplied[topology.from_bus]
    ties = np.flatnonzero(live & (sections.impedance_pu == 0))
    changes_voltage = np.abs(sections.ratio - 1) > SAME_VOLTAGE_PU
    sources = dict(zip(topology.bus_of["sources"].tolist(), source_voltage_pu, strict=True))
    held = np.flatnonzero(~np.isnan(held_voltage_pu))
    setpoints = dict(zip(held.tolist(), held_voltage_pu[held], strict=True)) | sources
    bypassed = np.zeros(len(live), bool)
    groups = _Groups()
    # Plain ties go first, so each group that they form is at one voltage.
    for tie in ties[np.argsort(changes_voltage[ties], kind="stable")].tolist():
        ends = (groups.root(int(bus[tie])) for bus in (topology.from_bus, topology.to_bus))
        # A group's root is the bus that holds its voltage.
        other, root = sorted(ends, key=lambda bus: (bus in sources, bus in setpoints))
        undetermined = root == other or other in setpoints
        if undetermined and changes_voltage[tie]:
            message = "has no impedance, yet both its voltages are fixed; give its impedance"
            findings.add(topology.branch_path(tie), message)
        elif root == other:
            bypassed[tie] = True
        elif not undetermined:
            groups.parent[other] = root
        elif _differ(setpoints[root], setpoints[other], in_angle=other in sources):
            findings.add(
                topology.branch_path(tie),
                f"joins buses {topology.labels[root]} and {topology.labels[other]}, held at "
                "different voltages, with no impedance; open it or give its impedance",
            )
        else:
            groups.parent[other] = root
            bypassed[tie] = other in sources
            held_voltage_pu[other] = np.nan
    if bypassed.any():
        findings.notes.append(
            "Left out, having no impedance and both ends already at one voltage: "
            f"{listed(topology.branch_labels(np.flatnonzero(bypassed)))}."
        )
    return bypassed


def _differ(first: complex, second: complex, *, in_angle: bool) -> bool:
    return abs(first - second if in_angle else abs(first) - abs(second)) > SAME_VOLTAGE_PU
