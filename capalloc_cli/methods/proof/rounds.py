"""Where to expand and at what prices. These choices make a bound sharp; any would make it true."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from capalloc_cli.engine.balanced.limits import Kind
from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.bounder import Bounder
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.diagram import Costed, Options
from capalloc_cli.methods.proof.goal import Goal
from capalloc_cli.methods.proof.node import Node, Rival, best_mix
from capalloc_cli.methods.proof.relaxation import Relaxation
from capalloc_cli.methods.search.descent import ratings_on_grid
from capalloc_cli.methods.search.multipliers import solve_fractional
from capalloc_cli.methods.search.problem import Multipliers, Reference
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.settings import SAVING_BY_SCALE, SMALL_BUS_COUNT
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.methods.search.tabu import walk_from
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA


class JointRounds:
    def __init__(self, flow: BranchFlow, search: Search, goal: Goal) -> None:
        self._flow, self._search, self._problem, self._goal = flow, search, search.problem, goal
        self._bounder = Bounder(flow, goal)
        self.needs_prices = False  # whether a limit binds that no sweep keeps to
        self._repairs_left = settings.REPAIRS
        self._curvature = np.zeros(0)  # per bus and period, for a change of one unit
        # The sizes at which building and sweeping last proved too much work.
        self._too_many_states = self._too_many_edges = np.inf

    @cached_property
    def _options(self) -> Options | None:
        return Options.of(self._problem, self._search.best.counts)

    def start(self, node: Node, relaxation: Relaxation) -> None:
        """Give the node a diagram, if that can do better than prices and is small enough."""
        if not self._is_promising(node) or self._options is None:
            return
        if self._is_wide(node, settings.FIRST_REPAIR_GAP):
            self._repair(relaxation.plan())
        options, problem = self._options, self._problem
        on_voltage = self._is_lowest_voltage(node.multipliers.rows[node.multipliers.row_prices > 0])
        if on_voltage.any() and problem.switched and problem.bus_count <= SMALL_BUS_COUNT:
            options = replace(options, effort=settings.SWITCHED_FACTOR)
        if self._bounder.join_periods(node, relaxation, options):
            self._goal.uses_diagram, self._goal.effort = True, options.effort
            self.needs_prices |= not on_voltage.all()
        else:
            self._too_many_states = node.state_count

    def _repair(self, plan: Ints) -> None:
        """A diagram grows fast with its gap, and a wide one is often the best plan's fault."""
        if self._repairs_left:
            self._repairs_left -= 1
            walk_from(self._search, plan)

    def _is_wide(self, node: Node, gap: float = settings.REPAIR_GAP) -> bool:
        if not (self._problem.switched and self._goal.cost_weight and self._goal.limits_bind):
            return False
        return node.bound < self._search.below_ceiling(gap)

    def _is_promising(self, node: Node) -> bool:
        """With many banks' worth of slack, nothing is ruled out in any part of a large network."""
        problem, goal = self._problem, self._goal
        if node.state_count > settings.RETRY_SHARE * self._too_many_states:
            return False
        few_banks = settings.SLACK_IN_BANKS * min(problem.choices.investment[1:], default=0)
        is_near = goal.ceiling - node.bound < few_banks * goal.cost_weight
        return problem.bus_count <= SMALL_BUS_COUNT or (is_near and goal.limits_bind)

    def round(self, node: Node) -> None:
        if node.rivals and node.doubt is None:
            self._centre(node)
        can_sweep = node.size < settings.RETRY_SHARE * self._too_many_edges
        if node.size > settings.SWEPT_AT_ONCE and not node.rivals and self._is_wide(node):
            can_sweep = False  # until prices have thinned it, and the expansion is centred
        multipliers = self._but_lowest_voltages(node.multipliers) if can_sweep else node.multipliers
        relaxation = self._bounder.relax(node, node.reference, multipliers)
        if relaxation is None:
            return
        self._curvature = relaxation.branches.full_curvature() * self._problem.choices.unit_pu**2
        costed = self._bounder.bound_jointly(node, relaxation)
        least = self._try_plans(node, costed)
        points = self._where_too_low(least) if can_sweep else []
        if points:
            costed = self._sweep(node, costed, points)
            least = self._try_plans(node, costed)
        if least is not None and not least.feasible and self._is_wide(node):
            self._repair(costed.cheapest(1)[0])
        if not self._goal.is_met_by(node.bound):
            self._bounder.prune(node, costed)
        if least is not None and not self._goal.is_met_by(node.bound):
            self._learn_from(node, least, costed)
            self._centre(node)

    def _try_plans(self, node: Node, costed: Costed) -> Reference | None:
        """Returns the plan of least under-estimate, unless the node is done with."""
        if self._goal.is_met_by(node.bound):
            return None
        search, plans = self._search, costed.cheapest(settings.PLANS_PER_ROUND)
        least = search.solve(plans[0])
        if (
            least is None
            or least.total_cost < search.best.cost + settings.NEAR_BEST * search.cost_scale
        ):
            search.offer(plans)
            self._goal.count_relaxation()
        return least

    def _where_too_low(self, plan: Reference | None) -> list[int]:
        """Of each period in which the plan's voltage is too low, the worst operating point."""
        if plan is None or plan.feasible:
            return []
        excess = self._problem.excess(plan)
        lowest = self._flow.limits.kind == Kind.LOWEST_VOLTAGE
        worst, periods = excess[lowest].max(axis=0), self._problem.period_of_point
        broken = np.flatnonzero(worst > EXCESS_TOLERANCE)
        self.needs_prices |= not len(broken) or excess[~lowest].max() > EXCESS_TOLERANCE
        broken = broken[np.argsort(-worst[broken], kind="stable")]
        firsts = np.sort(np.unique(periods[broken], return_index=True)[1])
        points: list[int] = broken[firsts[: settings.SWEPT_POINTS]].tolist()
        return points

    def _sweep(self, node: Node, costed: Costed, points: list[int]) -> Costed:
        """Prices on the voltages rule out many plans, but only the bound without them is sharp."""
        bounder, relaxations = self._bounder, [costed.relaxation]
        if node.multipliers.row_prices.sum() > costed.relaxation.multipliers.row_prices.sum():
            priced = bounder.relax(node, node.reference, node.multipliers)
            if priced is not None:
                bounder.prune(node, bounder.bound_jointly(node, priced))
                relaxations.append(priced)
        for point in points:
            if self._goal.is_met_by(node.bound):
                return costed
            if not bounder.keep_to_voltage(node, point, relaxations):
                self._too_many_edges = node.size
                break
        return bounder.bound_jointly(node, costed.relaxation)

    def _learn_from(self, node: Node, least: Reference, costed: Costed) -> None:
        """The plan becomes a rival, and shows how much of the curvature is lost."""
        problem, multipliers = self._problem, costed.relaxation.multipliers
        cost = self._goal.cost_weight * least.total_cost
        cost += float(multipliers.row_prices @ problem.excess(least).flat[multipliers.rows])
        rival = Rival(problem.units_below(least.rating_pu), cost)
        apart = rival.units_below - problem.units_below(node.reference.rating_pu)
        distance = float((self._curvature * apart**2).sum())
        if distance > 0:
            node.lost_share = float(np.clip((cost - costed.bound) / distance, 0, 1))
        node.rivals = (*node.rivals[-settings.MOST_RIVALS :], rival)

    def _centre(self, node: Node) -> None:
        problem, best, rivals = self._problem, self._search.best, list(node.rivals)
        if best.feasible:
            rating_pu = problem.space.kvar(best.counts) / BASE_KVA
            rivals.append(Rival(problem.units_below(rating_pu), best.cost))
        rivals = [rival for rival in rivals if node.holds(rival.units_below)] or rivals[-1:]
        # Where most is lost, expanding nearer to the far plans rules them out.
        share = node.lost_share * (2 if node.lost_share > settings.MOSTLY_LOST else 1)
        units, node.doubt = best_mix(rivals, share * self._curvature)
        if self.needs_prices and not problem.switched:  # the gap is then the prices', not theirs
            node.doubt[:] = 0
        own = np.maximum(units - problem.tree.children_sum(units), 0)
        node.reference = problem.reference(own * problem.choices.unit_pu) or node.reference

    def _is_lowest_voltage(self, rows: Ints) -> Bools:
        kind = self._flow.limits.kind[rows // len(self._problem.study.points)]
        lowest: Bools = kind == Kind.LOWEST_VOLTAGE
        return lowest

    def _but_lowest_voltages(self, multipliers: Multipliers) -> Multipliers:
        rest = ~self._is_lowest_voltage(multipliers.rows)
        rows, prices = multipliers.rows[rest], multipliers.row_prices[rest]
        return replace(multipliers, rows=rows, row_prices=prices)


class Rounds:
    def __init__(self, flow: BranchFlow, search: Search, goal: Goal) -> None:
        self._search, self._problem, self._goal = search, search.problem, goal
        self._bounder = Bounder(flow, goal)
        self._joint = JointRounds(flow, search, goal)
        self._last: Relaxation | None = None
        self._model_at = lru_cache(maxsize=1)(partial(Surrogate, search))

    def raise_bound(self, node: Node, most_rounds: int) -> bool:
        """Returns whether another turn would be likely to pay, with the node left whole."""
        if node.diagram is not None:
            return self._pays(self._joint_round, node)
        self._last = None
        for _ in range(most_rounds):
            if not self._pays(self._round, node):
                break
        if self._is_open(node) and self._last is not None and not self._goal.only_if_easy:
            self._joint.start(node, self._last)
        return node.diagram is not None

    def _is_open(self, node: Node) -> bool:
        goal = self._goal
        return goal.may_go_on and not (goal.is_met_by(node.bound) or goal.is_overtaken)

    def _pays(self, one_round: Callable[[Node], None], node: Node) -> bool:
        """Whether a round shrinks the node or raises its bound by much."""
        if not self._is_open(node):
            return False
        bound, size, state_count = node.bound, node.size, node.state_count
        one_round(node)
        rose = node.bound - bound > settings.GAP_CLOSED_SHARE * (self._goal.ceiling - node.bound)
        return (
            rose
            or min(node.size / size, node.state_count / state_count) <= settings.STATES_LEFT_SHARE
        )

    def _joint_round(self, node: Node) -> None:
        if not self._bounder.enclose(node):
            return
        if self._joint.needs_prices:
            self._price_the_limits(node)
        self._joint.round(node)

    def settle(self, node: Node) -> None:
        """With no width left the ratings are known: expand at them, where nothing is estimated."""
        problem, rules = self._problem, self._problem.study.banks
        if not self._bounder.enclose(node, settings.MOST_ENCLOSURE_PASSES):
            return
        below = np.column_stack([part.low for part in node.windows]).astype(float)
        own = np.maximum(below - problem.tree.children_sum(below), 0)
        reference = problem.reference(own * problem.choices.unit_pu)
        if reference is None:
            return
        excess = problem.excess(reference)
        price = settings.PROHIBITIVE_PRICE * self._search.cost_scale
        trials = [Multipliers()]
        if excess.max() > EXCESS_TOLERANCE:
            trials.append(Multipliers(np.array([excess.argmax()]), np.array([price])))
        if rules.budget is not None:
            trials.append(Multipliers(budget_price=settings.PROHIBITIVE_PRICE))
        if rules.max_total is not None:
            trials.append(Multipliers(count_price=price))
        if rules.max_sites is not None:
            trials.append(Multipliers(site_price=price))
        for node.multipliers in trials:
            relaxation = self._bounder.bound(node, reference)
            if relaxation is not None and node.diagram is not None:
                self._bounder.bound_jointly(node, relaxation)

    def _round(self, node: Node) -> None:
        is_poor = node.bound < self._search.below_ceiling(settings.POOR_GAP)
        if self._goal.cost_weight and node.bound > -np.inf and is_poor:
            self._cut_by_cost(node)
        if not self._bounder.enclose(node):
            return
        self._price_the_limits(node)
        self._last = relaxation = self._bound_at_a_good_point(node)
        if relaxation is None or self._goal.is_met_by(node.bound):
            return
        least = self._search.solve(relaxation.plan())
        self._goal.limits_bind |= least is not None and not least.feasible
        if self._goal.may_go_on:
            self._bounder.narrow(node, relaxation)
            self._move_reference(node, least)

    def _cut_by_cost(self, node: Node) -> None:
        """While the flows are known too loosely for an expansion to say much."""
        for _ in range(settings.COST_CUTS):
            before = node.state_count, node.known.voltage2.width.sum()
            if not self._bounder.cut_by_cost(node):
                return
            after = node.state_count, node.known.voltage2.width.sum()
            if min(np.divide(after, before)) > settings.STATES_LEFT_SHARE:
                return

    def _price_the_limits(self, node: Node) -> None:
        if self._goal.limits_bind and node.fractional is None:
            model = self._model_at(node.reference)
            fractional = solve_fractional(model, node.windows, node.multipliers.rows)
            if fractional is not None:
                node.multipliers = fractional.multipliers
                node.fractional = self._problem.units_below(fractional.rating_pu)
        if self._problem.switched:
            node.multipliers = replace(
                node.multipliers, rating_price=self._in_full(node.multipliers)
            )

    def _in_full(self, multipliers: Multipliers) -> Floats:
        """The periods can be charged a bank's whole price. What the linear programme leaves of it,
        as it does where it builds nothing, is shared by what a bank can save in each."""
        problem, paid = self._problem, multipliers.rating_price
        if paid is None:
            paid = np.zeros((problem.bus_count, problem.period_count))
        saving = problem.loss_price * problem.study.points.scale**SAVING_BY_SCALE
        weights = problem.by_period(saving) + np.finfo(float).tiny
        price = self._goal.cost_weight * problem.study.costs.ownership_factor
        left = np.maximum(price * problem.lowest_price_per_pu - np.maximum(paid, 0).sum(axis=1), 0)
        in_full: Floats = paid + np.outer(left, weights / weights.sum())
        return in_full

    def _move_reference(self, node: Node, least: Reference | None) -> None:
        """To the relaxation's plan, if that is the best or the windows have left the old one."""
        if least is None or node.kept_curvature is not None:
            return
        best_pu = self._problem.space.kvar(self._search.best.counts) / BASE_KVA
        is_best = np.array_equal(best_pu, least.rating_pu)
        if is_best or not node.holds(self._problem.units_below(node.reference.rating_pu)):
            node.reference = least

    def _bound_at_a_good_point(self, node: Node) -> Relaxation | None:
        """At the reference, or at the centre once that is needed and for as long as it pays."""
        plain, kept, before = None, node.kept_curvature, node.bound
        if kept is None:
            plain = self._bounder.bound(node, node.reference)
            if plain is None or not self._is_worth_centring(node, plain):
                return plain
            kept = plain.branches.kept_curvature()
        centre = self._centre(node, kept)
        centred = None if centre is None else self._bounder.bound(node, centre)
        if centred is None or (plain is not None and plain.bound > centred.bound):
            node.kept_curvature = None
            return plain
        pays = centred.bound > before or self._is_worth_centring(node, centred)
        node.kept_curvature = centred.branches.kept_curvature() if pays else None
        return centred

    def _is_worth_centring(self, node: Node, relaxation: Relaxation) -> bool:
        return (
            self._goal.cost_weight > 0
            and len(self._problem.choices.units) > 1
            and not self._goal.is_met_by(node.bound)
            and node.bound < self._search.below_ceiling(settings.WIDE_GAP)
            and float(np.median(relaxation.branches.kept_curvature())) < settings.POOR_CURVATURE
        )

    def _centre(self, node: Node, kept_curvature: Floats) -> Reference | None:
        """The under-estimate is exact where it is expanded, and falls off with distance. Where two
        plans are nearly as cheap, a point between them, with fractions of banks, suits both."""
        problem, model = self._problem, self._model_at(node.reference)
        rating_pu = []
        for period, windows in enumerate(node.windows):
            useful = model.useful_pu(model.installed_below_pu[:, period]) / problem.choices.unit_pu
            # The chords are too steep for a fraction of a bank to pay where so little is drawn.
            useful[useful < kept_curvature / 2] = 0
            high_units = problem.tree.path_minimum(np.minimum(windows.high, useful))
            fineness = min(
                np.ceil(settings.CENTRING_STEPS_PER_BANK / problem.choices.units[1:].min()),
                settings.MAX_CENTRING_STATES // (high_units.sum() + 1),
            )
            if fineness < 1:
                return None
            own = ratings_on_grid(
                model,
                node.multipliers,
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
