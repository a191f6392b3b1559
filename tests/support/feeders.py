"""Generated radial feeders of any size, as case mappings."""

from collections.abc import Sequence

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree

BASE_KV = 13.8


def radial_feeder(bus_count: int, shape: str = "bushy", seed: int = 0) -> dict[str, object]:
    """A feeder whose lowest voltage is near 0.93 pu, whatever its size.

    In a deep one nine buses in ten extend a single trunk; in a bushy one each bus hangs from any
    earlier bus. The load grows with the size: 6 MW at 1,000 buses, 19 at 10,000, 60 at 100,000.
    """
    random = np.random.default_rng(seed)
    bus = np.arange(bus_count)
    if shape == "deep":
        on_trunk = (random.random(bus_count) < 0.9) | (bus == 0)
        parent = np.append(-1, np.maximum.accumulate(np.where(on_trunk, bus, 0))[:-1])
    else:
        parent = np.append(-1, random.integers(0, bus[1:]))
    tree = Tree(parent, bus)

    p_kw = random.uniform(0.2, 1.8, bus_count) * (bus > 0)
    p_kw *= 6000 * np.sqrt(bus_count / 1000) / p_kw.sum()
    q_kvar = p_kw * random.uniform(0.4, 0.8, bus_count)
    carried_kw, carried_kvar = tree.subtree_sum(p_kw), tree.subtree_sum(q_kvar)
    # Heavier conductors where more is carried.
    r_ohm = random.uniform(0.5, 1.5, bus_count) / np.sqrt(carried_kw) * (bus > 0)
    x_over_r = random.uniform(0.5, 1.5, bus_count)
    drop_pu = tree.path_sum(r_ohm * (carried_kw + x_over_r * carried_kvar)) / (1000 * BASE_KV**2)
    r_ohm *= 0.065 / drop_pu.max()

    def rounded(values: np.ndarray) -> list[float]:
        return [float(f"{value:.5g}") for value in values[1:]]

    labels = (bus[1:] + 1).tolist()
    lines = zip(
        (parent[1:] + 1).tolist(), labels, rounded(r_ohm), rounded(r_ohm * x_over_r), strict=True
    )
    loads = zip(labels, rounded(p_kw), rounded(q_kvar), strict=True)
    return {
        "format": 1,
        "name": f"Generated {shape} feeder, {bus_count} buses, seed {seed}",
        "network": {
            "base_kv": BASE_KV,
            "sources": [{"bus": 1}],
            "lines": [{"from": a, "to": b, "r_ohm": r, "x_ohm": x} for a, b, r, x in lines],
            "loads": [{"bus": label, "p_kw": p, "q_kvar": q} for label, p, q in loads],
        },
    }


def substation(seeds: Sequence[int], shared_x_ohm: float = 0.0) -> dict[str, object]:
    """A 60-bus feeder for each seed, on one busbar. With no shared reactance between that and the
    source, the feeders do not feel each other."""
    lines, loads = [], []
    for seed in seeds:
        feeder = radial_feeder(60, ("deep", "bushy")[seed % 2], seed)["network"]
        label = {bus: f"{seed}-{bus}" for bus in range(2, 61)} | {1: "busbar"}
        lines += [
            row | {"from": label[row["from"]], "to": label[row["to"]]} for row in feeder["lines"]
        ]
        loads += [row | {"bus": label[row["bus"]]} for row in feeder["loads"]]
    if shared_x_ohm:
        lines.append({"from": "grid", "to": "busbar", "r_ohm": 0, "x_ohm": shared_x_ohm})
    sources = [{"bus": "grid" if shared_x_ohm else "busbar"}]
    network = {"base_kv": BASE_KV, "sources": sources, "lines": lines, "loads": loads}
    return {"format": 1, "name": f"Generated substation, {len(seeds)} feeders", "network": network}
