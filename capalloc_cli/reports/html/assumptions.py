"""What the figures rest on, so that the report stands alone."""

from collections.abc import Iterator

from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.html.markup import Markup, bullets, section, tag
from capalloc_cli.reports.study_wording import bank_terms, price_terms
from capalloc_cli.reports.wording import MAX_NAMES, quantity


def assumption_section(result: Result) -> Markup:
    study = result.study
    kind = "balanced three-phase, solved by an AC power flow"
    if isinstance(study.network, Circuit):
        kind = "unbalanced, solved per phase by OpenDSS with the file's own controls"
    topics = {
        "Network": f"{kind}; losses are those of lines and transformers",
        "Load": _load(study, result),
        "Prices": "; ".join([*price_terms(study), "payback is not discounted"]),
        "Banks on offer": "; ".join(bank_terms(study)),
        "Limits": "; ".join(_limits(study)),
    }
    items = (tag("li", tag("strong", f"{name}: "), f"{words}.") for name, words in topics.items())
    read = [tag("h3", "Notes on the input and the methods"), bullets(result.notes, 100)]
    return section("Assumptions", tag("ul", *items), *(read if result.notes else []))


def provenance_footer(result: Result) -> Markup:
    origin = result.provenance
    parts = [f"capalloc {origin.version} {result.command}"]
    if origin.input_hash:
        parts.append(f"input hash {origin.input_hash}")
    if origin.seed is not None:
        parts.append(f"seed {origin.seed}")
    return tag("footer", tag("p", "Made by ", "; ".join(parts), "."))


def _load(study: Study, result: Result) -> str:
    if result.profile:
        levels = counted(len(study.levels), "level")
        return f"a profile of {result.profile.row_count:,} rows, reduced to {levels} for the search"
    generates = study.grid.generates.any()
    return listed(
        [
            f"{level.name} (load × {level.scale:g}"
            + ("" if level.reactive_scale is None else f", kvar × {level.reactive_scale:g}")
            + (f", generation × {level.generation_scale:g}" if generates else "")
            + f", {quantity(level.hours)} h a year)"
            for level in study.levels
        ],
        MAX_NAMES,
    )


def _limits(study: Study) -> Iterator[str]:
    limits = study.limits
    own = {
        "voltage at least {:g} pu": limits.vmin_pu,
        "voltage at most {:g} pu": limits.vmax_pu,
        "power factor at least {:g} at each source": limits.min_power_factor,
    }
    stated = [words.format(limit) for words, limit in own.items() if limit is not None]
    for level in study.levels:
        sides = {"at least": level.vmin_pu, "at most": level.vmax_pu}
        stated += [
            f"voltage {side} {limit:g} pu at level {level.name}"
            for side, limit in sides.items()
            if limit is not None
        ]
    if stated:
        yield f"{listed(stated)} ({_force(limits.enforce)})"
    else:
        yield "the study sets none on voltage or power factor"
    yield (
        f"any bus limits in the network, and {limits.max_loading_percent:g}% of any branch rating, "
        f"are {_force(limits.enforce and limits.enforce_network)}"
    )


def _force(enforced: bool) -> str:
    return "enforced" if enforced else "reported, not enforced"
