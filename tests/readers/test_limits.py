"""A file over a limit is refused before it is read: here, before an error in its last line."""

import json

import pytest
import yaml

from capalloc_cli import InputError, load_case
from capalloc_cli.readers.case import yaml_text
from capalloc_cli.readers.formats.matpower import read_matpower_case
from capalloc_cli.readers.tables.document import Document
from capalloc_cli.readers.tables.records import is_network_header
from tests.support.samples import HEADER, text_of

BUSES = 3000
ROWS = [(n // 2, n, 0.01, 0.01, 1, 1) for n in range(2, BUSES + 1)]
LINES = [{"from": a, "to": b, "r_ohm": r, "x_ohm": x} for a, b, r, x, _, _ in ROWS]
CASE = {"network": {"base_kv": 11, "sources": [{"bus": 1}], "lines": LINES}}
BUS_ROWS = "".join(f"{n} {1 + 2 * (n == 1)} 0 0 0 0 1 1 0 11 1 2 0;\n" for n in range(1, BUSES + 1))
BRANCH_ROWS = text_of(((*row[:4], 0, 0, 0, 0, 0, 0, 1) for row in ROWS), " ")
FILES = {
    "a.csv": text_of([HEADER, *ROWS]),
    "a.txt": text_of([HEADER, *ROWS], " "),
    "a.json": json.dumps(CASE),
    "a.yaml": "# from: nowhere\n"
    + "".join(
        (
            "network:\n base_kv: 11\n sources: [{bus: 1}]\n lines:\n",
            *(f" - from: {a}\n   to: '{b}'\n   r_ohm: 1\n   x_ohm: 1\n" for a, b, *_ in ROWS),
        )
    ),
    "a.m": "mpc.baseMVA = 1;\nmpc.gen = [];\n"
    f"mpc.bus = [\n{BUS_ROWS}];\nmpc.branch = [{BRANCH_ROWS}];\n",
}


def parse(text, name, max_buses):
    if name.endswith(".m"):
        read_matpower_case(text.encode(), name, max_buses)
    elif name.endswith((".json", ".yaml")):
        yaml_text.parse_yaml(text, name, [], max_buses=max_buses)
    else:
        Document(text.encode(), name, max_buses).find_tables(is_network_header, [], is_alone=True)


@pytest.mark.parametrize("name", FILES)
def test_too_many_buses(name, tmp_path):
    path = tmp_path / name
    path.write_text(FILES[name])
    assert f"{BUSES:,} buses" in load_case(path, base_kv=11).notes[0]
    parse(FILES[name], name, max_buses=BUSES)
    with pytest.raises(InputError, match="more than the limit of 2,990 buses"):
        parse(FILES[name] + "\n]]", name, max_buses=BUSES - 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "line", "end"),
    [
        ("a.csv", "from,to,r,x\n", "1,{},1,1\n", ""),
        ("a.yaml", "network:\n lines:\n", " - {{from: 1, to: {}}}\n", ""),
        ("a.m", "mpc.version = 2;\nmpc.bus = [\n", "{} 1 0 0 0 0 1 1 0 11 1 2 0;\n", "];"),
    ],
    ids=["csv", "yaml", "matpower"],
)
def test_the_limit_is_a_million_buses(name, start, line, end, tmp_path):
    (tmp_path / name).write_text(start + "".join(map(line.format, range(2, 1_000_010))) + end)
    with pytest.raises(InputError, match="more than the limit of 1,000,000 buses"):
        load_case(tmp_path / name, base_kv=11)


@pytest.mark.parametrize("style", [True, False, None])
def test_too_many_values(style):
    text = yaml.safe_dump({"a": LINES[:50], "b": "x, " * 900}, default_flow_style=style, width=9999)
    assert len(yaml_text.parse_yaml(text, "a", [], max_values=460)["a"]) == 50
    with pytest.raises(InputError, match=r"^a: more than the limit of 430 values"):
        yaml_text.parse_yaml("]" + text, "a", [], max_values=430)
