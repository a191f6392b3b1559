"""The bank screen in plain words, the same in the terminal and on the page."""

from collections.abc import Sequence

from capalloc_cli.model.bank_screen import HARMONICS, BankScreen

_MAX_BUSES = 5


def screen_warnings(screens: Sequence[BankScreen]) -> tuple[str, ...]:
    """One warning for each harmonic that some bus resonates near."""
    warnings = []
    for harmonic in HARMONICS:
        places = {
            screen.bus: f"bus {screen.bus} (order {state.order:.1f} with "
            f"{state.connected_kvar:,.6g} kvar on)"
            for screen in screens
            for state in reversed(screen.resonances)
            if state.near_harmonic == harmonic
        }
        if places:
            named = ", ".join(list(places.values())[:_MAX_BUSES])
            rest = f" and {len(places) - _MAX_BUSES:,} more" if len(places) > _MAX_BUSES else ""
            warnings.append(
                f"Resonance near the {harmonic}th harmonic at {named}{rest}: "
                "have a harmonic study made before buying."
            )
    return tuple(warnings)


def screen_caveat(screens: Sequence[BankScreen]) -> str:
    caveat = "This is a screen, not a harmonic study: it takes each bus's capacitors alone."
    if any(screen.infinite_source for screen in screens):
        caveat += (
            " A source with no short_circuit_mva is taken as infinite,"
            " so real rises are larger and real orders lower."
        )
    return caveat
