"""The frontier and the few-sites line, in words and figures that every output shares."""

import math
from collections.abc import Callable, Iterator

from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import FrontierPlan, FrontierRow, Result
from capalloc_cli.model.words import counted
from capalloc_cli.readers.plans import plan_to_text
from capalloc_cli.reports.blocks import Table
from capalloc_cli.reports.wording import money, over_horizon, quantity, rounded
from capalloc_cli.reports.work_order import change_rows, plan_words

TITLE = "How many sites are worth it"
CSV_COLUMNS = (
    "sites",
    "feasible",
    "sites_used",
    "bank_count",
    "total_kvar",
    "total_cost",
    "saving",
    "lower_bound",
    "plan",
)
_MAX_NAMED_SITES = 3

Document = dict[str, object]


def few_sites_words(result: Result) -> str:
    """Empty where no plan with fewer sites was found."""
    few = result.few_sites
    if few is None or few.share_kept is None:
        return ""
    scope = " on the reduced levels" if result.profile else ""
    return (
        f"{counted(len(few.plan.sites), 'site')} in place of {len(result.plan.sites):,} would give "
        f"{_share_words(few.share_kept)} of the saving{scope}; see `capalloc frontier`."
    )


def frontier_table(result: Result) -> Table:
    header = ["Sites", f"Saving ({result.study.costs.currency})", "Added", "Share", "Gap", "Plan"]
    return Table(TITLE, header, list(_rows(result)), text=(5,), most=None, note=_note(result))


def _rows(result: Result) -> Iterator[list[str]]:
    assert result.frontier is not None
    before = 0.0 if result.base.feasible else None
    for row in result.frontier.rows:
        best, sites = row.best, f"{row.most_sites:,}"
        if best is None:
            verdict = "exists" if row.proved_infeasible else "found"
            yield [sites, *"----", f"none within the limits {verdict}"]
        else:
            yield [
                sites,
                rounded(best.saving),
                "-" if before is None else rounded(best.saving - before),
                "-" if best.share_kept is None else _share_words(best.share_kept),
                "-" if row.gap is None else f"{math.ceil(row.gap * 1e4) / 100:.2f}%",
                _plan_words(best.plan),
            ]
        before = best.saving if best else None


def _note(result: Result) -> str:
    assert result.frontier is not None
    unlimited, study = result.frontier.unlimited, result.study
    scope = ", on the reduced levels" if result.profile else ""
    words = [f"Savings are {over_horizon(study)}{scope}; Added is over the row above."]
    if not result.base.feasible:
        words.append("They are against a base case that breaks its limits, and may be negative.")
    if unlimited and unlimited.share_kept is not None:
        sites = counted(len(unlimited.plan.sites), "site")
        words.append(f"Share is of the {money(unlimited.saving, study)} that {sites} can save.")
    if any(row.gap is not None for row in result.frontier.rows):
        words.append(
            "Gap: no plan with so few sites is cheaper by more than this share of its cost."
        )
    return " ".join(words)


def frontier_keys(result: Result, banks: Callable[[Plan], object]) -> Document:
    """For the JSON result, given how it writes a plan's banks."""

    def priced(best: FrontierPlan | None) -> Document:
        plan = best.plan if best else Plan()
        return {
            "plan": banks(plan),
            **({"changes": change_rows(result.study, plan)} if plan.changes else {}),
            "total_cost": best and best.total_cost,
            "saving": best and best.saving,
            "share_kept": best and best.share_kept,
        }

    if few := result.few_sites:
        return {"few_sites": {"sites": len(few.plan.sites), **priced(few)}}
    if result.frontier is None:
        return {}
    rows = [
        {
            "sites": row.most_sites,
            **priced(row.best),
            "feasible": row.best is not None,
            "proved_infeasible": row.proved_infeasible,
            "bound": _bound(result, row),
        }
        for row in result.frontier.rows
    ]
    return {"frontier": rows}


def csv_rows(result: Result) -> Iterator[Document]:
    assert result.frontier is not None
    for row in result.frontier.rows:
        cells: Document = {"sites": row.most_sites, "feasible": row.best is not None}
        if best := row.best:
            plan = best.plan
            figures = len(plan.sites), plan.bank_count, plan.total_kvar, best.total_cost
            rest = *figures, best.saving, row.lower_bound, plan_to_text(plan)
            cells.update(zip(CSV_COLUMNS[len(cells) :], rest, strict=True))
        yield cells


def _bound(result: Result, row: FrontierRow) -> Document | None:
    if row.best is None or row.lower_bound is None:
        return None
    margin, saving = row.best.total_cost - row.lower_bound, row.best.saving
    share = margin / saving if saving > 0 and row.best.share_kept is not None else None
    scope = {"scope": "reduced levels"} if result.profile else {}
    return {"lower": row.lower_bound, "gap": row.gap, "share_of_saving": share, **scope}


def _share_words(share: float) -> str:
    """Rounded down, so that only the whole saving reads as 100%."""
    return f"{math.floor(share * 1000) / 10:.1f}%"


def _plan_words(plan: Plan) -> str:
    buses = list(dict.fromkeys(bank.bus for bank in plan.banks))
    named = f"{'bus' if len(buses) == 1 else 'buses'} {', '.join(buses)}"
    where = named if len(buses) <= _MAX_NAMED_SITES else f"{len(buses):,} buses"
    return plan_words(plan, f"{quantity(plan.total_kvar)} kvar at {where}" if buses else "no banks")
