import io

import pytest
from rich.console import Console

from capalloc_cli.methods.workflows.loss_curve import loss_curve
from capalloc_cli.methods.workflows.studies import evaluate_plan
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.reports.html.page import render_report
from capalloc_cli.reports.resonance import ordinal, resonance_warnings
from capalloc_cli.reports.terminal import draw, result_paragraphs
from tests.support.studies import AWKWARD_NAMES, chain_named


def printed(result):
    console = Console(file=io.StringIO(), width=200)
    console.print(draw(result_paragraphs(result)))
    return console.file.getvalue()


@pytest.mark.slow
def test_people_see_the_network_s_order_and_not_a_bus_s_own():
    labels = AWKWARD_NAMES[:3]
    result = evaluate_plan(chain_named(labels), Plan(tuple(Bank(bus, 1900) for bus in labels)))
    page = render_report(result, loss_curve(result.study, result.plan)).partition("<h2>Resonance")[
        2
    ]
    assert [f"{check.resonant_order:.1f}" for check in result.bank_checks] == ["11.3", "8.0", "6.5"]
    assert "5th harmonic (order 5.0 at" in resonance_warnings(result)[0]
    assert not any("7th" in warning for warning in resonance_warnings(result))
    for shown in (printed(result).split(), page.replace(">", " ").replace("<", " ").split()):
        assert "5.0" in shown
        assert "6.5" not in shown
    assert "Impedance against harmonic order" in page
    assert "<script>" not in page


def test_a_scan_with_no_peak_says_how_far_it_went():
    result = evaluate_plan(chain_named(["a"]), Plan((Bank("a", 10),)))
    assert "finds no peak up to order 25" in printed(result)
    assert resonance_warnings(result) == []


def test_ordinals():
    assert list(map(ordinal, [2, 3, 11, 13, 23, 5.5])) == [
        "2nd",
        "3rd",
        "11th",
        "13th",
        "23rd",
        "5.5th",
    ]
