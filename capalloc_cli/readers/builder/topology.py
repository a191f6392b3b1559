"""Which buses exist, at what base voltage, which branches join them, and which are supplied."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capalloc_cli.engine.numerics.tree import components
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.findings import Findings, KeyPath, misspelling_hint, shown
from capalloc_cli.readers.rows import MAX_BUSES, ROW_TYPES, Row
from capalloc_cli.readers.schema import NetworkSection

_DEVICES = {"loads": "load", "shunts": "shunt", "generators": "generator"}
_MOST_LABELS_COMPARED = 2_000_000


class Columns:
    """Lists of rows, end to end, read a key at a time. Only lists that have the key are read."""

    def __init__(self, *lists: Sequence[Row]) -> None:
        self.rows = list(chain(*lists))
        self._lists = lists

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _keys(self) -> list[set[str]]:
        return [set[str]().union(*rows) for rows in self._lists]

    def values(self, key: str, dtype: type = object) -> NDArray[Any]:
        """None, or as a float NaN, where a row lacks the key."""
        parts = [
            np.array([row.get(key) for row in rows], dtype)
            if key in keys
            else np.full(len(rows), None if dtype is object else np.nan)
            for rows, keys in zip(self._lists, self._keys, strict=True)
        ]
        return np.concatenate(parts)

    def numbers(self, key: str, default: float | Floats = np.nan) -> Floats:
        numbers = self.values(key, float)
        return np.where(np.isnan(numbers), default, numbers)

    def pairs(self, real_key: str, imaginary_key: str, default: float = np.nan) -> Complexes:
        values = self.numbers(real_key, default) + 1j * self.numbers(imaginary_key, default)
        return np.asarray(values, complex)

    def phasors(self, magnitude: Floats, degrees_key: str) -> Complexes:
        angle = np.radians(self.numbers(degrees_key, 0))
        return np.asarray(magnitude * np.exp(1j * angle), complex)

    def equal(self, key: str, value: object) -> Bools:
        return np.asarray(self.values(key) == value)


@dataclass(frozen=True, eq=False)
class Topology:
    """Every bus and branch of the case, supplied or not. Lines come before transformers."""

    tables: dict[str, Columns]
    branches: Columns
    labels: list[str]
    index: dict[str, int]  # by label
    bus_of: dict[str, Ints]  # by kind of row; -1 for an unknown bus
    from_bus: Ints
    to_bus: Ints
    from_closed: Bools
    to_closed: Bools
    supplied: Bools

    @property
    def line_count(self) -> int:
        return len(self.tables["lines"])

    @cached_property
    def supplied_index(self) -> Ints:
        """Each supplied bus's position among the supplied, which is its index in the model."""
        return np.cumsum(self.supplied) - 1

    @cached_property
    def live(self) -> Bools:
        """Per branch, whether it is supplied and closed at both ends."""
        return self.from_closed & self.to_closed & self.supplied[self.from_bus]

    def branch_path(self, branch: int) -> KeyPath:
        if branch < self.line_count:
            return ("network", "lines", int(branch))
        return ("network", "transformers", int(branch) - self.line_count)

    def branch_labels(self, branches: Ints) -> tuple[str, ...]:
        """Each branch's name, or from-to; repeats are numbered from 2."""
        chosen = map(self.branches.rows.__getitem__, branches.tolist())
        labels = [row.get("name") or f"{row['from']}-{row['to']}" for row in chosen]
        taken = set(labels)
        if len(taken) < len(labels):
            last_number: dict[str, int] = {}
            for index, label in enumerate(labels):
                number = last_number.get(label, 0) + 1
                if number > 1:
                    while f"{label} ({number})" in taken:
                        number += 1
                    labels[index] = f"{label} ({number})"
                last_number[label] = number
        return tuple(labels)


def build_topology(network: NetworkSection, findings: Findings) -> Topology | None:
    tables = {kind: Columns(network.rows(kind)) for kind in ROW_TYPES}
    branches = Columns(network.rows("lines"), network.rows("transformers"))
    from_labels, to_labels = branches.values("from").tolist(), branches.values("to").tolist()
    labels = _ordered_labels(tables["buses"].values("bus").tolist(), from_labels, to_labels)
    if not branches or len(labels) > MAX_BUSES:
        too_many = f"{len(labels):,} buses are more than the limit of {MAX_BUSES:,}"
        findings.add(("network",), too_many if branches else "has no lines; add some under `lines`")
        return None
    index = dict(zip(labels, range(len(labels)), strict=True))

    def indices(names: Iterable[str]) -> Ints:
        return np.array([index.get(name, -1) for name in names], np.int64)

    bus_of = {k: indices(tables[k].values("bus")) for k in ("buses", "sources", *_DEVICES)}
    from_bus, to_bus = indices(from_labels), indices(to_labels)
    open_from, open_to = branches.equal("open_at", "from"), branches.equal("open_at", "to")
    open_both = branches.equal("closed", False) & ~open_from & ~open_to
    closed = ~(open_from | open_to | open_both)
    island = components(len(labels), from_bus[closed], to_bus[closed])
    sources = bus_of["sources"]
    topology = Topology(
        tables,
        branches,
        labels,
        index,
        bus_of,
        from_bus,
        to_bus,
        from_closed=~(open_from | open_both),
        to_closed=~(open_to | open_both),
        supplied=np.isin(island, island[sources[sources >= 0]]),
    )
    _check_references(topology, findings)
    if (sources >= 0).all():
        _check_supply(topology, island, findings)
        _note_loops(topology, findings)
    return topology


def _ordered_labels(declared: list[str], from_labels: list[str], to_labels: list[str]) -> list[str]:
    """As under `buses` if all are there; else by number, or failing that by first mention."""
    ends = chain.from_iterable(zip(from_labels, to_labels, strict=True))
    labels = list(dict.fromkeys(chain(declared, ends)))
    if len(labels) > len(declared) and all(map(str.isdecimal, labels)):
        labels.sort(key=int)
    return labels


def _check_references(topology: Topology, findings: Findings) -> None:
    for kind, buses in topology.bus_of.items():
        rows = topology.tables[kind].rows
        for count, row in enumerate(np.flatnonzero(buses < 0).tolist()):
            cure = _hint([rows[row]["bus"]], topology, count)
            findings.add(
                ("network", kind, row, "bus"),
                f"{_DEVICES.get(kind, 'source')} on unknown bus {shown(rows[row]['bus'])}: "
                + (cure or "no line or transformer reaches it; correct the label or add the line"),
            )
        if kind not in _DEVICES:
            repeated = buses >= 0
            repeated[np.unique(buses, return_index=True)[1]] = False
            for row in np.flatnonzero(repeated).tolist():
                message = f"bus {shown(rows[row]['bus'])} is under {kind} twice; keep one row"
                findings.add(("network", kind, row, "bus"), message)
    for branch in np.flatnonzero(topology.from_bus == topology.to_bus).tolist():
        label = shown(topology.labels[topology.from_bus[branch]])
        message = f"joins bus {label} to itself; correct `from` or `to`"
        findings.add(topology.branch_path(branch), message)


def _check_supply(topology: Topology, island: Ints, findings: Findings) -> None:
    """A dead bus is left out only if it has nothing on it and does not look like a typing slip."""
    dead = ~topology.supplied
    if not dead.any():
        return
    blame: dict[int, KeyPath] = {}
    undeclared = dead.copy()
    undeclared[topology.bus_of["buses"]] = False
    stranded = undeclared[topology.from_bus] & topology.from_closed & topology.to_closed
    for branch in np.flatnonzero(stranded).tolist():
        blame.setdefault(island[topology.from_bus[branch]], topology.branch_path(branch))
    for kind in _DEVICES:
        buses, rows = topology.bus_of[kind], topology.tables[kind].rows
        for row in np.flatnonzero(dead[buses] & (buses >= 0)).tolist():
            if any(rows[row].get(key) for key in ("p_kw", "q_kvar", "kvar", "voltage_pu")):
                blame.setdefault(island[buses[row]], ("network", kind, row))
    cure = "close or add a line, add a source, or correct the labels"
    members: dict[int, list[str]] = {}
    for bus in np.flatnonzero(dead):
        members.setdefault(island[bus], []).append(topology.labels[bus])
    for count, (number, path) in enumerate(blame.items()):
        names = members.pop(number)
        subject = f"bus {names[0]} is" if len(names) == 1 else f"buses {listed(names)} are"
        findings.add(
            path,
            f"{subject} not supplied: no path of closed branches leads to a source; "
            + (_hint(names, topology, count) or cure),
        )
    if members:
        names = list(chain.from_iterable(members.values()))
        findings.notes.append(f"Buses left out, being dead with nothing on them: {listed(names)}.")


def _hint(suspects: list[str], topology: Topology, earlier_count: int) -> str | None:
    """Only the first errors of a large network get one: each goes through all the labels."""
    if earlier_count * len(topology.labels) > _MOST_LABELS_COMPARED:
        return None
    return misspelling_hint(suspects, topology.labels)


def _note_loops(topology: Topology, findings: Findings) -> None:
    """Names the last branch of each loop, as ties are listed last. The sources count as one bus."""
    live, sources = topology.live, np.unique(topology.bus_of["sources"])
    if findings.failed or live.sum() <= topology.supplied.sum() - len(sources):
        return
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    count = len(topology.labels)
    merged = np.arange(count)
    merged[sources] = sources[0]
    branches = np.flatnonzero(live)
    low, high = np.sort([merged[topology.from_bus[live]], merged[topology.to_bus[live]]], axis=0)
    first = np.unique(low * count + high, return_index=True)[1]
    ends = (low[first].astype(np.int32), high[first].astype(np.int32))
    tree = minimum_spanning_tree(coo_array((branches[first] + 1.0, ends), shape=(count, count)))
    closing = np.setdiff1d(branches, tree.data.astype(np.int64) - 1)
    findings.notes.append(
        f"The network is not radial: it has {counted(len(closing), 'loop')}, closed by "
        f"{listed(topology.branch_labels(closing))}. Mark any tie line that should be open."
    )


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
