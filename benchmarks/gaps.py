"""The gap that `--method best` proves by default, for each kind of study."""

import time
from collections.abc import Iterator

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.feeders import substation
from tests.support.networks import matpower_study
from tests.support.utility import utility_study

THREE = "levels=[{name: a, scale: 0.5, hours: 1000}, {name: b}, {name: c, scale: 1.6, hours: 1000}]"
PRICES = {150: 6, 300: 4.5, 600: 3.5, 1200: 3}
SIZES = [{"kvar": kvar, "cost_per_kvar": price} for kvar, price in PRICES.items()]
CATALOGUE = f"banks={{sizes: {SIZES}, site_cost: 500}}"
SWITCHED = "banks.switched={extra_cost: 100}"
IMPEDANCE = "banks.model=impedance"
SHARED_X_OHM = 1.6  # for one feeder; the transformer grows with their number
SMALL_BANKS = "banks.sizes=[{kvar: 10}]"
FEEDERS = ("case33bw", "case69", "case85", "case118zh", "case136ma", "case141")
BINDING_VMIN_PU = dict(zip(FEEDERS, (0.95, 0.95, 0.95, 0.92, 0.965, 0.96), strict=True))
# Every radial MATPOWER distribution case of up to 150 buses, with a lowest voltage that its best
# plan without one breaks or comes near. Left out: case4_dist, whose generator holds its voltage,
# and case18, which is above 1.05 pu with no banks at all.
UTILITY_SMALL = {
    "case10ba": 0.855,
    "case12da": 0.95,
    "case15da": 0.955,
    "case15nbr": 0.97,
    "case16am": 0.97,
    "case16ci": 0.985,
    "case17me": 0.895,
    "case18nbr": 0.96,
    "case22": 0.98,
    "case28da": 0.925,
    "case33mg": 0.91,
    "case34sa": 0.965,
    "case38si": 0.92,
    "case51ga": 0.915,
    "case51he": 0.975,
}
UTILITY_LARGE = {
    "case33bw": 0.93,
    "case69": 0.92,
    "case70da": 0.91,
    "case74ds": 0.96,
    "case85": 0.9,
    "case94pi": 0.885,
    "case118zh": 0.895,
    "case136ma": 0.94,
    "case141": 0.93,
}
ONLY_WITH_A_LIMIT = ("case94pi", "case118zh")  # they use all their work either way
UTILITY = "utility"


def _with_and_without(vmin_pu: dict[str, float]) -> list[tuple[str, ...]]:
    limited = [(name, UTILITY, f"limits.vmin_pu={vmin}") for name, vmin in vmin_pu.items()]
    return [*limited, *((name, UTILITY) for name in vmin_pu if name not in ONLY_WITH_A_LIMIT)]


def _on_each_feeder(*overrides: str) -> list[tuple[str, ...]]:
    return [(feeder, *overrides) for feeder in FEEDERS]


STUDIES = {
    "fixed banks": _on_each_feeder(),
    "three levels": _on_each_feeder(THREE),
    "four sizes and a site cost": _on_each_feeder(CATALOGUE),
    "the same, at most 3 banks": _on_each_feeder(CATALOGUE, "banks.max_total=3"),
    "the same, a budget of $5,000": _on_each_feeder(CATALOGUE, "banks.budget=5000"),
    "a binding voltage limit": [
        (feeder, f"limits.vmin_pu={vmin}") for feeder, vmin in BINDING_VMIN_PU.items()
    ],
    "the same, four sizes and a site cost": [
        (feeder, CATALOGUE, f"limits.vmin_pu={vmin}") for feeder, vmin in BINDING_VMIN_PU.items()
    ],
    "constant impedance, three levels": _on_each_feeder(IMPEDANCE, THREE),
    "switched, three levels": _on_each_feeder(SWITCHED, THREE),
    "switched, four sizes and a site cost": _on_each_feeder(CATALOGUE, SWITCHED, THREE),
    f"the utility's study, {len(UTILITY_SMALL)} small cases": _with_and_without(UTILITY_SMALL),
    **{
        f"the utility's study, {name}": _with_and_without({name: vmin})
        for name, vmin in UTILITY_LARGE.items()
    },
    "case1197, 10 kvar banks": [("case1197", SMALL_BANKS)],
    "case1197, 50 kvar banks": [("case1197", "banks.sizes=[{kvar: 50}]")],
    "case1197, 0.945 pu binding in each low-voltage network": [
        ("case1197", SMALL_BANKS, "limits.vmin_pu=0.945")
    ],
    "case1197, switched, three levels": [("case1197", SMALL_BANKS, SWITCHED, THREE)],
    "16 feeders, 0.96 pu binding on each, 50 kvar banks": [
        (16, "banks.sizes=[{kvar: 50}]", "limits.vmin_pu=0.96")
    ],
    "the same, 150 kvar banks": [(16, "limits.vmin_pu=0.96")],
    "4 such feeders, four sizes and a site cost": [(4, CATALOGUE, "limits.vmin_pu=0.96")],
    "170 such feeders (10,032 buses), 0.955 pu": [(170, "limits.vmin_pu=0.955")],
}


def table() -> Iterator[str]:
    yield "| study | widest gap | longest time |"
    yield "|---|---|---|"
    for name, studies in STUDIES.items():
        gaps, times = zip(*(_gap_and_seconds(*study) for study in studies), strict=True)
        yield f"| {name} | {max(gaps):.3%} | {max(times):.2f} s |"


def _gap_and_seconds(network: str | int, *overrides: str) -> tuple[float, float]:
    """A MATPOWER case by name, or a substation by its number of feeders."""
    if isinstance(network, int):
        mapping = substation(range(network), SHARED_X_OHM / network)
        study = case_from_mapping(mapping, overrides=overrides).study
    elif overrides[:1] == (UTILITY,):
        study = utility_study(network, *overrides[1:])
    else:
        study = matpower_study(network, *overrides)
    start = time.perf_counter()
    run = find_best_plan(study)
    seconds = time.perf_counter() - start
    return 1 - (run.proof.lower_bound or 0) / Evaluator(study).evaluate(
        run.plan
    ).total_cost, seconds
