import contextlib
import random

import pytest
import yaml

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.case.yaml_text import ROWS_TAG, find_lines, lift_rows, parse_yaml
from tests.support.loading import CASES, FEEDER, load_text, refusal


def outcome(text, **options):
    problems = []
    try:
        return parse_yaml(text, "case", problems, **options), problems
    except InputError as error:
        return str(error)


def assert_same_without_libyaml(text):
    """The two parsers word a syntax error differently, but it is on the same line."""
    usual, in_python = outcome(text), outcome(text, loader=yaml.BaseLoader)
    if isinstance(usual, str):
        assert in_python.partition(" YAML at ")[0] == usual.partition(" YAML at ")[0]
    else:
        assert in_python == usual
        paths = [("network", "lines", 1, "r_ohm"), ("network", "base_kv"), ("levels", 1, "name")]
        assert find_lines(text, paths, yaml.BaseLoader) == find_lines(text, paths)


@pytest.mark.parametrize("label", ["NO", "010", "1e3", "on", "1.10", "12:30", "2024-01-01", "São"])
def test_labels_come_back_as_typed(tmp_path, label):
    text = FEEDER.replace("to: 3", f"to: {label}").replace("bus: 3", f"bus: {label}")
    assert load_text(tmp_path, text).study.network.buses.labels[2] == label
    assert_same_without_libyaml(text)


@pytest.mark.parametrize("number", ["6e-1", "6E-1", ".6", "+0.6", "'0.6'", "00.60"])
def test_numbers_as_people_type_them(tmp_path, number):
    loaded = load_text(tmp_path, FEEDER.replace("0.6", number))
    assert loaded.study.network.branches.impedance_pu[0].real == pytest.approx(0.6 / 121)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_on_windows(tmp_path, encoding):
    text = ("name: Ação\n" + FEEDER).replace("\n", "\r\n")
    assert load_text(tmp_path, text.encode(encoding)).study.name == "Ação"


def test_text_pasted_from_a_page(tmp_path):
    text = "```yaml\n" + FEEDER.replace(" ", "\xa0") + "banks: {model: Impedance}\n```\n"
    study = load_text(tmp_path, text).study
    assert (study.network.load_pu.sum(), study.banks.model) == (1 + 0.7j, "impedance")
    assert "line 3, network.base_kv" in refusal(load_text, tmp_path, text.replace("11", "x"))


def test_anchors_and_merges(tmp_path):
    text = FEEDER.replace("- {from: 1", "- &cable {from: 1")
    text = text.replace("{from: 2, to: 3, r_ohm: 1.0, x_ohm: 0.7}", "{<<: *cable, from: 2, to: 3}")
    first, second = load_text(tmp_path, text).study.network.branches.impedance_pu
    assert first == second
    assert_same_without_libyaml(text)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("r_ohm: 1.0", "r_ohms: 1.0", "line 6, network.lines.1.r_ohms: unknown key 'r_ohms'; did"),
        ("r_ohm: 1.0", "R: 1.0", "did you mean r_ohm?"),
        ("r_ohm: 1.0", "r_ohm: -1", "line 6, network.lines.1.r_ohm: '-1' must be at least 0"),
        ("r_ohm: 1.0", "r_ohm: .nan", "expected a number, not '.nan'"),
        ("r_ohm: 1.0", "r_ohm: nan", "finite number"),
        ("r_ohm: 1.0", "r_ohm: 1e999", "finite number"),
        ("r_ohm: 1.0", "r_ohm: 1,5", "decimal point"),
        ("r_ohm: 1.0", "r_ohm:1.0", "a space after the colon"),
        ("r_ohm: 1.0, ", "", "line 6, network.lines.1.r_ohm: missing"),
        ("r_ohm: 1.0", "r_ohm: 1, r_ohm: 2", "line 6: the key 'r_ohm' is already on line 6"),
        ("  base_kv: 11", "\tbase_kv: 11", "line 2: indented with a tab"),
        ("  base_kv: 11", "  base_kv: 11 kV", "digits only"),
        ("  base_kv: 11", "  base_kv: 11000", "it is in kV"),
        ("  base_kv: 11\n", "", "network.base_kv: missing"),
        ("  loads:", "loads:", "loads belongs under network"),
        ("  sources: [{bus: 1}]\n", "", "sources: [{bus: 1}]"),
        ("[{bus: 1}]", "[{bus: 1}", "not valid YAML"),
        ("11", "!!python/object/apply:print [11]", "is not read"),
        ("11", "*kv", "the alias *kv"),
        ("network:", "format: 2\nnewer: 1\nnetwork:", "upgrade capalloc"),
        ("network:", "name: a\n---\nnetwork:", "several YAML documents"),
        ("network:", "costs: {discount_rate: 8}\nnetwork:", "write 8% as 0.08"),
        ("network:", "costs: {energy_per_kwh: -1}\nnetwork:", "at least 0"),
        ("network:", "banks: {switched: true}\nnetwork:", "extra_cost"),
        ("network:", "banks: {sizes: [{kvar: 5}, {kvar: 5.0}]}\nnetwork:", "there twice"),
        ("network:", "banks: {forbidden: [9]}\nnetwork:", "unknown bus '9'"),
        ("network:", "levels: [{name: a}, {name: a}]\nnetwork:", "levels.1.name: 'a' is there"),
        ("network:", "levels: []\nnetwork:", "levels: empty"),
        ("network:", "limits: {vmin_pu: 1.05, vmax_pu: 0.95}\nnetwork:", "is above vmax_pu"),
        ("network:", "levels: [{}]\nprofile: [1]\nnetwork:", "not both"),
        (FEEDER, "# nothing\n", "found nothing"),
        (FEEDER, "", "is empty"),
    ],
)
def test_faults_are_named_with_their_place(tmp_path, old, new, expected):
    assert expected in refusal(load_text, tmp_path, FEEDER.replace(old, new))
    assert_same_without_libyaml(FEEDER.replace(old, new))


def test_all_errors_of_a_file_come_together(tmp_path):
    text = FEEDER.replace("r_ohm: 0.6", "r_ohm: -1").replace("x_ohm: 0.7", "xohm: 0.7")
    text = text.replace("bus: 3", "bus: 33") + "costs: {energy_per_kwh: cheap}\n"
    places = [line.split(": ")[1] for line in refusal(load_text, tmp_path, text).splitlines()]
    assert places == [
        "line 5, network.lines.0.r_ohm",
        "line 6, network.lines.1.xohm",
        "line 9, network.loads.1.bus",
        "line 10, costs.energy_per_kwh",
    ]


def test_a_flood_of_errors_is_cut_short(tmp_path):
    lines = refusal(load_text, tmp_path, FEEDER + "    - {bus: 2, p_kw: x, q_kvar: 1}\n" * 500)
    assert len(lines.splitlines()) == 101
    assert "line 109, network.loads.101.p_kw" in lines
    assert lines.endswith("and 400 more errors")


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("network: " + "[" * 100, "nested deeper"),
        (LAUGHS, "aliases expand"),
        ("network: &a [*a]", "the alias *a"),
    ],
    ids=["nesting", "aliases", "loop"],
)
def test_limits_on_nesting_and_aliases(tmp_path, text, expected):
    assert expected in refusal(load_text, tmp_path, text)
    assert_same_without_libyaml(text)


@pytest.mark.parametrize("head", ["rows:\n", "rows: |\n", "rows: 'a\n", "rows: a\n", "rows: [\n"])
@pytest.mark.parametrize(
    "odd",
    [
        "  - {a: x y, b: -1e-3}\n",
        "  - {a: null}\n",
        "  - {a: 1, a: 2}\n",
        "  - {a: 'q, r: s'}  # note\n",
        "    more\n",
        "- {a: 1}\n",
        "  '\nother:\n",
    ],
)
def test_the_fast_path_for_rows_changes_nothing(head, odd):
    run = "".join(f"  - {{from: {n}, to: b.{n}, r_ohm: 0.5}}\n" for n in range(200))
    text = head + run + odd + run
    assert lift_rows(head + run)[1]
    # A text that holds the fast path's own tag is read as it is written.
    assert not lift_rows(f"# {ROWS_TAG}\n{text}")[1]
    assert outcome(f"# rows\n{text}") == outcome(f"# {ROWS_TAG}\n{text}")


_SCRAPS = [
    *":,-[]{}#&*!|>?'\"\t\n %@\\\x00\u2028²",
    *["null", "<<: ", "&a ", "*a", "1e308", "-0", "0", "nan", "1e-320", "9" * 5000, "\n---\n"],
    *[
        "file: ",
        "profile: ",
        "[]",
        "{}",
        '"\\ud800"',
        '"\\0"',
        "? ",
        "closed: no, ",
        "open_at: to, ",
    ],
]


@pytest.mark.filterwarnings("error")
def test_fuzzed_text_raises_only_input_errors(tmp_path):
    generator = random.Random(1)
    samples = [FEEDER, (CASES / "14bus.yaml").read_text()]
    loaded = 0
    for _ in range(800):
        text = generator.choice(samples)
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(text))
            text = text[:at] + generator.choice(_SCRAPS) + text[at + generator.randrange(4) :]
        with contextlib.suppress(InputError):
            loaded += bool(load_text(tmp_path, text).input_hash)
    assert 0 < loaded < 800
