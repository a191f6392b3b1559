"""The argument of --plan: banks as text, or a saved result."""

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.plan_text import merged_plan, parse_plan
from capalloc_cli.readers.saved_result import SavedResult, read_saved_result
from capalloc_cli.readers.text import read_bytes, read_stream


@dataclass(frozen=True)
class GivenPlan:
    plan: Plan
    saved: SavedResult | None = None
    files: tuple[Path, ...] = ()

    @staticmethod
    def read(argument: str, case: str) -> "GivenPlan":
        if argument == case == "-":
            message = "CASE and --plan cannot both be standard input; put one in a file"
            raise InputError(Problem("--plan", "", message))
        if argument == "-":
            name = "standard input"
            saved = read_saved_result(read_stream(sys.stdin.buffer, name), name)
            return GivenPlan(saved.plan(), saved)
        if os.path.exists(argument) or argument.lower().endswith(".json"):
            saved = read_saved_result(read_bytes(Path(argument)), argument)
            return GivenPlan(saved.plan(), saved, (Path(argument),))
        return GivenPlan(parse_plan(argument))

    def at_level(self, level: str | None) -> Plan:
        if self.saved and level is not None:
            # The saved schedule also names the levels that --level leaves out.
            banks = (
                replace(bank, on_levels=(level,) if level in bank.on_levels else ())
                if bank.on_levels
                else bank
                for bank in self.plan.banks
            )
            return merged_plan(banks, self.plan.changes)
        return self.plan
