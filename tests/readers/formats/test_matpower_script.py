"""The MATLAB subset. Expected values follow MATLAB's rules of syntax and precedence."""

import numpy as np
import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.formats.matpower import read_matpower_case
from capalloc_cli.readers.formats.matpower_script import MatpowerScript
from tests.support.samples import MATPOWER_CASE

NEXT_LINE = MATPOWER_CASE.count("\n") + 1


def value_of(source):
    return MatpowerScript(source, "f.m", frozenset({"x"})).run()["x"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2]", [[-1]]),
        ("[1- 2]", [[-1]]),
        ("[1 +2 + 3, - 4]", [[1, 5, -4]]),
        ("[1 -pi/pi (1 -2)]", [[1, -1, -1]]),
        ("[2 * 3 4 *5 -6]", [[6, 20, -6]]),
        ("[1 12/sqrt(4) 1.5e1 1d1 .5 2.]", [[1, 6, 15, 10, 0.5, 2]]),
        ("[1 ... one ] \n 2; 3 ...\n -4]", [[1, 2], [3, -4]]),
        ("[1 2 % ; 9\n 3,4,\n\n];", [[1, 2], [3, 4]]),
        ("[1 2\n%{\n 8 8\n  %{\n 9 9\n  %}\n 7 7\n%}\n 3 4]", [[1, 2], [3, 4]]),
        ("[[1 2]' [3 4].']", [[1, 3], [2, 4]]),
        ("[[1 2; 3 4]; [] 5 6]", [[1, 2], [3, 4], [5, 6]]),
        ("[Inf -Inf]", [[np.inf, -np.inf]]),
        ("-2^2", [[-4]]),
        ("2^3^2", [[64]]),
        ("2^-1*4", [[2]]),
        ("8/4/2 - 1 - 1", [[-1]]),
        ("1 + 2*3", [[7]]),
        ("2./[1 2]", [[2, 1]]),
        ("2.^[1 2]'", [[2], [4]]),
        ("[1 2]*[3; 4]", [[11]]),
        ("[1 2].*[3; 4]", [[3, 6], [4, 8]]),
        ("1:2+1", [[1, 2, 3]]),
        ("[5:-2:1 0]", [[5, 3, 1, 0]]),
        ("numel(0:0.1:0.3)", [[4]]),
        ("1 | 0 & 0", [[1]]),
        ("~0 + 1", [[2]]),
        ("[1 ~0 2 ~= 2]", [[1, 1, 0]]),
        ("true + true", [[2]]),
        ("round([0.5 -0.5 2.5])", [[1, -1, 3]]),
        ("sum([1 2; 3 4])", [[4, 6]]),
        ("find([0 1; 1 1])", [[2], [3], [4]]),
        ("ones(size([1 2]))", [[1, 1]]),
    ],
)
def test_expressions(expression, expected):
    np.testing.assert_array_equal(value_of(f"x = {expression}"), np.array(expected), strict=False)
    assert value_of(f"x = {expression}").shape == np.shape(expected)


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("x = a(2)", [[4]]),
        ("x = a(end)", [[6]]),
        ("x = a(end, end-1)", [[5]]),
        ("x = a(1, [end 1])", [[3, 1]]),
        ("x = a(:)'", [[1, 4, 2, 5, 3, 6]]),
        ("x = a([1 2; 3 4])", [[1, 4], [2, 5]]),
        ("x = a(a > 4)", [[5], [6]]),
        ("x = a(a(:, 1) == 4, 2:end)", [[5, 6]]),
        ("b = 7; x = [b (1) a(1)]", [[7, 1, 1]]),
        ("x = a; x(:, 2) = [8 9]", [[1, 8, 3], [4, 9, 6]]),
        ("x = a; x(x > 2) = 0", [[1, 2, 0], [0, 0, 0]]),
        ("x = a; x([2 3]) = [8 9]", [[1, 9, 3], [8, 5, 6]]),
        ("x = a; x(end+1, :) = 7", [[1, 2, 3], [4, 5, 6], [7, 7, 7]]),
        ("x = []; x(end+1, :) = [1 2]", [[1, 2]]),
        ("x = a; x(:, [1 3]) = []", [[2], [5]]),
        ("s.v = 1; t = s; t.v = 2; x = s.v; a(1) = 0", [[1]]),
        ("pi = 3; x = pi", [[3]]),
        ("if 0, x = 1; elseif a(end), x = 2; else x = 3; end", [[2]]),
        ("x = 1; if []\n for k = a(end), if k, x = 2; end, end\n else x = x + 2; end", [[3]]),
        ("x = 1; return\nx = 2", [[1]]),
        ("[~, two] = idx_bus; x = two", [[2]]),
    ],
)
def test_statements(statements, expected):
    assert value_of(f"a = [1 2 3; 4 5 6];\n{statements}").tolist() == expected


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("mpc = scale_load(2, mpc);", "scale_load"),
        ("mpc.bus(:, PD) = rand(4, 1);", "rand"),
        ("k = rand; mpc.bus(2, PD) = k;", "rand"),
        ("mpc.gencost = costs(); mpc.baseMVA = mpc.gencost(1);", "costs"),
        ("r = runpf(mpc); mpc.bus = r.bus;", "runpf"),
        ("mpc = runopf(mpc);", "runopf"),
        ("other_script", "other_script"),
        ("load other.mat", "load"),
        ("clear", "clear"),
        ("eval('mpc.baseMVA = 1');", "eval"),
        ("unused = evalc('mpc.baseMVA = 1');", "evalc"),
        ("disp(spoil(1)); function y = spoil(x), mpc.baseMVA = x; end, end", "spoil"),
        ("function y = sqrt(x), y = x; end", "its own 'sqrt'"),
        ("[a, mpc] = deal(1, 2);", "deal"),
        ("for k = 1:2, mpc.bus(k, PD) = 0; end", "for"),
        ("mpc.baseMVA += 1;", "could change the data"),
        ("base_ohm *= 2;", "could change the data"),
        ("mpc.('baseMVA') = 1;", "expected a name"),
        ("mpc(2).baseMVA = 1;", "struct"),
        ("mpc.bus(2, PD) = 1 + 2i;", "found"),
        ("mpc.bus(2, PD) = sqrt(-1);", "not a real number"),
        ("mpc.bus(:, PD) = [1 2];", "4x1 and 1x2"),
        ("mpc.bus(0, PD) = 1;", "index 0"),
        ("mpc.baseMVA = mpc.bus(9, 1);", "index 9"),
        ("mpc.baseMVA = [1 2] / [3 4];", "scalar"),
        ("mpc.baseMVA = 2^-1^2;", "ambiguous"),
        ("mpc.baseMVA = 0;", "positive"),
        ("mpc.dcline = [1 2 1 10 8.9];", "DC"),
        ("mpc.gen = [1 2 3];", "at least 8"),
        ("mpc.gen = [1 2 3", "never closed"),
        ("x = 1:1e12;", "limit"),
        ("x = zeros(1e6);", "limit"),
        ("x = (1:1e5)' * (1:1e5);", "limit"),
        ("mpc.bus(1e7, 1e7) = 1;", "limit"),
        ("x = 1; " + "x = [x x]; " * 40, "limit"),
        ("x = " + "(" * 5000, "limit"),
    ],
    ids=lambda value: value[:40],
)
def test_refused_by_line(statement, words):
    with pytest.raises(InputError) as caught:
        read_matpower_case(f"{MATPOWER_CASE}{statement}\n".encode(), "f.m")
    (problem,) = caught.value.problems
    assert problem.place == f"line {NEXT_LINE}"
    assert words in problem.message


@pytest.mark.parametrize(
    "statement",
    [
        "disp('done'); fprintf('%d\\n', 3)",
        "mpc.gencost = costs(3); mpc.gencost(1, 2) = 3;",
        "mpc.info.made = datestr(now);",
        "names = {'a' 'b'}; mpc.bus_name = names';",
        "mpc.dcline = [];",
        "r = runpf(mpc); loss = sum(real(get_losses(r))); plot(r.bus(:, 8))",
        "mpc.baseMVA",
        "end\nfunction y = helper(x)\ny = foo(x);",
    ],
)
def test_what_cannot_change_the_data_is_passed_over(statement):
    case = read_matpower_case(f"{MATPOWER_CASE}{statement}".encode(), "f.m")
    assert case.bus[:, 2].tolist() == [0, 1.2, 0.4, 0.08]


def test_errors_come_together_and_once():
    source = MATPOWER_CASE.replace("400  300", "400").replace("1.25 0.5 ", "1.25 O.5 ")
    with pytest.raises(InputError) as caught:
        read_matpower_case(source.encode(), "f.m")
    assert [problem.place for problem in caught.value.problems] == ["line 7", "line 14"]
    assert "12 values, the others 13" in str(caught.value)


def test_version_1_and_scripts():
    version_1 = MATPOWER_CASE.replace("mpc.", "").replace("mpc =", "[baseMVA, bus, gen, branch] =")
    script = "clear all; clc\n" + MATPOWER_CASE.partition("\n")[2]
    for source in (version_1, script, MATPOWER_CASE.replace("mpc", "ppc")):
        case = read_matpower_case(source.encode(), "f.m")
        assert case.branch[0, 2] == pytest.approx(0.5 * 10 / 13.8**2)


@pytest.mark.parametrize(
    "statements",
    [
        "function y = f(x)\nif x, y = 1; end\nend\nCHANGE\nend",
        "function f\nendfunction\nCHANGE",
        "k = [1 2]; disp(k '); CHANGE disp(k ');",
        "k = [1 2]; mpc.gencost = k(1, :) '; CHANGE mpc.areas = k ';",
        "disp 'a; b'; CHANGE",
    ],
)
def test_no_statement_is_lost(statements):
    source = MATPOWER_CASE + statements.replace("CHANGE", "mpc.bus(3, PD) = 7;")
    assert read_matpower_case(source.encode(), "f.m").bus[2, 2] == 7


def test_version_1_outputs_go_by_position():
    source = MATPOWER_CASE.replace("mpc.", "").replace("mpc =", "[baseMVA, bus, gen, new] =")
    case = read_matpower_case(f"{source}new = branch; new(:, 3) = 9;".encode(), "f.m")
    assert case.branch[:, 2].tolist() == [9, 9, 9]
