"""Which solver a study gets."""

from contextlib import suppress
from dataclasses import replace

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.engine.solver import Solver
from capalloc_cli.model.network import Circuit
from capalloc_cli.model.study import Study


def solver_for(study: Study) -> Solver:
    if isinstance(study.network, Circuit):
        from capalloc_cli.engine.equivalent.parts import NotModelled
        from capalloc_cli.engine.equivalent.solver import EquivalentSolver
        from capalloc_cli.engine.opendss.solver import CircuitSolver

        if study.on_equivalent and not (study.hourly and study.profile):
            with suppress(NotModelled):  # such as a change to a bank that it cannot switch
                return EquivalentSolver(study)
        return CircuitSolver(study)
    return BalancedSolver(study)


def for_ranking(study: Study) -> Study:
    """The study by whose costs plans are compared: with any regulators at their set points."""
    if not isinstance(study.network, Circuit) or study.at_set_points:
        return study
    from capalloc_cli.engine.opendss.solver import compiled

    regulated = bool(compiled(study.network).wiring.regulators)
    return replace(study, at_set_points=True) if regulated else study


def for_search(study: Study) -> Study:
    """The study on which plans are sought. The best are then evaluated on the user's own."""
    if not isinstance(study.network, Circuit):
        return study
    ranked, costs = for_ranking(study), study.costs
    if costs.load_growth and costs.horizon_years > 2:
        ranked = replace(ranked, years=(1, costs.horizon_years))
    return ranked if why_no_equivalent(study) else replace(ranked, on_equivalent=True)


def why_no_equivalent(study: Study) -> str | None:
    """Why OpenDSS has to solve every plan of a circuit's search itself; None if it need not."""
    if not isinstance(study.network, Circuit):
        return None
    from capalloc_cli.engine.equivalent.solver import why_not_modelled

    return why_not_modelled(for_ranking(study))
