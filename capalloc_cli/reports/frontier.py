"""The frontier and the few-sites line, in words and figures that every output shares."""

import math
from collections.abc import Iterator

from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import Frontier, FrontierPlan, FrontierRow, Result
from capalloc_cli.model.words import counted
from capalloc_cli.readers.plans import plan_to_text
from capalloc_cli.reports.blocks import Table
from capalloc_cli.reports.wording import money, over_horizon, quantity, rounded, share_words
from capalloc_cli.reports.work_order import bank_rows, change_rows, plan_words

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
        f"{share_words(few.share_kept)} of the saving{scope}; see `capalloc frontier`."
    )


def frontier_table(result: Result, frontier: Frontier) -> Table:
    header = ["Sites", f"Saving ({result.study.costs.currency})", "Added", "Share", "Gap", "Plan"]
    rows, note = list(_rows(result, frontier)), _note(result, frontier)
    return Table("How many sites are worth it", header, rows, text=(5,), most=None, note=note)


def _rows(result: Result, frontier: Frontier) -> Iterator[list[str]]:
    before = 0.0 if result.base.feasible else None
    for row in frontier.rows:
        best, sites = row.best, f"{row.most_sites:,}"
        if best is None:
            verdict = "exists" if row.proved_infeasible else "found"
            yield [sites, *"----", f"none within the limits {verdict}"]
        else:
            yield [
                sites,
                rounded(best.saving),
                "-" if before is None else rounded(best.saving - before, beside=best.saving),
                "-" if best.share_kept is None else share_words(best.share_kept),
                "-" if row.gap is None else f"{math.ceil(row.gap * 1e4) / 100:.2f}%",
                _plan_words(best.plan),
            ]
        before = best.saving if best else None


def _note(result: Result, frontier: Frontier) -> str:
    unlimited, study = frontier.unlimited, result.study
    scope = ", on the reduced levels" if result.profile else ""
    words = [f"Savings are {over_horizon(study.costs)}{scope}; Added is over the row above."]
    if not result.base.feasible:
        words.append("They are against a base case that breaks its limits, and may be negative.")
    if unlimited and unlimited.share_kept is not None:
        sites = counted(len(unlimited.plan.sites), "site")
        words.append(f"Share is of the {money(unlimited.saving, study)} that {sites} can save.")
    if any(row.gap is not None for row in frontier.rows):
        words.append(
            "Gap: no plan with so few sites is cheaper by more than this share of its cost."
        )
    return " ".join(words)


def frontier_keys(result: Result) -> Document:
    """For the JSON result."""

    def figures(best: FrontierPlan | None) -> Document:
        plan = best.plan if best else Plan()
        return {
            "plan": bank_rows(result.study, plan),
            **({"changes": change_rows(result.study, plan)} if plan.changes else {}),
            "total_cost": best and best.total_cost,
            "saving": best and best.saving,
            "share_kept": best and best.share_kept,
        }

    if few := result.few_sites:
        return {"few_sites": {"sites": len(few.plan.sites), **figures(few)}}
    if result.frontier is None:
        return {}
    rows = [
        {
            "sites": row.most_sites,
            **figures(row.best),
            "feasible": row.best is not None,
            "proved_infeasible": row.proved_infeasible,
            "bound": _bound(result, row),
        }
        for row in result.frontier.rows
    ]
    return {"frontier": rows}


def frontier_csv_rows(frontier: Frontier) -> Iterator[Document]:
    for row in frontier.rows:
        best = row.best
        yield {
            "sites": row.most_sites,
            "feasible": best is not None,
            "sites_used": best and len(best.plan.sites),
            "bank_count": best and best.plan.bank_count,
            "total_kvar": best and best.plan.total_kvar,
            "total_cost": best and best.total_cost,
            "saving": best and best.saving,
            "lower_bound": best and row.lower_bound,
            "plan": best and plan_to_text(best.plan),
        }


def _bound(result: Result, row: FrontierRow) -> Document | None:
    if row.best is None or row.lower_bound is None:
        return None
    margin, saving = row.best.total_cost - row.lower_bound, row.best.saving
    share = margin / saving if saving > 0 and row.best.share_kept is not None else None
    scope = {"scope": "reduced levels"} if result.profile else {}
    return {"lower": row.lower_bound, "gap": row.gap, "share_of_saving": share, **scope}


def _plan_words(plan: Plan) -> str:
    buses = list(dict.fromkeys(bank.bus for bank in plan.banks))
    named = f"{'bus' if len(buses) == 1 else 'buses'} {', '.join(buses)}"
    where = named if len(buses) <= _MAX_NAMED_SITES else f"{len(buses):,} buses"
    return plan_words(plan, f"{quantity(plan.total_kvar)} kvar at {where}" if buses else "no banks")
