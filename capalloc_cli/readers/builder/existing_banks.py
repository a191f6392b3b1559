"""The capacitors among the shunt rows, each with a name of its own."""

from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.readers.builder.topology import Topology


def existing_banks(topology: Topology) -> tuple[ExistingBank, ...]:
    """A row with no name is `cap_BUS`; a repeat is numbered from 2. Dead buses' rows are left out,
    but keep their names, so that closing a switch renames nothing."""
    rows = zip(topology.tables["shunts"].rows, topology.bus_of["shunts"].tolist(), strict=True)
    capacitors = [(row, bus) for row, bus in rows if row["kvar"] > 0]
    given = {row.get("name") for row, _ in capacitors}
    taken: set[str] = set()
    last_number: dict[str, int] = {}
    banks = []
    for row, bus in capacitors:
        name = stem = row.get("name") or f"cap_{row['bus']}"
        while name in taken or (name in given and name != row.get("name")):
            last_number[stem] = last_number.get(stem, 1) + 1
            name = f"{stem}_{last_number[stem]}"
        taken.add(name)
        if topology.supplied[bus]:
            rating = row["kvar"], row.get("rated_kv")
            banks.append(ExistingBank(name, row["bus"], *rating, pinned=bool(row.get("pinned"))))
    return tuple(banks)
