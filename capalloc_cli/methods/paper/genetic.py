"""The paper's reference genetic algorithm, with each generation evaluated in one batch."""

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE, rule_excess
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.methods.paper.screening import search_space
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.result import GeneticRun
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted


class Coding:
    """The translation between genes[plan, bit] and counts[plan, site, size].

    With one size, a site's field is its number of banks. With a catalogue, a site has a field for
    each bank it can take, which holds 0 for none or the size's number. A value out of range
    stands for none.
    """

    def __init__(self, space: PlanSpace) -> None:
        self._space = space
        rules = self._rules = space.study.banks
        most = rules.max_per_bus
        if rules.max_total is not None:
            most = min(most, rules.max_total)
        if rules.budget is not None and space.size_price.min() > 0:
            most = min(most, int((rules.budget + BUDGET_TOLERANCE) / space.size_price.min()))
        self._size_count = len(rules.sizes)
        fields, self._highest = (1, most) if self._size_count == 1 else (most, self._size_count)
        self._place_values = 1 << np.arange(self._highest.bit_length())
        self._shape = (len(space.sites), fields, len(self._place_values))
        self.length = int(np.prod(self._shape))

    def within_rules(self, genes: Bools, random: np.random.Generator) -> tuple[Bools, Ints]:
        """The genes and their counts, less random banks where a rule is broken."""
        values = genes.reshape(len(genes), *self._shape) @ self._place_values
        values[values > self._highest] = 0
        counts, sizes = values, np.arange(1, self._size_count + 1)
        if self._size_count > 1:
            counts = (values[..., None] == sizes).sum(axis=2)
        broken = self._breaks_rules(counts)
        if broken.any():
            counts[broken] = self._thinned(counts[broken], random)
            genes = genes.copy()
            genes[broken] = self.encode(counts[broken])
        return genes, counts

    def encode(self, counts: Ints) -> Bools:
        values = counts
        if self._size_count > 1:
            field = np.arange(self._shape[1])[:, None]
            values = 1 + (counts.cumsum(axis=2)[:, :, None] <= field).sum(axis=3)
            values[values > self._highest] = 0
        bits: Bools = (values[..., None] & self._place_values) > 0
        return bits.reshape(len(counts), self.length)

    def _breaks_rules(self, counts: Ints) -> Bools:
        rules = self._rules
        if rules.max_total is None and rules.budget is None and rules.max_sites is None:
            return np.zeros(len(counts), bool)
        investment = self._space.site_investment(counts[..., None]).sum(axis=1)
        site_count = counts.any(axis=2).sum(axis=1)
        return rule_excess(rules, investment, counts.sum(axis=(1, 2)), site_count) > 0

    def _thinned(self, counts: Ints, random: np.random.Generator) -> Ints:
        """Each plan's banks in a random order, up to the first that breaks a rule."""
        if self._rules.max_sites is not None:  # whole sites go first, so the rest keep their banks
            lots = np.where(counts.any(axis=2), random.random(counts.shape[:2]), np.inf)
            rank = lots.argsort(axis=1).argsort(axis=1)
            counts = counts * (rank < self._rules.max_sites)[:, :, None]
        plan, site, size = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
        shuffled = np.lexsort((random.random(len(plan)), plan))
        site, size = site[shuffled], size[shuffled]
        cost = self._space.size_price[size]
        opens_site = np.unique(plan * counts.shape[1] + site, return_index=True)[1]
        cost[opens_site] += self._rules.site_cost
        position = np.arange(len(plan)) - np.searchsorted(plan, plan)
        costs = np.zeros((len(counts), position.max(initial=0) + 1))
        costs[plan, position] = cost
        kept = rule_excess(self._rules, costs.cumsum(axis=1)[plan, position], position + 1, 0) == 0
        thinned = np.zeros_like(counts)
        np.add.at(thinned, (plan[kept], site[kept], size[kept]), 1)
        return thinned


CROSSOVER_RATE = 0.9
MUTATION_RATE = 0.02  # per bit
LEAST_CHILDREN = 3  # that the best individual can expect
MOST_CHILDREN = 20
SECONDS_PER_WORK = 5e-7  # for each unit of Solver.case_work


def run_genetic(
    study: Study,
    *,
    seed: int = 0,
    population: int = 200,
    generations: int = 100,
    screen: bool = True,
    start: Plan | None = None,
    progress: Progress = no_progress,
) -> GeneticRun:
    """The best plan met, evaluated over all levels. `start` joins the first generation."""
    _check_settings(seed, population, generations)
    evaluator = Evaluator(study)
    evaluator.evaluate(Plan())  # raises if the network has no power flow
    sites, notes = search_space(study, screened=screen)
    if start is not None:
        _check_start(evaluator, start)
        started = [study.grid.bus_index[bank.bus] for bank in start.banks]
        sites = np.union1d(sites, np.array(started, np.int64))
    space = PlanSpace(study, sites)
    coding, fitness = Coding(space), _Fitness(evaluator, space)
    random = np.random.default_rng(seed)

    set_share, mutation_rate = _bit_rates(study, coding)
    genes = random.random((population, coding.length)) < set_share
    if start is not None:
        genes[0] = coding.encode(space.counts(start)[None, ..., 0])[0]
    for generation in range(generations):
        progress("genetic algorithm", generation, generations)
        genes, counts = coding.within_rules(genes, random)
        violation, cost = fitness.of(counts)
        order = np.lexsort((cost, violation))
        elite, best = genes[order[0]], counts[order[0]]
        parents = _spin_roulette(order, (1 - mutation_rate) ** coding.length, random)
        genes = _offspring(genes[parents], mutation_rate, random)
        genes[0] = elite
    progress("genetic algorithm", generations, generations)

    # A random start can leave every individual worse than doing nothing.
    finalists = np.stack([np.zeros_like(best), best])
    winner = finalists[np.lexsort(fitness.of(finalists)[::-1])[0]]
    evaluation = evaluator.evaluate(space.plan(winner[..., None]))
    if not evaluation.feasible and len(sites) < len(study.banks.candidates):
        notes += (
            "The genetic algorithm found no plan within the limits on the screened buses; "
            "--no-screen lets it search every allowed bus.",
        )
    if study.banks.switched_extra_cost is not None:
        notes += ("The genetic algorithm places fixed banks only; it does not use banks.switched.",)
    return GeneticRun(
        plan=evaluation.plan,
        total_cost=evaluation.total_cost,
        feasible=evaluation.feasible,
        seed=seed,
        population=population,
        generations=generations,
        evaluations=population * generations,
        candidates=tuple(study.grid.bus_labels[bus] for bus in sites),
        flow_count=evaluator.flow_count,
        notes=notes,
    )


def time_notice(study: Study, plan_count: int) -> str | None:
    """What to say before a run that may take long. It is worked out, not timed."""
    if not study.grid.is_unbalanced:
        return None
    work = plan_count * len(study.points) * solver_for(study).case_work
    minutes = round(work * SECONDS_PER_WORK / 60)
    if not minutes:
        return None
    duration = counted(minutes, "minute") if minutes < 120 else counted(minutes // 60, "hour")
    return (
        f"The genetic algorithm may have OpenDSS solve {plan_count:,} plans, which would take "
        f"roughly {duration}. Lower --population or --generations, or use allocate."
    )


def _bit_rates(study: Study, coding: Coding) -> tuple[float, float]:
    """The shares of bits that are set at the start, and that mutate.

    The paper's would load a circuit's hundreds of candidates with banks until it had no solution.
    There a start holds about the reactive load, and a child differs by about one bit.
    """
    if not study.grid.is_unbalanced:
        return 0.5, MUTATION_RATE
    banks = np.abs(study.grid.load_kva.imag).sum() / study.banks.sizes[-1].kvar
    bits = max(coding.length, 1)
    return min(0.5, max(banks / 2, 1) / bits), min(MUTATION_RATE, 1 / bits)


def _check_settings(seed: int, population: int, generations: int) -> None:
    settings = (("seed", seed, 0), ("population", population, 2), ("generations", generations, 1))
    problems = [
        Problem("genetic algorithm", name, f"{value} is too small; give {least} or more")
        for name, value, least in settings
        if value < least
    ]
    if problems:
        raise InputError(*problems)


def _check_start(evaluator: Evaluator, start: Plan) -> None:
    offered = {size.kvar for size in evaluator.study.banks.sizes}
    flaws = [
        f"the bank at bus {bank.bus} is switched or not in banks.sizes"
        for bank in start.banks
        if bank.switched or bank.kvar not in offered
    ] or [
        f"it breaks banks.{violation.kind}"
        for violation in evaluator.evaluate(start).violations
        if violation.level is None
    ]
    cure = "start from fixed banks that keep to the study's rules"
    if flaws:
        raise InputError(*(Problem("plan", "start", f"{flaw}; {cure}") for flaw in flaws))


def _spin_roulette(order: Ints, unmutated_share: float, random: np.random.Generator) -> Ints:
    """Parents, drawn with a chance that falls as a power of their rank.

    Costs differ by fractions of a percent, so slices in proportion to them would not select. The
    power lets the best parent expect one child that escapes mutation, however long the genes.
    """
    unmutated_share = max(unmutated_share, 1 / MOST_CHILDREN)
    power = max(1 / unmutated_share, LEAST_CHILDREN) - 1
    slices = np.cumsum(np.linspace(1, 0, len(order), endpoint=False) ** power)
    parents: Ints = order[np.searchsorted(slices, random.random(len(order)) * slices[-1])]
    return parents


def _offspring(parents: Bools, mutation_rate: float, random: np.random.Generator) -> Bools:
    """Two-point crossover of neighbouring pairs, then mutation."""
    pairs, length = len(parents) // 2, parents.shape[1]
    cuts = np.sort(random.integers(0, length + 1, (pairs, 2)))
    position = np.arange(length)
    between = (cuts[:, :1] <= position) & (position < cuts[:, 1:])
    between &= random.random((pairs, 1)) < CROSSOVER_RATE
    first, second = slice(0, 2 * pairs, 2), slice(1, 2 * pairs, 2)
    exchanged = between & (parents[first] ^ parents[second])
    children = parents ^ (random.random(parents.shape) < mutation_rate)
    children[first] ^= exchanged
    children[second] ^= exchanged
    return children


class _Fitness:
    """Evaluates counts[plan, site, size], each distinct plan once."""

    def __init__(self, evaluator: Evaluator, space: PlanSpace) -> None:
        self._evaluator, self._space = evaluator, space
        self._known: dict[bytes, tuple[float, float]] = {}

    def of(self, counts: Ints) -> tuple[Floats, Floats]:
        """The violation and the total cost."""
        compact = counts.astype(np.min_scalar_type(self._space.study.banks.max_per_bus))
        keys = [plan.tobytes() for plan in compact]
        new = {key: index for index, key in enumerate(keys) if key not in self._known}
        if new:
            costs = self._evaluator.costs(self._space.batch(counts[list(new.values())][..., None]))
            found = zip(costs.violation.tolist(), costs.total_cost.tolist(), strict=True)
            self._known.update(zip(new, found, strict=True))
        violation, cost = np.array([self._known[key] for key in keys]).T
        return violation, cost
