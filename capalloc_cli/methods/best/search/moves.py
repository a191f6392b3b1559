"""Small changes to one bus: add, drop, resize or reschedule a bank; empty it or fill it."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.best.search.problem import PlacementProblem
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA


@dataclass(frozen=True, eq=False)
class Moves:
    """The first changes nothing. Those up to `first_addition` take something away."""

    site: Ints  # a position among the buses that the moves were made for
    counts: Ints  # what the bus then holds, per size and period
    rating_change_pu: Floats  # per period
    investment_change: Floats
    count_change: Ints
    site_change: Ints
    first_addition: int

    @classmethod
    def of(cls, problem: PlacementProblem, held: Ints) -> "Moves":
        """From held[site, size, period]."""
        sites, sizes, periods = held.shape
        removed_at, removed = _removals(held)
        steps = np.einsum("st,pc->sptc", np.eye(sizes, dtype=np.int64), _schedules(problem, held))
        steps = steps.reshape(-1, sizes, periods)

        def with_each_step(site: Ints, counts: Ints) -> tuple[Ints, Ints]:
            site = np.repeat(site, len(steps))
            counts = (counts[:, None] + steps).reshape(-1, sizes, periods)
            fits = counts.max(axis=2).sum(axis=1) <= problem.study.banks.max_per_bus
            useful = fits & (counts != held[site]).any(axis=(1, 2))
            return site[useful], counts[useful]

        parts = [
            (np.zeros(1, np.int64), held[:1]),
            (removed_at, removed),
            with_each_step(removed_at, removed),
            with_each_step(np.arange(sites), held),
        ]
        additions = len(parts[-1][0])
        if problem.moves_whole_sites:
            count = held.max(axis=2).sum(axis=1)
            full, empty = np.flatnonzero(count > 1), np.flatnonzero(count == 0)
            kinds = np.unique(held[full], axis=0)
            parts.insert(1, (full, np.zeros_like(held[full])))
            parts.append((np.repeat(empty, len(kinds)), np.tile(kinds, (len(empty), 1, 1))))
            additions += len(parts[-1][0])
        site, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
        space = problem.space
        return cls(
            site=site,
            counts=counts,
            rating_change_pu=space.kvar(counts - held[site]) / BASE_KVA,
            investment_change=space.site_investment(counts) - space.site_investment(held)[site],
            count_change=(counts.max(axis=2) - held.max(axis=2)[site]).sum(axis=1),
            site_change=np.sign(counts.sum(axis=(1, 2))) - np.sign(held.sum(axis=(1, 2)))[site],
            first_addition=len(site) - additions,
        )


def _schedules(problem: PlacementProblem, held: Ints) -> Ints:
    """When a new bank may be on: always, at one level, above some load, or when another is."""
    periods = held.shape[2]
    always = np.ones((1, periods), np.int64)
    if periods == 1:
        return always
    scale = np.array([level.scale for level in problem.study.levels])
    banks = held[held.any(axis=2)]
    with_another = banks == banks.max(axis=1, keepdims=True)
    schedules = [always, np.eye(periods), scale >= scale[:, None], with_another]
    return np.unique(np.vstack(schedules).astype(np.int64), axis=0)


def _removals(held: Ints) -> tuple[Ints, Ints]:
    """Take out the bank that is on least or most, or switch one off at one level."""
    site, size = np.nonzero(held.any(axis=2))
    schedule = held[site, size]
    steps = [schedule > 0]
    if held.shape[2] > 1:
        steps.append(schedule == schedule.max(axis=1, keepdims=True))
        steps += [(schedule > 0) & level for level in np.eye(held.shape[2], dtype=bool)]
    distinct = np.unique(np.vstack([np.column_stack([site, size, step]) for step in steps]), axis=0)
    distinct = distinct[distinct[:, 2:].any(axis=1)]
    counts = held[distinct[:, 0]]
    counts[np.arange(len(distinct)), distinct[:, 1]] -= distinct[:, 2:]
    return distinct[:, 0], counts
