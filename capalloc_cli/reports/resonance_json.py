"""The frequency scan and each bank's figures, as keys of the JSON result."""

from dataclasses import asdict
from typing import Any

from capalloc_cli.model.bank_check import BankCheck
from capalloc_cli.model.result import Result


def resonance_keys(result: Result) -> dict[str, Any]:
    resonances = [
        {
            "order": each.order,
            "bus": each.bus,
            "impedance_ohm": each.impedance_ohm,
            "level": level,
            "connected_kvar": state.connected_kvar,
            "near_harmonic": each.near_harmonic,
        }
        for each, state in (result.scan.resonances if result.scan else ())
        for level in state.levels
    ]
    keys: dict[str, Any] = {
        "bank_screen": [_bank(check) for check in result.bank_checks],
        "resonances": resonances,
    }
    if result.unrestricted:
        keys["keeping_clear"] = {
            "cost": result.cost_of_keeping_clear,
            "unrestricted_total": result.unrestricted.total_cost,
        }
    return keys


def _bank(check: BankCheck) -> dict[str, Any]:
    return asdict(check) | {
        "kvar": int(check.kvar) if float(check.kvar).is_integer() else check.kvar,
        "resonant_order": check.resonant_order,
        "near_harmonics": check.near_harmonics,
    }
