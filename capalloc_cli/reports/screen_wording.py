"""The bank screen in plain words, the same in the terminal and on the page."""

from collections.abc import Sequence

from capalloc_cli.model.bank_screen import HARMONICS, BankScreen
from capalloc_cli.model.words import listed

_MAX_BUSES = 4
_LARGE_RISE_PERCENT = 3.0


def screen_warnings(screens: Sequence[BankScreen]) -> tuple[str, ...]:
    """One warning for each harmonic that some bus resonates near, and one for large rises."""
    warnings = []
    for harmonic in HARMONICS:
        near = {
            screen.bus: f"order {state.order:.1f} with {state.connected_kvar:,.6g} kvar on"
            for screen in screens
            for state in reversed(screen.resonances)
            if state.near_harmonic == harmonic
        }
        if near:
            warnings.append(
                f"Resonance near the {harmonic}th harmonic at {_places(near)}: "
                "have a harmonic study made before buying."
            )
    rises = {
        screen.bus: f"{screen.voltage_rise_percent:.1f}%"
        for screen in sorted(screens, key=lambda screen: screen.kvar)
        if screen.voltage_rise_percent > _LARGE_RISE_PERCENT
    }
    if rises:
        warnings.append(
            f"Switching one bank in raises the voltage by more than {_LARGE_RISE_PERCENT:g}% at "
            f"{_places(rises)}: consider smaller banks."
        )
    return tuple(warnings)


def _places(detail_by_bus: dict[str, str]) -> str:
    return listed([f"bus {bus} ({detail})" for bus, detail in detail_by_bus.items()], _MAX_BUSES)


def pressing_first(screens: Sequence[BankScreen], room: int) -> list[BankScreen]:
    """The plan's order, unless the list will be cut: what needs attention then goes first."""
    if len(screens) <= room:
        return list(screens)
    return sorted(screens, key=lambda each: (not each.near_harmonics, -each.voltage_rise_percent))


def order_words(screen: BankScreen) -> str:
    """A range where banks switch, so that it covers any harmonic that is flagged."""
    orders = [f"{state.order:.1f}" for state in screen.resonances]
    return " to ".join(dict.fromkeys(orders[:1] + orders[-1:])) or "none"


def screen_caveat(screens: Sequence[BankScreen]) -> str:
    caveat = "This is a screen, not a harmonic study: it takes each bus's capacitors alone."
    if any(screen.infinite_source for screen in screens):
        caveat += (
            " A source with no short_circuit_mva is taken as infinite,"
            " so real rises are larger and real orders lower."
        )
    return caveat
