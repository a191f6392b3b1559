"""The search space of the paper's methods: the buses that equation (5) ranks highest."""

import math
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import for_ranking, solver_for
from capalloc_cli.methods.paper.opf import Opf, Switches
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import Candidate, Screening
from capalloc_cli.model.study import Costs, Level, Limits, Study

SCREENED_SHARE = 0.2


def screen(study: Study) -> Screening:
    """The top fifth of the allowed buses by S = Ql·λq/V, and neighbours with reactive load."""
    level, grid, allowed = study.longest_level, study.grid, study.banks.candidates
    if not len(allowed):
        return Screening((), level.name, 0, ("The study allows a bank at no bus.",))
    base_case = _linearised if study.grid.is_unbalanced else _base_case
    reactive_load, marginal_loss, voltage = base_case(study, level)
    index = reactive_load * marginal_loss / voltage
    # Where S ties, at zero above all, the buses where a kvar saves most come first.
    ranked = allowed[np.lexsort((-marginal_loss[allowed], -index[allowed]))]
    top = np.zeros(grid.bus_count, bool)
    top[ranked[: math.ceil(SCREENED_SHARE * len(allowed))]] = True
    chosen = top | (_beside(grid, top) & (reactive_load > 0))
    candidates = tuple(
        Candidate(grid.bus_labels[bus], float(index[bus]), "index" if top[bus] else "neighbour")
        for bus in ranked[chosen[ranked]]
    )
    notes = []
    if not index[allowed].any():
        notes.append("The index S is zero at every allowed bus, so they were ranked by λq alone.")
    return Screening(candidates, level.name, len(allowed), tuple(notes))


def search_space(study: Study, *, screened: bool) -> tuple[Ints, tuple[str, ...]]:
    """The buses to search, ascending, with the screening's notes."""
    if not screened and len(study.banks.candidates):
        return study.banks.candidates, ()
    screening = screen(study)
    buses = [study.grid.bus_index[candidate.bus] for candidate in screening.candidates]
    return np.array(sorted(buses), np.int64), screening.notes


def _base_case(study: Study, level: Level) -> tuple[Floats, Floats, Floats]:
    """Per bus: Ql in kvar, λq in kW of losses per kvar, and V.

    With no bank there is nothing to adjust, so limits could only make this OPF infeasible.
    """
    alone = study.level_alone(replace(level, hours=1.0, vmin_pu=None, vmax_pu=None))
    free_banks = replace(study.banks, sizes=(replace(study.banks.sizes[0], cost_per_kvar=0.0),))
    alone = replace(
        alone, banks=free_banks, costs=Costs(energy_per_kwh=1.0), limits=Limits(enforce=False)
    )
    no_switches = Switches(np.zeros(0), np.zeros(0), np.zeros((0, 2)))
    solution = Opf(Evaluator(alone), np.zeros(0, np.int64)).solve(no_switches)
    if solution.solver.status != "optimal":
        raise NoSolutionError(
            f"the base-case OPF at level {level.name!r} did not converge, so the buses cannot be "
            "screened. Pass --no-screen to search every allowed bus."
        )
    reactive_load = study.balanced.load_pu.imag * level.kvar_scale * BASE_KVA
    return reactive_load, solution.reactive_multiplier, solution.voltage_pu


def _linearised(study: Study, level: Level) -> tuple[Floats, Floats, Floats]:
    """Ql, λq and V for a circuit, which has no OPF. Its loads hang from laterals and service
    transformers where no bank may go, so each counts at the nearest allowed bus above it."""
    grid, alone = study.grid, for_ranking(study.level_alone(level))
    solver = solver_for(replace(alone, costs=Costs()))
    solved = solver.solve_plan(PlanBatch.of(alone, Plan()))
    tree, place = solver.tree, np.full(grid.bus_count, -1)
    allowed = tree.order[np.isin(tree.order, study.banks.candidates)]
    place[allowed] = np.arange(len(allowed))
    nearest, reactive_load = -tree.path_minimum(-place), np.zeros(grid.bus_count)
    served = nearest >= 0
    np.add.at(reactive_load, allowed[nearest[served]], grid.load_kva.imag[served])
    nodes = np.bincount(grid.node_bus, minlength=grid.bus_count)
    total_pu = np.bincount(grid.node_bus, np.abs(solved.voltage_pu[:, 0]), grid.bus_count)
    voltage = np.divide(total_pu, nodes, out=np.ones(grid.bus_count), where=total_pu > 0)
    return reactive_load * level.kvar_scale, -solved.linearise(0).loss_gradient(), voltage


def _beside(grid: Grid, marked: Bools) -> Bools:
    beside = np.zeros(grid.bus_count, bool)
    beside[grid.to_bus[marked[grid.from_bus]]] = True
    beside[grid.from_bus[marked[grid.to_bus]]] = True
    return beside
