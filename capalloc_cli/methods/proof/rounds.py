"""Rounds of bounding: where to expand, at what multipliers, and when to build a decision diagram.

These choices make a bound sharp. Any others would leave it true.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from capalloc_cli.engine.balanced.limits import Kind
from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.proof.bounding import MOST_ENCLOSURE_PASSES, Goal, Subproblem
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.diagram import BusOptions, CostedDiagram
from capalloc_cli.methods.proof.enclosure import range_ends
from capalloc_cli.methods.proof.relaxation import Relaxation
from capalloc_cli.methods.search.descent import ratings_on_grid
from capalloc_cli.methods.search.multipliers import solve_fractional
from capalloc_cli.methods.search.problem import (
    SAVING_BY_SCALE,
    SMALL_BUS_COUNT,
    Multipliers,
    Reference,
)
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.methods.search.tabu import walk_from
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA

STATES_LEFT_SHARE = 0.85  # a round pays if it leaves at most this share of the states,
GAP_CLOSED_SHARE = 0.2  # or raises the bound by this share of the gap that it leaves
PROHIBITIVE = 1e6  # a multiplier, in best costs, at which any excess outweighs all costs
POOR_GAP = 0.05  # over it, a round first rules out the ratings that alone are too dear
COST_CUTS = 8  # the most times that it does so

# Expanding between plans, with fractions of banks.
WIDE_GAP = 0.003  # it is tried where the gap is over this,
POOR_CURVATURE = 0.7  # and the under-estimate keeps less than this share of the curvature
CENTRING_STEPS_PER_BANK = 8  # of the finer grid on which the point is sought
MAX_CENTRING_STATES = 20_000_000

# Rounds on a decision diagram.
SLACK_IN_BANKS = 8  # above SMALL_BUS_COUNT, one is built only for a gap under so many banks' cost
RETRY_SHARE = 0.6  # a build or sweep that was too large is tried again at this share of its size
SWITCHED_EFFORT = 5  # switched banks under a binding voltage limit need so large a diagram
SWEPT_POINTS = 3  # the most operating points whose voltages are swept in one round
SWEPT_AT_ONCE = 100_000  # edges; with more and a wide gap, multipliers thin the diagram first
PLANS_PER_ROUND = 12  # of least under-estimate, offered to the search,
NEAR_BEST = 0.003  # if the first costs at most this share more than the best plan
REPAIRS = 6  # the most tabu searches from a relaxation's plan,
REPAIR_GAP = 0.03  # made while the gap is over this,
FIRST_REPAIR_GAP = 0.08  # or over this before there is a diagram
MOST_RIVALS = 20  # earlier plans of least under-estimate, between which to expand
MOSTLY_LOST = 0.6  # where more of the curvature is lost, the point moves nearer to far rivals
MIXING_STEPS = 30
LEAST_PART = 1e-3  # of the rivals' weight that a split must part from the rest


class Rounds:
    def __init__(self, flow: BranchFlow, search: Search, goal: Goal) -> None:
        self._flow, self._search, self._problem, self._goal = flow, search, search.problem, goal
        self._last: Relaxation | None = None
        self._model_at = lru_cache(maxsize=1)(partial(Surrogate, search))
        self._needs_multipliers = False  # whether a limit binds that no voltage sweep keeps to
        self._repairs_left = REPAIRS
        self._curvature = np.zeros(0)  # per bus and period, for a change of one unit
        # The sizes at which building and sweeping a diagram last proved too much work.
        self._too_many_states = self._too_many_edges = np.inf

    def raise_bound(self, subproblem: Subproblem, most_rounds: int) -> bool:
        """Returns whether another turn would be likely to pay, without branching."""
        if subproblem.diagram is not None:
            return self._pays(self._round_on_diagram, subproblem)
        self._last = None
        for _ in range(most_rounds):
            if not self._pays(self._round_by_period, subproblem):
                break
        if self._is_open(subproblem) and self._last and not self._goal.request.only_if_easy:
            self._try_diagram(subproblem, self._last)
        return subproblem.diagram is not None

    def settle(self, subproblem: Subproblem) -> None:
        """With no width left the ratings are known: expand at them, where nothing is estimated."""
        if not subproblem.enclose(MOST_ENCLOSURE_PASSES):
            return
        reference = self._reference_at(range_ends(subproblem.ranges)[0].astype(float))
        if reference is None:
            return
        excess, rules = self._problem.excess(reference), self._problem.study.banks
        prohibitive = PROHIBITIVE * self._search.cost_scale
        trials = [Multipliers()]
        if excess.max() > EXCESS_TOLERANCE:
            trials.append(Multipliers(np.array([excess.argmax()]), np.array([prohibitive])))
        if rules.budget is not None:
            trials.append(Multipliers(on_budget=PROHIBITIVE))
        if rules.max_total is not None:
            trials.append(Multipliers(on_count=prohibitive))
        if rules.max_sites is not None:
            trials.append(Multipliers(on_sites=prohibitive))
        for subproblem.multipliers in trials:
            relaxation = subproblem.bound_by_period(reference)
            if relaxation is not None and subproblem.diagram is not None:
                subproblem.bound_by_diagram(relaxation)

    def _is_open(self, subproblem: Subproblem) -> bool:
        return self._goal.may_go_on and not (subproblem.meets_goal or self._goal.is_refuted)

    def _pays(self, one_round: Callable[[Subproblem], None], subproblem: Subproblem) -> bool:
        """Make a round, and say whether it shrank the subproblem or raised its bound by much."""
        if not self._is_open(subproblem):
            return False
        bound, size, state_count = subproblem.bound, subproblem.size, subproblem.state_count
        one_round(subproblem)
        rose = subproblem.bound - bound > GAP_CLOSED_SHARE * (self._goal.ceiling - subproblem.bound)
        left = min(subproblem.size / size, subproblem.state_count / state_count)
        return rose or left <= STATES_LEFT_SHARE

    def _reference_at(self, units_below: Floats) -> Reference | None:
        own = np.maximum(units_below - self._problem.tree.children_sum(units_below), 0)
        return self._problem.reference(own * self._problem.choices.unit_pu)

    @property
    def _best_rating_pu(self) -> Floats:
        return self._problem.space.kvar(self._search.best.counts) / BASE_KVA

    def _choose_multipliers(self, subproblem: Subproblem) -> None:
        """Take those of a linear programme in which banks may be fractions."""
        problem = self._problem
        if self._goal.limits_bind and subproblem.fractional is None:
            model = self._model_at(subproblem.reference)
            fractional = solve_fractional(model, subproblem.ranges, subproblem.multipliers.rows)
            if fractional is not None:
                subproblem.multipliers = fractional.multipliers
                subproblem.fractional = problem.units_below(fractional.rating_pu)
        if not problem.switched:
            return
        # The periods can be charged a bank's whole cost. What the linear programme leaves of it, as
        # it does where it builds nothing, is shared by what a bank can save in each.
        paid = subproblem.multipliers.on_rating
        if paid is None:
            paid = np.zeros((problem.bus_count, problem.period_count))
        saving = problem.loss_price * problem.study.points.scale**SAVING_BY_SCALE
        weights = problem.by_period(saving) + np.finfo(float).tiny
        factor = self._goal.cost_weight * problem.study.costs.ownership_factor
        left = np.maximum(factor * problem.lowest_price_per_pu - np.maximum(paid, 0).sum(axis=1), 0)
        in_full = paid + np.outer(left, weights / weights.sum())
        subproblem.multipliers = replace(subproblem.multipliers, on_rating=in_full)

    def _round_by_period(self, subproblem: Subproblem) -> None:
        """Bound with a dynamic programme for each period, and narrow the kvar ranges."""
        goal = self._goal
        if goal.cost_weight and -np.inf < subproblem.bound < self._search.below_ceiling(POOR_GAP):
            _cut_by_cost(subproblem)
        if not subproblem.enclose():
            return
        self._choose_multipliers(subproblem)
        self._last = relaxation = self._bound_at_a_good_point(subproblem)
        if relaxation is None or subproblem.meets_goal:
            return
        least = self._search.solve(relaxation.plan())
        goal.limits_bind |= least is not None and not least.feasible
        if not goal.may_go_on:
            return
        subproblem.narrow(relaxation)
        if least is None or subproblem.kept_curvature is not None:
            return
        # Expand next at the relaxation's plan, if it is the best or the old point is out of range.
        is_in_range = subproblem.holds(self._problem.units_below(subproblem.reference.rating_pu))
        if np.array_equal(self._best_rating_pu, least.rating_pu) or not is_in_range:
            subproblem.reference = least

    def _bound_at_a_good_point(self, subproblem: Subproblem) -> Relaxation | None:
        """Expand at the reference, or between plans once that is needed and while it pays."""
        plain, kept, before = None, subproblem.kept_curvature, subproblem.bound
        if kept is None:
            plain = subproblem.bound_by_period(subproblem.reference)
            if plain is None or not self._is_worth_centring(subproblem, plain):
                return plain
            kept = plain.branches.kept_curvature()
        centre = self._centre(subproblem, kept)
        centred = None if centre is None else subproblem.bound_by_period(centre)
        if centred is None or (plain is not None and plain.bound > centred.bound):
            subproblem.kept_curvature = None
            return plain
        pays = centred.bound > before or self._is_worth_centring(subproblem, centred)
        subproblem.kept_curvature = centred.branches.kept_curvature() if pays else None
        return centred

    def _is_worth_centring(self, subproblem: Subproblem, relaxation: Relaxation) -> bool:
        return (
            self._goal.cost_weight > 0
            and len(self._problem.choices.units) > 1
            and not subproblem.meets_goal
            and subproblem.bound < self._search.below_ceiling(WIDE_GAP)
            and float(np.median(relaxation.branches.kept_curvature())) < POOR_CURVATURE
        )

    def _centre(self, subproblem: Subproblem, kept_curvature: Floats) -> Reference | None:
        """The under-estimate is exact where it is expanded, and falls off with distance. Where two
        plans are nearly as cheap, a point between them, with fractions of banks, suits both."""
        problem, model = self._problem, self._model_at(subproblem.reference)
        rating_pu = []
        for period, ranges in enumerate(subproblem.ranges):
            useful = model.useful_pu(model.installed_below_pu[:, period]) / problem.choices.unit_pu
            # The chords are too steep for a fraction of a bank to pay where so little is drawn.
            useful[useful < kept_curvature / 2] = 0
            high_units = problem.tree.path_minimum(np.minimum(ranges.high, useful))
            fineness = min(
                np.ceil(CENTRING_STEPS_PER_BANK / problem.choices.units[1:].min()),
                MAX_CENTRING_STATES // (high_units.sum() + 1),
            )
            if fineness < 1:
                return None
            own = ratings_on_grid(
                model,
                subproblem.multipliers,
                period=period if problem.switched else None,
                step_units=1 / fineness,
                low_units=np.zeros_like(high_units),
                high_units=high_units,
                chord_share=kept_curvature,
            )
            if own is None:
                return None
            rating_pu.append(own)
        return problem.reference(np.column_stack(rating_pu))

    @cached_property
    def _options(self) -> BusOptions | None:
        return BusOptions.of(self._problem, self._search.best.counts)

    def _try_diagram(self, subproblem: Subproblem, relaxation: Relaxation) -> None:
        """Build a decision diagram, if it can do better than multipliers and is small enough."""
        problem, goal, multipliers = self._problem, self._goal, subproblem.multipliers
        is_small = problem.bus_count <= SMALL_BUS_COUNT
        # With many banks' worth of slack, nothing is ruled out in any part of a large network.
        few_banks = SLACK_IN_BANKS * min(problem.choices.investment[1:], default=0)
        is_near = goal.ceiling - subproblem.bound < few_banks * goal.cost_weight
        may_fit = subproblem.state_count <= RETRY_SHARE * self._too_many_states
        if not (may_fit and (is_small or (is_near and goal.limits_bind)) and self._options):
            return
        if self._is_wide(subproblem, FIRST_REPAIR_GAP):
            self._repair(relaxation.plan())
        on_voltage = self._is_lowest_voltage(multipliers.rows[multipliers.on_rows > 0])
        effort = SWITCHED_EFFORT if on_voltage.any() and problem.switched and is_small else 1
        if subproblem.build_diagram(relaxation, replace(self._options, effort=effort)):
            goal.uses_diagram, goal.effort = True, effort
            self._needs_multipliers |= not on_voltage.all()
        else:
            self._too_many_states = subproblem.state_count

    def _repair(self, plan: Ints) -> None:
        """Search from this plan: a diagram grows fast with the gap, which a better plan narrows."""
        if self._repairs_left:
            self._repairs_left -= 1
            walk_from(self._search, plan)

    def _is_wide(self, subproblem: Subproblem, gap: float = REPAIR_GAP) -> bool:
        """Whether switched banks meet a binding limit, with more than this gap."""
        is_hard = self._problem.switched and self._goal.cost_weight > 0 and self._goal.limits_bind
        return is_hard and subproblem.bound < self._search.below_ceiling(gap)

    def _round_on_diagram(self, subproblem: Subproblem) -> None:
        """Bound all periods together, keep to the lowest voltage, and prune the diagram."""
        if not subproblem.enclose():
            return
        if self._needs_multipliers:
            self._choose_multipliers(subproblem)
        if subproblem.rivals and subproblem.branching_gain is None:
            self._centre_among_rivals(subproblem)
        can_sweep = subproblem.size < RETRY_SHARE * self._too_many_edges
        if subproblem.size > SWEPT_AT_ONCE and not subproblem.rivals and self._is_wide(subproblem):
            can_sweep = False  # until multipliers have thinned it, and the expansion is centred
        multipliers = subproblem.multipliers
        if can_sweep:  # the sweep takes the place of the multipliers on the lowest voltages
            rest = ~self._is_lowest_voltage(multipliers.rows)
            rows, values = multipliers.rows[rest], multipliers.on_rows[rest]
            multipliers = replace(multipliers, rows=rows, on_rows=values)
        relaxation = subproblem.relax(subproblem.reference, multipliers)
        if relaxation is None:
            return
        self._curvature = relaxation.branches.full_curvature() * self._problem.choices.unit_pu**2
        costed = subproblem.bound_by_diagram(relaxation)
        least = self._try_plans(subproblem, costed)
        if can_sweep and (points := self._where_too_low(least)):
            costed = self._sweep(subproblem, costed, points)
            least = self._try_plans(subproblem, costed)
        if least is not None and not least.feasible and self._is_wide(subproblem):
            self._repair(costed.cheapest(1)[0])
        if not subproblem.meets_goal:
            subproblem.prune(costed)
        if least is not None and not subproblem.meets_goal:
            self._add_rival(subproblem, least, costed)
            self._centre_among_rivals(subproblem)

    def _try_plans(self, subproblem: Subproblem, costed: CostedDiagram) -> Reference | None:
        """Returns the plan of least under-estimate, unless the goal is met."""
        if subproblem.meets_goal:
            return None
        search, plans = self._search, costed.cheapest(PLANS_PER_ROUND)
        least = search.solve(plans[0])
        if least is None or least.total_cost < search.best.cost + NEAR_BEST * search.cost_scale:
            search.offer(plans)
            self._goal.count_relaxation()
        return least

    def _where_too_low(self, plan: Reference | None) -> list[int]:
        """The worst operating point of each period in which the plan's voltage is too low."""
        if plan is None or plan.feasible:
            return []
        excess = self._problem.excess(plan)
        lowest = self._flow.limits.kind == Kind.LOWEST_VOLTAGE
        worst, periods = excess[lowest].max(axis=0), self._problem.period_of_point
        broken = np.flatnonzero(worst > EXCESS_TOLERANCE)
        self._needs_multipliers |= not len(broken) or excess[~lowest].max() > EXCESS_TOLERANCE
        broken = broken[np.argsort(-worst[broken], kind="stable")]
        firsts = np.sort(np.unique(periods[broken], return_index=True)[1])
        return list(broken[firsts[:SWEPT_POINTS]])

    def _sweep(
        self, subproblem: Subproblem, costed: CostedDiagram, points: list[int]
    ) -> CostedDiagram:
        """Multipliers on the voltages rule out many plans, but only the bound without them is
        sharp. So the sweep carries both under-estimates."""
        relaxations = [costed.relaxation]
        if subproblem.multipliers.on_rows.sum() > costed.relaxation.multipliers.on_rows.sum():
            with_voltages = subproblem.relax(subproblem.reference, subproblem.multipliers)
            if with_voltages is not None:
                subproblem.prune(subproblem.bound_by_diagram(with_voltages))
                relaxations.append(with_voltages)
        for point in points:
            if subproblem.meets_goal:
                return costed
            if not subproblem.keep_to_voltage(point, relaxations):
                self._too_many_edges = subproblem.size
                break
        return subproblem.bound_by_diagram(costed.relaxation)

    def _add_rival(self, subproblem: Subproblem, least: Reference, costed: CostedDiagram) -> None:
        """The plan's distance from its under-estimate shows how much of the curvature is lost."""
        problem, multipliers = self._problem, costed.relaxation.multipliers
        cost = self._goal.cost_weight * least.total_cost
        cost += float(multipliers.on_rows @ problem.excess(least).flat[multipliers.rows])
        units = problem.units_below(least.rating_pu)
        apart = units - problem.units_below(subproblem.reference.rating_pu)
        distance = float((self._curvature * apart**2).sum())
        if distance > 0:
            subproblem.lost_share = float(np.clip((cost - costed.bound) / distance, 0, 1))
        subproblem.rivals = (*subproblem.rivals[-MOST_RIVALS:], (units, cost))

    def _centre_among_rivals(self, subproblem: Subproblem) -> None:
        problem, best, rivals = self._problem, self._search.best, list(subproblem.rivals)
        if best.feasible:
            rivals.append((problem.units_below(self._best_rating_pu), best.cost))
        rivals = [(units, cost) for units, cost in rivals if subproblem.holds(units)] or rivals[-1:]
        share = subproblem.lost_share * (2 if subproblem.lost_share > MOSTLY_LOST else 1)
        mix, subproblem.branching_gain = _best_mix(rivals, share * self._curvature)
        if self._needs_multipliers and not problem.switched:
            subproblem.branching_gain[:] = 0  # the gap is then a duality gap, and not the rivals'
        subproblem.reference = self._reference_at(mix) or subproblem.reference

    def _is_lowest_voltage(self, rows: Ints) -> Bools:
        kind = self._flow.limits.kind[rows // len(self._problem.study.points)]
        return np.asarray(kind == Kind.LOWEST_VOLTAGE)


def _cut_by_cost(subproblem: Subproblem) -> None:
    """Cut for as long as it pays. An expansion says little until the flows are known closely."""
    for _ in range(COST_CUTS):
        before = subproblem.state_count, subproblem.known.voltage2.width.sum()
        if not subproblem.cut_by_cost():
            return
        after = subproblem.state_count, subproblem.known.voltage2.width.sum()
        if min(np.divide(after, before)) > STATES_LEFT_SHARE:
            return


def _best_mix(rivals: list[tuple[Floats, float]], shortfall: Floats) -> tuple[Floats, Floats]:
    """The point of expansion that makes the least of the rivals' under-estimates highest, in units
    below each bus; and how much a split at each bus would raise the bound.

    An under-estimate falls short by about `shortfall`, per bus and period, times the squared
    distance from where it is expanded. So that point is a convex combination of the rivals.
    """
    units, costs = map(np.array, zip(*rivals, strict=True))
    offsets = ((units - units[0]) * np.sqrt(shortfall)).reshape(len(rivals), -1)
    gram = offsets @ offsets.T
    linear = costs - gram.diagonal()
    # Minimise linear·w + wᵀ·gram·w over weights that sum to 1, by moving weight between pairs.
    weights = np.eye(len(rivals))[linear.argmin()]
    for _ in range(MIXING_STEPS):
        slope = linear + 2 * gram @ weights
        to, source = slope.argmin(), np.where(weights > 0, slope, -np.inf).argmax()
        apart = gram[to, to] + gram[source, source] - 2 * gram[to, source]
        if apart <= 0:
            break
        moved = min((slope[source] - slope[to]) / (2 * apart), weights[source])
        weights[to] += moved
        weights[source] -= moved
    mix = np.tensordot(weights, units, 1)
    # A split at the mix parts the plans in two, and removes the variance between the parts.
    above = (units > mix).reshape(len(rivals), -1).T * weights
    share = above.sum(axis=1, keepdims=True)
    contrast = above - share * weights
    between = ((contrast @ gram) * contrast).sum(axis=1, keepdims=True)
    between /= np.maximum(share * (1 - share), LEAST_PART)
    own = shortfall * np.tensordot(weights, (units - mix) ** 2, 1)
    return mix, between.reshape(mix.shape) + own
