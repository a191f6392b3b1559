"""The OpenDSS commands that let a controller read the kvar flowing into a bus.

A CapControl reads what enters an element, which at the far end of a line has the wrong sign, and
at the near end includes the line's own kvar. So a link of next to no impedance goes before the bus.
"""

import numpy as np

from capalloc_cli.engine.opendss.elements import Elements
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.model.arrays import Bools

_LINK_OHM = 1e-6


def sensor_commands(wiring: Wiring, bus: int, name: str) -> list[str]:
    """The link is Line.`name`, from a new bus of the same name."""
    grid, sources = wiring.grid, wiring.survey.sources
    elements, feeds = wiring.series, wiring.feeding
    if bus in grid.source_bus:
        elements, feeds = sources, np.ones(len(sources.node), bool)
    feeds = feeds & (wiring.bus[elements.node] == bus)
    nodes = np.unique(wiring.phase[elements.node[feeds]]).tolist()
    ends = "".join(f".{node}" for node in nodes)
    return [
        *_moved(wiring, elements, feeds, name),
        f"New Line.{name} Phases={len(nodes)} Bus1={name}{ends} "
        f"Bus2=[{grid.bus_labels[bus]}{ends}] R1={_LINK_OHM:g} R0={_LINK_OHM:g} "
        "X1=0 X0=0 C1=0 C0=0 Length=1 Units=none NormAmps=0 EmergAmps=0",
        "MakeBusList",
        f"SetkVBase Bus={name} kVLL={grid.base_kv[bus]:.10g}",
    ]


def _moved(wiring: Wiring, elements: Elements, feeds: Bools, to_bus: str) -> list[str]:
    """Each terminal that has a feeding conductor goes to the same nodes of another bus."""
    commands = []
    owner = elements.spread(np.arange(len(elements.names)))
    for conductor in np.flatnonzero(feeds).tolist():
        element = owner[conductor]
        first, size = elements.first_conductor[element], elements.terminal_size[element]
        terminal = (conductor - first) // size
        nodes = wiring.phase[elements.node[first + terminal * size :][:size]]
        name, end = elements.names[element], ".".join([to_bus, *map(str, nodes.tolist())])
        is_wound = name.lower().startswith(("transformer.", "autotrans."))
        key = f"Wdg={terminal + 1} Bus" if is_wound else f"Bus{terminal + 1}"
        commands.append(f"Edit [{name}] {key}={end}")
    return list(dict.fromkeys(commands))
