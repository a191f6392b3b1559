"""Where each bus goes in a single-line drawing: long runs straight, laterals beside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.network import Network

MAX_LATERALS = 150
_PRIMARY_KV = 1.0


@dataclass(frozen=True, eq=False)
class Layout:
    """A bus that is not drawn has the place of the drawn bus that feeds it."""

    tree: Tree
    column: Ints  # branches from the source
    row: Ints
    drawn: Bools
    runs: list[list[int]]  # buses along one row; the first hangs from its parent, if it has one
    loops: Ints  # the branches that are not in the tree
    all_runs: list[list[int]]  # with those that are not drawn


def lay_out(network: Network | Circuit, marked: Sequence[int] = ()) -> Layout:
    """No two lines of the tree cross.

    Of more than MAX_LATERALS, those that lead to most `marked` buses are drawn, then those with
    most primary buses.
    """
    grid, size = network.grid, network.grid.bus_count
    tree = Tree.spanning(size, grid.from_bus, grid.to_bus, grid.source_bus)
    column = tree.path_sum(np.ones(size)).astype(np.int64) - 1
    weight = np.where(primary_buses(grid), 1, 1 / size)
    weight[list(marked)] = size
    all_runs = _runs_by_weight(tree, weight)
    runs = all_runs[: len(grid.source_bus) + MAX_LATERALS]
    laterals: dict[int, list[list[int]]] = {}
    for run in runs:
        laterals.setdefault(int(tree.parent[run[0]]), []).append(run)
    row, top = np.zeros(size, np.int64), 0
    for trunk in laterals[-1]:
        placed = _place_feeder(trunk, laterals, column, row)
        row[placed] += top - row[placed].min()
        top = int(row[placed].max()) + 1
    drawn = np.zeros(size, bool)
    drawn[np.concatenate(runs)] = True
    for bus in tree.order[~drawn[tree.order]].tolist():
        column[bus], row[bus] = column[tree.parent[bus]], row[tree.parent[bus]]
    in_tree = (tree.parent[grid.to_bus] == grid.from_bus) | (
        tree.parent[grid.from_bus] == grid.to_bus
    )
    return Layout(tree, column, row, drawn, runs, np.flatnonzero(~in_tree), all_runs)


def primary_buses(grid: Grid) -> Bools:
    """All of them, in a network that has no primary."""
    primary = grid.base_kv > _PRIMARY_KV
    return primary if primary.any() else ~primary


def trace(layout: Layout, place: Complexes, fed: Bools, least_pt: float) -> Complexes:
    """One line, broken by NaN, along the edges into the `fed` buses. Specks are left out."""
    parent, pieces = layout.tree.parent, [np.zeros(0, complex)]
    for run in layout.all_runs:
        ends = [bus for bus in run if fed[bus] and parent[bus] >= 0]
        path: list[int] = []
        for bus in ends:
            path += [bus] if path and path[-1] == parent[bus] else [-1, parent[bus], bus]
        points = np.where(np.array(path) < 0, np.nan, place[path])
        seen = points[np.isfinite(points)]
        if seen.size and abs(seen - seen[0]).max() >= least_pt:
            pieces.append(points)
    points = np.concatenate(pieces)
    return np.where(np.isnan(points), complex(np.nan, np.nan), points)


def _runs_by_weight(tree: Tree, weight: Floats) -> list[list[int]]:
    """Each bus's run goes on through the child that leads farthest."""
    parent = tree.parent.tolist()
    reach, following = [0] * tree.size, [-1] * tree.size
    for bus in reversed(tree.order.tolist()):
        above = parent[bus]
        if above >= 0 and reach[bus] + 1 >= reach[above]:
            reach[above], following[above] = reach[bus] + 1, bus
    heads = np.setdiff1d(np.arange(tree.size), following)
    is_source = tree.parent[heads] < 0
    weight = np.where(is_source, np.inf, tree.subtree_sum(weight)[heads])
    ties = np.random.default_rng(0).random(len(heads))  # in order, they would bunch at one end
    ranked = heads[np.lexsort((np.where(is_source, heads, ties), -weight))]
    runs = []
    for head in ranked.tolist():
        run = [head]
        while following[run[-1]] >= 0:
            run.append(following[run[-1]])
        runs.append(run)
    return runs


def _place_feeder(
    trunk: list[int], laterals: dict[int, list[list[int]]], column: Ints, row: Ints
) -> list[int]:
    """Fill in `row` for one source's buses, with the trunk at 0, and return those buses.

    Laterals are stacked outwards, those farthest along a run first, so the way out to each later
    one is still clear. A lateral of the trunk takes the emptier side, and its own follow it there.
    """
    height = {side: np.zeros(len(trunk), np.int64) for side in (1, -1)}
    placed = list(trunk)
    waiting = [(run, 0) for bus in trunk for run in laterals.get(bus, ())]
    while waiting:
        run, side = waiting.pop()
        span = slice(column[run[0]] - 1, column[run[-1]] + 1)
        side = side or min(height, key=lambda side: height[side][span].max())
        level = height[side][span].max() + 1
        height[side][span], row[run] = level, side * level
        placed += run
        waiting += [(lateral, side) for bus in run for lateral in laterals.get(bus, ())]
    return placed
