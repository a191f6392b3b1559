"""The base voltage of each bus."""

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.topology import Topology, components
from capalloc_cli.readers.findings import Findings


def base_voltages(topology: Topology, default_kv: float | None, findings: Findings) -> Floats:
    """A bus's own, else the network's, else that of a bus which lines join it to."""
    base_kv = np.full(len(topology.labels), default_kv or np.nan)
    own_kv = topology.tables["buses"].numbers("base_kv", default_kv or np.nan)
    base_kv[topology.bus_of["buses"]] = own_kv
    lines = np.flatnonzero((topology.from_closed | topology.to_closed)[: topology.line_count])
    first, second = topology.from_bus[lines], topology.to_bus[lines]
    unknown = np.isnan(base_kv)
    if unknown.any():
        zone = components(len(base_kv), first, second)
        zone_kv = np.full(len(base_kv), np.nan)
        zone_kv[zone[~unknown]] = base_kv[~unknown]
        base_kv[unknown] = zone_kv[zone[unknown]]
    missing = np.flatnonzero(np.isnan(base_kv) & topology.supplied)
    if len(missing):
        names = listed([topology.labels[bus] for bus in missing])
        where = "" if unknown.all() else f" for buses {names}"
        message = f"missing{where}; give the line-to-line voltage in kV, as in base_kv: 13.8"
        findings.add(("network", "base_kv"), message)
    for line in lines[np.abs(base_kv[first] / base_kv[second] - 1) > 1e-6]:
        start, end = (
            f"bus {topology.labels[bus]} at {base_kv[bus]:g} kV"
            for bus in (topology.from_bus[line], topology.to_bus[line])
        )
        message = f"a line cannot join {start} to {end}; make it a transformer or correct base_kv"
        findings.add(topology.branch_path(line), message)
    return base_kv
