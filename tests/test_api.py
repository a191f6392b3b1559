"""The public Python API, and the words and sums that results are given in."""

from dataclasses import replace

import pytest

import capalloc_cli
from capalloc_cli import Bank, InputError, Plan, allocate, evaluate, load_case, result_to_dict
from capalloc_cli.methods.workflows.assessment import payback_years
from capalloc_cli.model.result import Proof
from capalloc_cli.reports.wording import proof_words
from tests.support.running import BUS70, result_of, small_case


def test_every_public_name_exists_and_no_other():
    assert all(getattr(capalloc_cli, name).__doc__ for name in capalloc_cli.__all__)
    assert not hasattr(capalloc_cli, "recorded")


def test_the_api_gives_what_the_command_gives():
    case = load_case(BUS70, overrides=["banks.max_per_bus=1"])
    ours = result_to_dict(allocate(case))
    theirs = result_of("allocate", BUS70, "--set", "banks.max_per_bus=1")
    for run in ours["runs"] + theirs["runs"]:
        del run["seconds"]
    assert ours == theirs


def test_a_plan_is_text_or_banks():
    case = load_case(small_case())
    as_text, as_banks = evaluate(case, "3:150x2"), evaluate(case, Plan((Bank("3", 150, 2),)))
    assert result_to_dict(as_text) == result_to_dict(as_banks)


@pytest.mark.parametrize(
    "call",
    [
        lambda case: allocate(case, method="ga"),
        lambda case: allocate(case, gap=5),
        lambda case: allocate(case, time_limit_s=-1),
        lambda case: evaluate(case, Plan((Bank("3", 150, -1),))),
        lambda case: load_case(small_case(), base_kv=11),
    ],
)
def test_bad_arguments_raise_input_errors(call):
    with pytest.raises(InputError):
        call(load_case(small_case()))


@pytest.mark.parametrize(
    ("investment", "savings", "years"),
    [(100, [400], 0.25), (100, [40], 2.5), (100, [20, 60, 80], 2.25), (100, [-10, 55], 3),
     (100, [50, -5], None), (0, [10], 0)],
)  # fmt: skip
def test_payback(investment, savings, years):
    assert payback_years(investment, savings) == years


@pytest.mark.parametrize(
    ("margin", "stopped", "expected"),
    [
        (11.01, "done", "by more than $12, 0.06% of the cost and 0.13% of the saving."),
        (0.001, "done", "by more than $0.01, under 0.001% of the cost and 0.01% of the saving."),
        (0.21, "done", ", 0.002% of the cost"),
        (0, "done", "by more than $0.00, 0.00% of the cost and 0.00% of the saving."),
        (500.2, "effort", "$501, 2.45% of the cost and 5.9% of the saving. The default work"),
        (None, "done", "No bound is proved: the network has loops."),
    ],
)
def test_the_proof_is_rounded_up(margin, stopped, expected):
    result = evaluate(load_case(BUS70), "12:200,61:200x2")
    lower = None if margin is None else result.evaluation.total_cost - margin
    proof = Proof(lower, reason="the network has loops", stopped=stopped)
    assert expected in proof_words(replace(result, method="best", proof=proof))
