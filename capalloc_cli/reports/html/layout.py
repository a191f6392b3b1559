"""Where each bus goes in a single-line drawing: long runs straight, laterals beside them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.grid import Grid

MAX_LATERALS = 150
LEGEND_PT = 30
_SIDE_PT = 30
_MARGIN_PT = 19
_ROW_PT = 27
_MAX_ROWS_PT = 270  # leaves the drawing room on the first printed page
_MAX_MAP_PT = 340
_MAX_SECONDARY_BUSES = 60
_LEAST_LOCATED = 0.5  # the share of primary buses that need coordinates for a map
_STRAY = 10  # times the distance from the middle within which nine buses in ten lie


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


def lay_out(grid: Grid, marked: Sequence[int] = ()) -> Layout:
    """No two lines of the tree cross.

    Of more than MAX_LATERALS, those that lead to most `marked` buses are drawn, then those with
    most primary buses.
    """
    size = grid.bus_count
    tree = Tree.spanning(size, grid.from_bus, grid.to_bus, grid.source_bus)
    column = tree.path_sum(np.ones(size)).astype(np.int64) - 1
    weight = np.where(grid.is_primary, 1, 1 / size)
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


@dataclass(frozen=True, eq=False)
class Plot:
    """Where all goes on the page, in points, as x + jy."""

    place: Complexes  # per bus
    edge_middle: Complexes  # per bus, of the line from its parent
    drawn: Bools
    strokes: list[tuple[Complexes, float, str]]  # points, with NaN to lift the pen; width; legend
    height_pt: float
    spacing_pt: float  # between neighbouring buses
    name_room_pt: float
    loops: Ints  # the edges that close one, and are to be drawn
    is_map: bool = False


def schematic(layout: Layout, width_pt: float, least_height_pt: float) -> Plot:
    column_pt = (width_pt - 2 * _SIDE_PT) / max(1, layout.column.max())
    row_pt = min(_ROW_PT, _MAX_ROWS_PT / max(1, layout.row.max()))
    rows_pt = row_pt * layout.row.max()
    height_pt = max(rows_pt, least_height_pt) + 2 * _MARGIN_PT + LEGEND_PT
    x = _SIDE_PT + column_pt * layout.column
    y = (height_pt + LEGEND_PT + rows_pt) / 2 - row_pt * layout.row
    place, points = x + 1j * y, []
    for run in layout.runs:
        parent = layout.tree.parent[run[0]]
        start = run[0] if parent < 0 else parent
        points += [place[start], x[start] + 1j * y[run[0]], place[run[-1]], np.nan]
    spacing_pt = min(column_pt, row_pt)
    strokes = [(np.array(points), float(np.clip(spacing_pt / 8, 0.4, 1.1)), "")]
    middle = place - column_pt / 2
    return Plot(
        place, middle, layout.drawn, strokes, height_pt, spacing_pt, column_pt, layout.loops
    )


def located(grid: Grid) -> Bools | None:
    """The buses with believable coordinates; None if they are too few for a map."""
    if grid.coordinates is None:
        return None
    place = grid.coordinates @ np.array([1, 1j])
    known = np.isfinite(place)
    off = abs(place - np.median(place[known].real) - 1j * np.median(place[known].imag))
    reach = np.percentile(off[known], 90)
    known &= off <= _STRAY * reach  # such as (0, 0) for "not known"
    return known if reach > 0 and known[grid.is_primary].mean() >= _LEAST_LOCATED else None


def on_coordinates(
    grid: Grid, layout: Layout, known: Bools, width_pt: float, least_height_pt: float
) -> Plot:
    primary, parent = grid.is_primary, layout.tree.parent
    drawn = primary | ((~primary).sum() <= _MAX_SECONDARY_BUSES)
    place = _completed(grid, layout, known)
    low = complex(place[drawn].real.min(), place[drawn].imag.min())
    span = complex(np.ptp(place[drawn].real), np.ptp(place[drawn].imag))
    scale = 1 / (max(span.real / (width_pt - 2 * _SIDE_PT), span.imag / _MAX_MAP_PT) or 1)
    height_pt = max(span.imag * scale, least_height_pt) + 2 * _MARGIN_PT + LEGEND_PT
    place = (place - low - span / 2) * scale + complex(width_pt, height_pt + LEGEND_PT) / 2
    for bus in layout.tree.order[~drawn[layout.tree.order]].tolist():
        place[bus] = place[parent[bus]] if parent[bus] >= 0 else place[bus]
    lengths = abs(place - place[parent])[drawn & (parent >= 0)]
    spacing_pt = float(np.median(lengths[lengths > 0])) if lengths.any() else _ROW_PT
    is_main = (np.bincount(grid.node_bus, minlength=grid.bus_count) == 3) & primary
    width = 1.6 if spacing_pt >= 4 else 1.2
    kinds = (
        (is_main, width, "Three phases"),
        (primary & ~is_main, width * 0.4, "One or two phases"),
        (drawn & ~primary, width * 0.4, ""),
    )
    strokes = [
        (trace(layout, place, fed, least_pt=1), width_pt, name)
        for fed, width_pt, name in kinds
        if (fed & (parent >= 0)).any()
    ]
    middle = (place + place[parent]) / 2
    loops = layout.loops[(drawn[grid.from_bus] & drawn[grid.to_bus])[layout.loops]]
    return Plot(place, middle, drawn, strokes, height_pt, spacing_pt, 1.5 * spacing_pt, loops, True)


def _completed(grid: Grid, layout: Layout, known: Bools) -> Complexes:
    """A bus with no coordinates takes those of the bus that feeds it, or else of one it feeds."""
    assert grid.coordinates is not None
    x, y = np.where(known, grid.coordinates.T, np.nan)
    if _are_degrees(x[known], y[known]):
        x = x * np.cos(np.radians(y[known].mean()))
    place, parent, order = x + 1j * y, layout.tree.parent, layout.tree.order
    order = order[parent[order] >= 0].tolist()
    for pairs in ([(b, parent[b]) for b in order], [(parent[b], b) for b in order[::-1]]) * 2:
        for bus, neighbour in pairs:
            if np.isnan(place[bus]):
                place[bus] = place[neighbour]
    return np.asarray(np.where(np.isnan(place), np.nanmean(place), place))


def _are_degrees(x: Floats, y: Floats) -> bool:
    is_small = max(np.ptp(x), np.ptp(y)) < 2
    return bool(is_small and abs(x).max() <= 180 and 5 < abs(y).min() <= abs(y).max() < 85)
