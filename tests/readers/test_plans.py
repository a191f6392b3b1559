import random

import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.readers.plans import parse_plan, plan_to_text

ODD = 'ab1 .,:"@+x\\é\n-'


@pytest.mark.parametrize(
    ("text", "banks"),
    [
        ("12:200,61:200x2", [Bank("12", 200), Bank("61", 200, 2)]),
        (" 010 : 37.5 kvar X 2 , ", [Bank("010", 37.5, 2)]),
        ("6:150,6:150", [Bank("6", 150, 2)]),
        ("6:150,6:150@medium + heavy", [Bank("6", 150), Bank("6", 150, 1, ("medium", "heavy"))]),
        ("6:150@", [Bank("6", 150, 1, ())]),
        ('"Mill Rd, 4:a":1e2x3@"a+b"+c', [Bank("Mill Rd, 4:a", 100, 3, ("a+b", "c"))]),
        ("Mill Rd@x:150", [Bank("Mill Rd@x", 150)]),
        ("none", []),
    ],
)
def test_reads(text, banks):
    assert parse_plan(text) == Plan(tuple(banks))


@pytest.mark.parametrize(
    "text",
    ["12", "12:", ":200", "12:-200", "12:0", "12:1e999", "12:nan", "12:1,200", "12:200x0",
     "1:2x1.5", '"12:200', "12:200 61:200", "12:200@a+", r'"a\q":200'],
)  # fmt: skip
def test_refuses(text):
    with pytest.raises(InputError, match="--plan: entry"):
        parse_plan(text)


def test_reads_moves_and_removals():
    plan = parse_plan('Remove old one, move "a to b" to Mill Rd,remove x:150')
    changes = Change("old one"), Change("a to b", "Mill Rd")
    assert plan == Plan((Bank("remove x", 150),), changes)
    odd = Plan(changes=(Change(ODD, "to"), Change("to", ODD), Change(ODD)))
    assert parse_plan(plan_to_text(odd)) == odd


def test_any_names_survive_the_round_trip():
    chance = random.Random(1)

    def name():
        return "".join(chance.choices(ODD, k=chance.randint(1, 6)))

    for _ in range(500):
        levels = chance.choice([None, (), (name(),), (name() + "1", name() + "2")])
        plan = Plan((Bank(name(), chance.uniform(1, 900), 2, levels), Bank(name(), 1e-5)))
        assert parse_plan(plan_to_text(plan)) == plan


def test_random_text_is_read_or_refused():
    chance, refused = random.Random(2), 0
    for _ in range(3000):
        try:
            parse_plan("".join(chance.choices([*ODD, "1:2"], k=chance.randint(1, 8))))
        except InputError:
            refused += 1
    assert 0 < refused < 3000
