"""The equivalent as a Solver. It only guides a search: no figure of its own is reported."""

from dataclasses import replace
from functools import cached_property
from itertools import repeat

import numpy as np

from capalloc_cli.engine.equivalent.flows import EquivalentFlows, Ports
from capalloc_cli.engine.equivalent.network import ReducedNetwork, ReferenceFlow
from capalloc_cli.engine.equivalent.parts import NotModelled
from capalloc_cli.engine.opendss.cases import CircuitFlow, Outcome
from capalloc_cli.engine.opendss.commands import Loading
from capalloc_cli.engine.opendss.linearisation import CircuitLinearisation
from capalloc_cli.engine.opendss.process import once_per_circuit
from capalloc_cli.engine.opendss.solver import CircuitSolver, SolvedCases, compiled
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA, Circuit
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

_CHUNK_NODES = 500_000  # nodes times cases solved at once
_KEPT_NODES = 1_000_000  # nodes times cases remembered
_CHUNK_CASES = 64
_PORT_PAIRS = 500_000  # solved at once
# In the units of Solver.case_work.
_CASE_WORK = 400
_NODE_WORK = 1
_REGULATOR_WORK = 700
# A case agrees with OpenDSS's within these. Some may not, where a controller is on its threshold.
_LOSS_SHARE = 1e-3
_VOLTAGE_PU = 1e-3
_AGREEING_SHARE = 2 / 3
_FAR = 0.05  # OpenDSS linearises anew where the square term is this share of the losses
_MOST_LINEARISED = 4  # for each level
_MANY_NODES = 15_000
_UNSOLVED = "the equivalent does not converge, or its controls never settle"


@once_per_circuit
def _network(circuit: Circuit) -> ReducedNetwork:
    return ReducedNetwork(compiled(replace(circuit, changes=())))


def why_not_modelled(study: Study) -> str | None:
    """Why the equivalent cannot stand for this study's circuit.

    Both solve one bank, where it changes the losses most, in the first and the last year.
    """
    years = tuple(sorted({1, int(study.points.year[-1])}))
    study = replace(study, years=years, check_rows=(), hourly=False)
    try:
        ours, theirs = EquivalentSolver(study), CircuitSolver(study)
    except NotModelled as error:
        return str(error)
    ours.skips_controls = False
    sites, peak = study.banks.candidates, int(np.argmax(study.points.scale))
    base = ours.solve_plan(PlanBatch.of(study, Plan()))
    slope = abs(base.linearise(peak).loss_gradient()[sites])
    sizes, sites = study.banks.sizes, sites[np.argsort(-slope, kind="stable")[:1]]
    kvar = np.full((1, len(sites), 1), sizes[(len(sizes) - 1) // 2].kvar)
    batch = PlanBatch(sites, kvar, np.zeros(1), np.ones(1, int))
    one, other = (each.solve_plan(batch, derivatives=False) for each in (ours, theirs))
    steps = np.array([each.tap_step for each in ours.wiring.regulators])[:, None]
    taps, scope = abs(one.taps - other.taps), ours.nodes_in_scope
    voltage_pu = abs(abs(one.voltage_pu[scope]) - abs(other.voltage_pu[scope])).max(axis=0)
    agrees = (one.existing_on == other.existing_on).all(axis=0) & (taps < 1.5 * steps).all(axis=0)
    agrees &= voltage_pu <= _VOLTAGE_PU + taps.max(axis=0, initial=0)
    agrees &= abs(one.loss_kw - other.loss_kw) <= _LOSS_SHARE * abs(other.loss_kw)
    agrees = np.where(other.converged, agrees & one.converged, ~one.converged)
    if agrees.mean() >= _AGREEING_SHARE:
        return None
    return f"it differs from OpenDSS in {np.count_nonzero(~agrees)} of {len(agrees)} trial flows"


class EquivalentSolver(CircuitSolver):
    """A CircuitSolver whose flows are the equivalent's. Making one may raise NotModelled."""

    def __init__(self, study: Study) -> None:
        self._network = _network(study.circuit)
        super().__init__(study, self._network.known)
        self._ports = Ports(self._network, self.circuit.changes)
        self._chunk = int(np.clip(_CHUNK_NODES // self.wiring.node_count, 1, _CHUNK_CASES))
        # Each row of a year has one reference flow, in the middle of the horizon.
        self._every_year = replace(study, years=())
        year = self._every_year.points.year
        self._middle = np.flatnonzero(year == (year[-1] + 1) // 2)
        loadings = [Loading.at(self._every_year, row) for row in self._middle.tolist()]
        loadings = [replace(at, banks_off=()) for at in loadings]
        self._references = self._network.references(loadings, study.settings.load_groups)
        # Whether it matters to no switch and no limit where in their bands the taps rest.
        self.skips_controls = not self._ports.controls and (study.in_band or not self.limits.any)
        self._linearised: dict[CircuitLinearisation, CircuitLinearisation] = {}
        self._solved: dict[tuple[object, ...], Outcome] = {}
        self.case_work = _CASE_WORK + self.wiring.node_count * _NODE_WORK
        self.case_work += _REGULATOR_WORK * len(self._network.parts.taps)

    def failure(self, outcome: Outcome) -> str | None:
        return outcome.failure

    def solve_apart(
        self, batch: PlanBatch, plans: Ints, points: Ints, *, derivatives: bool
    ) -> list[Outcome]:
        """Cases with the same banks in service at the same point are solved once."""
        used = np.flatnonzero(batch.kvar[np.unique(plans)].any(axis=(0, 2)))
        sites = batch.sites[used]
        kvar = batch.in_service(plans, self.study.points.level[points])[:, used]
        self._new_banks(sites, kvar.max(axis=0))  # refuses what does not fit
        keys = [
            (point, sites[own > 0].tobytes(), own[own > 0].tobytes())
            for point, own in zip(points.tolist(), kvar, strict=True)
        ]
        found = self._solved
        if missing := {key: case for case, key in enumerate(keys) if key not in found}:
            cases, solved = np.array(list(missing.values())), []
            ports = self._ports.count + 3 * np.count_nonzero(kvar, axis=1).max()
            for own in np.array_split(
                cases, min(len(cases), 1 + len(cases) * ports**2 // _PORT_PAIRS)
            ):
                with np.errstate(all="ignore"):
                    solved += self._solve(points[own], sites, kvar[own])
            found |= zip(missing, solved, strict=True)
        outcomes = [found[key] for key in keys]
        for oldest in list(found)[: -_KEPT_NODES // self.wiring.node_count]:
            del found[oldest]
        return outcomes

    def linearise(self, solved: SolvedCases, case: int) -> CircuitLinearisation:
        """OpenDSS's linearisation at the nearest of a few plans, corrected for the other banks."""
        row, flow = int(solved.point[case]) % len(self._references), solved.outcomes[case].ranked
        reference, network = self._references[row], self._network
        new_kvar, level = np.zeros(self.tree.size), self.study.points.level[solved.point[case]]
        new_kvar[solved.batch.sites] = solved.batch.in_service(solved.plan[case], level)
        on = np.zeros(len(self._kept_steps), bool)
        on[self._kept_steps] = flow.steps_on
        rating_pu = (new_kvar + self._ports.kvar @ network.shares(on)) / BASE_KVA
        known = reference.linearised.setdefault(self.study.banks.connection, [])

        def add(outcome: Outcome, kvar: Floats | float) -> None:
            if outcome.derivatives is None:  # it counts as a try
                known.append(known[0])
                return
            kvar = kvar + network.kvar @ network.shares(outcome.ranked.steps_on)
            model = CircuitLinearisation(self.wiring, self.in_delta, None, outcome)
            known.append((kvar / BASE_KVA, model))
            if self.wiring.node_count > _MANY_NODES:  # the newest takes the place of the others
                known[:] = known[-1:] * len(known)
                self._linearised.clear()

        def square_kw(at: tuple[Floats, CircuitLinearisation]) -> float:
            below = self.tree.subtree_sum(rating_pu - at[0])
            return float(at[1].edge_curvature() @ below**2) * BASE_KVA

        if not known:
            add(reference.outcome, 0.0)
        may_add = len(known) < _MOST_LINEARISED and self.study.points.price_per_kw[row] > 0
        if (
            may_add
            and not self.circuit.changes
            and min(map(square_kw, known)) > _FAR * flow.loss_kw
        ):
            exact, at = CircuitSolver(self._every_year), (solved.plan[[case]], self._middle[[row]])
            add(exact.solve_apart(solved.batch, *at, derivatives=True)[0], new_kvar)
        there_pu, nearest = min(known, key=square_kw) if known[1:] else known[0]
        if nearest not in self._linearised:
            self._linearised[nearest] = nearest.for_limits(self.limits)
        return self._linearised[nearest].with_banks(rating_pu - there_pu, flow.source_kva)

    def _solve(self, points: Ints, sites: Ints, kvar: Floats) -> list[Outcome]:
        references = [self._references[point % len(self._references)] for point in points]
        growth = self.study.points.growth[points]
        off = [self.study.levels[level].banks_off for level in self.study.points.level[points]]
        flows = EquivalentFlows(self._ports, references, growth, off, *self._banks(sites, kvar))
        if self._at_set_points and self.skips_controls:
            flows.taps[:] = [each.flow.taps for each in references]
            flows.solve(np.arange(len(points)))
            flows.settle_taps(self.compiled.tap_effects)
        else:
            flows.settle_controls()
        pairs = zip(references, flows.factor, strict=True)
        drawn = np.array([each.drawn @ factor for each, factor in pairs])
        np.add.at(drawn, (np.arange(len(drawn))[:, None], flows.port_nodes), flows.amperes)
        falls = self._network.response(drawn.T).T
        volts = [each.open_volts - fall for each, fall in zip(references, falls, strict=True)]
        ranked = controlled = self._flows(flows, references, volts)
        if self._at_set_points and not self.skips_controls:
            flows.settle_taps(self.compiled.tap_effects)
            ranked = self._flows(flows, references, volts)  # no limit is held on these voltages
        failures = [_UNSOLVED if failed else None for failed in flows.failed]
        return list(map(Outcome, controlled, ranked, failures))

    def _banks(self, sites: Ints, kvar: Floats) -> tuple[Ints, Complexes]:
        """Per case, the nodes of its new banks and the admittance among them."""
        count = np.count_nonzero(kvar, axis=1).max()
        own = np.argsort(kvar == 0, axis=1, kind="stable")[:, :count]
        buses, in_service = sites[own], np.take_along_axis(kvar, own, 1)
        siemens = 1j * in_service / (1000 * self.study.grid.base_kv[buses] ** 2)
        legs = np.eye(3) - self.in_delta[buses][:, :, None, None] / 3
        admittance = np.einsum("cs,csij,st->csitj", siemens, legs, np.eye(count))
        shape = len(kvar), 3 * count
        return self.wiring.phase_nodes[buses].reshape(shape), admittance.reshape(*shape, shape[1])

    def _flows(
        self, flows: EquivalentFlows, references: list[ReferenceFlow], volts: list[Complexes]
    ) -> list[CircuitFlow]:
        """The conductors' currents are the reference flow's, unless ratings are enforced."""
        network, sources = self._network, self.wiring.sources
        known = [each.flow for each in references]
        at_sources = flows.volts[:, self._ports.sources]
        rise = at_sources - [flow.volts[sources.node] for flow in known]
        amperes = rise @ network.of_sources + [flow.source_amperes for flow in known]
        kva = np.add.reduceat(-at_sources * amperes.conj(), sources.first_conductor[:-1], 1) / 1000
        more_va = (flows.mean * flows.factor.conj() - 1) * [each.power_va for each in references]
        loss_kw = kva.real.sum(axis=1) - more_va.real.sum(axis=1) / 1000
        loss_kw += [flow.generated_kw - flow.load_kw for flow in known]
        currents = [flow.amperes for flow in known]
        if len(self.limits.conductor):
            reported, solved = self.wiring.series.reported, np.array(currents)
            solved[:, reported] = (network.amperes @ np.transpose(volts)).T
            solved[:, reported[network.tapped]] += flows.tapped_amperes
            currents = list(solved)
        share = flows.on[:, network.bank_of_step]
        on = np.where(share % 1, network.parts.steps_on, share > 0)[:, self._kept_steps]
        step, start = network.regulator_settings["tap_step"], network.parts.taps
        taps = start + step * np.round((flows.taps - start) / step)  # so that states recur
        generated_kw = [flow.generated_kw for flow in known]
        parts = generated_kw, volts, currents, kva, amperes, on, taps, flows.tap_error_v
        return list(map(CircuitFlow, loss_kw.tolist(), *parts, repeat(())))

    @cached_property
    def _kept_steps(self) -> Bools:
        kept = np.array([name in self.step_names for name in self._network.banks], bool)
        return kept[self._network.bank_of_step]
