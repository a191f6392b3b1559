"""Local search where a power flow costs far more than ranking all of a plan's neighbours."""

import numpy as np

from capalloc_cli.methods.best.search.incumbent import PricedPlan
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.neighbours import Neighbourhood, Neighbours
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import BASE_KVA


def improve_frugally(search: Search) -> None:
    """Price the best plan's most hopeful neighbour, and move there if it is better. It ends when
    none can be hoped to gain enough, or the work is spent."""
    problem, incumbent, centre = search.problem, search.incumbent, None
    neighbourhood = Neighbourhood(problem, np.ones(problem.bus_count, bool))
    trials = max(tuning.FEWEST_TRIALS, tuning.FRUGAL_WORK // problem.plan_work)
    for trial in range(trials):
        search.check_in()
        if search.best is not centre:
            centre, reference = search.best, incumbent.offer_as_reference(search.best.counts)
            if reference is None:
                return
            model = LocalModel(search, reference)
            penalty = tuning.STRICT_PENALTY * (centre.cost + problem.bank_price_scale)
            neighbourhood.choose_sites(model, centre.counts, penalty, trial)
            forecast = _Forecast(
                model, neighbourhood.around(model, centre.counts, penalty), penalty
            )
        counts = forecast.most_hopeful()
        if counts is None:
            return
        incumbent.offer_as_reference(counts)


class _Forecast:
    """The model's predictions, corrected by its errors on the plans priced so far.

    It knows nothing of a tap that meets its end stop or a control that trips a bank, but a plan
    much like one that it misjudged will be misjudged alike. The distance between two plans is the
    model's own square term.
    """

    def __init__(self, model: LocalModel, near: Neighbours, penalty: float) -> None:
        self._model, self._near, self._penalty = model, near, penalty
        self._centre, self._incumbent = model.search.best, model.search.incumbent
        self._likeness, self._error = np.zeros((2, len(near.cost_change)))  # of the likest plan
        self._relative_errors: list[float] = []
        self._tried: list[bytes] = []

    def most_hopeful(self) -> Ints | None:
        near, priced = self._near, self._incumbent.priced
        for plan in priced[len(self._tried) :]:
            self._tried.append(plan.counts.tobytes())
            self._learn(plan)
        doubt = tuning.DOUBT * np.median(self._relative_errors or [0.0]) * near.square
        hope = near.cost_change + self._likeness * self._error - (1 - self._likeness) * doubt
        hope += self._penalty * (near.violation - self._centre.violation)
        saving = abs(priced[0].cost - self._centre.cost)
        hope[hope > -tuning.WORTHWHILE_SHARE * saving] = np.inf
        pairs = near.best_few(hope, len(self._tried) + 1)
        untried = [pair for pair in pairs if pair[1].tobytes() not in self._tried]
        return min(untried, key=lambda pair: hope[pair[0]])[1] if untried else None

    def _learn(self, plan: PricedPlan) -> None:
        model, near, problem = self._model, self._near, self._model.problem
        change = problem.space.kvar(plan.counts) / BASE_KVA - model.reference.rating_pu
        pull = problem.tree.path_sum(model.branch_curvature * problem.tree.subtree_sum(change))
        square = float((pull * change).sum())
        if square <= 0:
            return
        investment = problem.space.site_investment(plan.counts).sum()
        predicted = model.reference.loss_cost + float((model.slope * change).sum()) + square
        predicted += investment * problem.study.costs.ownership_factor
        error = min(plan.cost - predicted, self._centre.cost)  # finite, if it had no solution
        self._relative_errors.append(abs(error) / square)
        along = (pull[near.bus] * near.moves.rating_change_pu).sum(axis=1)
        distance = square + near.square - 2 * (along[near.first, None] + along[near.second]).ravel()
        likeness = np.exp(-np.maximum(distance, 0) / (tuning.LIKENESS_RANGE * square))
        if plan.violation > self._centre.violation:  # however little it may cost
            error = max(error, self._centre.cost - predicted)
        closer = likeness > self._likeness
        self._likeness[closer], self._error[closer] = likeness[closer], error
