"""A batch's studies side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

from rich.console import Group

from capalloc_cli.reports.terminal.layout import table
from capalloc_cli.reports.wording import amount, quantity

TITLE = "Batch of studies"


def batch_table(studies: Iterable[Mapping[str, Any]]) -> Group:
    """From a batch's JSON lines."""
    studies = list(studies)
    currencies = {study["currency"] for study in studies if study["status"] == "ok"}
    is_mixed = len(currencies) > 1
    unit = f" ({currencies.pop()})" if len(currencies) == 1 else ""
    return table(
        TITLE,
        ["Study", "Status", "kvar", f"Total cost{unit}", f"Saving{unit}"],
        [_cells(study, is_mixed) for study in studies],
        left=(0, 1),
        max_rows=None,
        footnote="--format csv or json adds each plan, its bound, notes and warnings.",
    )


def _cells(study: Mapping[str, Any], with_currency: bool) -> list[str]:
    name = " ".join([study["case"], *(f"{key}={value}" for key, value in study["vary"].items())])
    if study["status"] != "ok":
        return [name, study["status"], "-", "-", "-"]
    kvar = sum(bank["kvar"] * bank["count"] for bank in study["plan"])
    total = (study["profile"] or study)["cost"]["total"]
    saving = study["economics"]["net_present_value"]
    label = f"{study['currency']} " if with_currency else ""
    return [name, "ok", quantity(kvar), label + amount(total), label + amount(saving)]
