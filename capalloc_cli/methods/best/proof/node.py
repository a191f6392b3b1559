"""A set of plans given by windows, and the work that raises a lower bound on it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.best.proof.branch_flow import BranchFlow
from capalloc_cli.methods.best.proof.cutting_planes import Plane, next_multipliers
from capalloc_cli.methods.best.proof.enclosure import Enclosure, tighten
from capalloc_cli.methods.best.proof.relaxation import Relaxation, relax
from capalloc_cli.methods.best.search.linear_programme import solve_fractional
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.regridding import ratings_on_grid
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.network import BASE_KVA

_CUTTING_ROUNDS = 8
_MAX_PLANES = 60
# Centring is tried when less of the curvature than this is kept and the gap is over this.
_POOR_CURVATURE = 0.7
_WIDE_GAP = 0.003
_STEPS_PER_BANK = 8
_MAX_CENTRING_STATES = 20_000_000
# Tables of few states are worked out even if the plain bound will do; too many, never.
_FEW_STATES = 2_000_000
_MAX_STATES = 60_000_000
# Prices so high that any excess beyond the tolerance outweighs the costs.
_PROHIBITIVE = 1e6


@dataclass(eq=False)
class Node:
    """The plans within the windows that meet the limits and could beat the best one."""

    windows: list[Windows]  # one for each column
    known: Enclosure
    reference: Reference
    multipliers: Multipliers
    bound: float = -np.inf
    priced: bool = True  # whether its rounds look for prices on the limits
    planes: list[Plane] = field(default_factory=list)
    kept_curvature: Floats | None = None  # set while the expansion is being centred
    # Where the relaxations were least, in units below each bus: hints for splitting.
    fractional: Floats | None = None
    least: Floats | None = None

    def holds(self, units_below: Floats) -> bool:
        return all(
            ((part.low - 0.5 < units) & (units < part.high + 0.5)).all()
            for part, units in zip(self.windows, units_below.T, strict=True)
        )

    @property
    def state_count(self) -> int:
        return sum(part.state_count for part in self.windows)

    def with_windows(self, windows: list[Windows]) -> "Node":
        return replace(self, windows=windows, fractional=None, least=None)


class Bounder:
    """Bounds the cost or, with `of_cost` false, the priced excess: above 0, no plan is feasible."""

    def __init__(
        self,
        flow: BranchFlow,
        search: Search,
        *,
        coupled: bool,
        of_cost: bool,
        gap: Callable[[], float],
        on_bound: Callable[[Node], None],
        may_go_on: Callable[[], bool],
    ) -> None:
        self._flow, self._search = flow, search
        self.coupled = coupled
        self._of_cost, self._gap = of_cost, gap
        self._on_bound, self._may_go_on = on_bound, may_go_on
        self._model_at = lru_cache(maxsize=1)(partial(LocalModel, search))

    @property
    def ceiling(self) -> float:
        """Plans above it are of no interest."""
        return self._search.best.cost if self._of_cost else 0.0

    def is_closed(self, node: Node) -> bool:
        return node.bound >= self.ceiling * (1 - self._gap()) if self._of_cost else node.bound > 0

    def round(self, node: Node) -> None:
        """Enclose the flows, bound, and shrink the windows by what the bound rules out."""
        search, problem = self._search, self._search.problem
        if not self._enclose(node):
            node.bound = np.inf
            return
        if node.priced and self.coupled and node.fractional is None:
            fractional = solve_fractional(
                self._model_at(node.reference), node.windows, node.multipliers.rows
            )
            if fractional is not None:
                node.multipliers = fractional.multipliers
                node.fractional = problem.units_below(fractional.rating_pu)
        relaxation = self._relax_at_a_good_point(node)
        if relaxation is None or self.is_closed(node):
            return
        least = self._try_plan(node, relaxation)
        needs_planes = self.coupled and not problem.switched and not problem.choices.is_linear
        if self._of_cost and node.priced and needs_planes:
            relaxation, least = self._improve_multipliers(node, relaxation, least)
            if self.is_closed(node):
                return
        if not self._may_go_on():
            return
        node.windows = relaxation.windows_within(self.ceiling)
        if any(part.empty for part in node.windows):
            node.bound = np.inf
        if least is not None and node.kept_curvature is None:
            is_best = np.array_equal(problem.space.kvar(search.best.counts), least.batch.kvar[0])
            if is_best or not node.holds(problem.units_below(node.reference.rating_pu)):
                node.reference = least

    def settle(self, node: Node) -> None:
        """With no width left the ratings are known: expand at them, where nothing is estimated."""
        search, unit_pu = self._search, self._search.problem.choices.unit_pu
        below = np.column_stack([part.low for part in node.windows]).astype(float)
        reference = search.problem.reference(
            np.maximum(below - search.problem.tree.children_sum(below), 0) * unit_pu
        )
        if reference is None:
            return
        node.reference = reference
        excess, price = search.problem.excess(reference), _PROHIBITIVE * (search.best.cost + 1)
        trials = [Multipliers()]
        if excess.max() > EXCESS_TOLERANCE:
            trials.append(Multipliers(np.array([excess.argmax()]), np.array([price])))
        if search.problem.study.banks.budget is not None:
            trials.append(Multipliers(budget_price=_PROHIBITIVE))
        if search.problem.study.banks.max_total is not None:
            trials.append(Multipliers(count_price=price))
        for node.multipliers in trials:
            self._relax(node, reference)

    def _enclose(self, node: Node) -> bool:
        node.windows = [part.within_parents(self._search.problem.tree) for part in node.windows]
        if any(part.empty for part in node.windows):
            return False
        for _ in range(2):
            known = tighten(self._flow, node.known, node.windows)
            if known is None:
                return False
            node.known = known
        return True

    def _relax(self, node: Node, reference: Reference) -> Relaxation | None:
        weight = float(self._of_cost)
        relaxation = relax(
            self._flow, reference, node.known, node.windows, node.multipliers, weight
        )
        if relaxation is not None:
            node.bound = max(node.bound, relaxation.plain_bound)
            if node.state_count > (_FEW_STATES if self.is_closed(node) else _MAX_STATES):
                relaxation = None
            else:
                node.bound = max(node.bound, relaxation.bound)
        self._on_bound(node)
        return relaxation

    def _relax_at_a_good_point(self, node: Node) -> Relaxation | None:
        plain, kept, before = None, node.kept_curvature, node.bound
        if kept is None:
            plain = self._relax(node, node.reference)
            if plain is None or not self._is_worth_centring(node, plain):
                return plain
            kept = plain.kept_curvature
        centre = self._centre(node, kept)
        centred = None if centre is None else self._relax(node, centre)
        if centred is None or (plain is not None and plain.bound > centred.bound):
            node.kept_curvature = None
            return plain
        # Once begun, it goes on for as long as it raises the bound.
        pays = centred.bound > before or self._is_worth_centring(node, centred)
        node.kept_curvature = centred.kept_curvature if pays else None
        return centred

    def _centre(self, node: Node, kept_curvature: Floats) -> Reference | None:
        """The under-estimate is exact where it is expanded, and falls off with distance. Where two
        plans are nearly as cheap, a point between them, with fractions of banks, suits both."""
        problem, model = self._search.problem, self._model_at(node.reference)
        rating_pu = []
        for column, windows in enumerate(node.windows):
            useful_units = (
                model.useful_pu(model.installed_below_pu[:, column]) / problem.choices.unit_pu
            )
            # The chords are too steep for a fraction of a bank to pay where so little is drawn.
            useful_units[useful_units < kept_curvature / 2] = 0
            high_units = problem.tree.path_minimum(np.minimum(windows.high, useful_units))
            fineness = min(
                np.ceil(_STEPS_PER_BANK / problem.choices.units[1:].min()),
                _MAX_CENTRING_STATES // (high_units.sum() + 1),
            )
            if fineness < 1:
                return None
            own = ratings_on_grid(
                model,
                node.multipliers,
                column=column if problem.switched else None,
                step_units=1 / fineness,
                low_units=np.zeros_like(high_units),
                high_units=high_units,
                chord_share=kept_curvature,
            )
            if own is None:
                return None
            rating_pu.append(own)
        return problem.reference(np.column_stack(rating_pu))

    def _is_worth_centring(self, node: Node, relaxation: Relaxation) -> bool:
        return (
            self._of_cost
            and (node.multipliers.rating_price is not None or not self._search.problem.switched)
            and len(self._search.problem.choices.units) > 1
            and not self.is_closed(node)
            and node.bound < self.ceiling * (1 - _WIDE_GAP)
            and float(np.median(relaxation.kept_curvature)) < _POOR_CURVATURE
        )

    def _try_plan(self, node: Node, relaxation: Relaxation) -> Reference | None:
        search, counts = self._search, relaxation.plan()
        node.least = search.problem.units_below(search.problem.space.kvar(counts) / BASE_KVA)
        plan = search.incumbent.offer_as_reference(counts)
        self.coupled |= plan is not None and not plan.feasible
        return plan

    def _improve_multipliers(
        self, node: Node, relaxation: Relaxation, least: Reference | None
    ) -> tuple[Relaxation, Reference | None]:
        search = self._search
        node.planes = [
            plane for plane in node.planes[-_MAX_PLANES:] if node.holds(plane.units_below)
        ]
        best = relaxation, least, node.multipliers
        for _ in range(_CUTTING_ROUNDS):
            if least is None:
                break
            node.planes.append(Plane.of(search.problem, least))
            estimate = next_multipliers(search.problem, node.planes, node.multipliers)
            if estimate is None:
                break
            node.fractional = estimate.units_below
            if estimate.highest_bound - node.bound < 0.2 * (self.ceiling - node.bound):
                break
            node.multipliers = estimate.multipliers
            tried = self._relax(node, node.reference)
            if tried is None or self.is_closed(node):
                break
            least = self._try_plan(node, tried)
            if tried.bound > best[0].bound:
                best = tried, least, node.multipliers
        relaxation, least, node.multipliers = best
        return relaxation, least
