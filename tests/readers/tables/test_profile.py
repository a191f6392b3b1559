import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.tables.profile import read_profile
from tests.support.samples import HEADER, ROWS, xlsx_of


def read(text, **options):
    return read_profile(text.encode(), "year.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "scale\n0.5\n1\n0.25\n",
        "0.5\n1\n0.25\n",
        "Carga\n0,5\n1\n0,25\n",
        "hour,load\n1,0.5\n2,1\n3,0.25\n",
        "Hours,load_pu\n0,0.5\n1,1\n2,0.25\n",
        "Feeder 7\n\nData;Hora;Demanda (MW)\n01/01/2025;00:00;2,4\n01/01/2025;01:00;4,8\nx;y;1,2\n",
        "timestamp,Load (%),Temperature\n2025-01-01 00:00,50,3\n2025-01-01 01:00,100,4\nt,25,5\n",
        "time,load\na,50%\nb,100%\nc,25%\nAverage,58%\n",
        "level,load\nmedium,0.5\npeak,1\nlight,0.25\n",
        "period,load\noff peak,0.5\npeak,1\noff peak,0.25\n",
        "month,load\njan,0.5\nfeb,1\nmar,0.25\nMax,1\nMin,0.25\n",
        "Demand\n400\n800\n200\n",
    ],
)
def test_same_profile(text):
    profile = read(text, hours_per_row=2).profile
    assert profile.scale.tolist() == pytest.approx([0.5, 1, 0.25])
    assert profile.generation_scale.tolist() == [1, 1, 1]
    assert profile.hours.tolist() == [2, 2, 2]


def test_generation_bases_and_durations():
    text = "Load (MW),PV (kW),Duration (h)\n1,0,6000\n3,250,2000\n"
    profile = read(text, load_base_kw=2000, generation_base_kw=500).profile
    assert profile.scale.tolist() == [0.5, 1.5]
    assert profile.generation_scale.tolist() == [0, 0.5]
    assert profile.hours.tolist() == [6000, 2000]
    assert "divided by its peak" in read(text).notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "name,scale,hours\nlight,0.5,2000\npeak,1,1000\naverage,0.8,5760\n",
        "name,scale,hours\nmin,0.5,2000\nmax,1,1000\nmean,0.8,5760\nAverage,0.75,8760\n",
        "name,scale,hours\nOff peak,0.5,2000\nSummer peak,1,1000\nWinter peak,0.8,5760\nMax,1,\n",
        "patamar;escala;horas\nleve;0,5;2000\npesada;1;1000\nmédia;0,8;5760\nTotal;;8760\n",
    ],
)
def test_a_level_named_as_a_statistic_is_kept(text):
    profile = read(text).profile
    assert profile.scale.tolist() == [0.5, 1, 0.8]
    assert profile.hours.tolist() == [2000, 1000, 5760]


def test_profile_in_the_networks_workbook():
    content = xlsx_of(Feeder=[HEADER, *ROWS], Year=[("scale", "generation_scale"), (0.5, 0.25)])
    profile = read_profile(content, "book", hours_per_row=1).profile
    assert (profile.scale.tolist(), profile.generation_scale.tolist()) == ([0.5], [0.25])


@pytest.mark.parametrize(("rows", "hours"), [(8760, 8760), (8784, 8784), (35040, 8760)])
def test_row_counts_of_a_year(rows, hours):
    table = read("scale\n" + "1\n" * rows)
    assert table.profile.hours.sum() == hours
    assert f"{rows:,} rows of {hours:,} hours" in table.notes[-1]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("scale\n" + "1\n" * 24, {}, "24 rows.*hours_per_row to 365"),
        ("scale\n" + "1\n" * 8759, {}, "8,759 rows"),
        ("scale\n1\n1\n", {"hours_per_row": 8760}, "do not fit in a year"),
        ("scale\n1\nn/a\n1\n", {"hours_per_row": 1}, "row 3"),
        (
            "t,scale\na,1\nb,\nc,-1\n",
            {"hours_per_row": 1},
            r"row 3: no value.*\n.*row 4: .*negative",
        ),
        ("name,scale,hours\na,n/a,2000\nb,1,1000\nc,0.8,5760\n", {}, "row 2: no value"),
        ("name,scale,hours\na,0.5,x\nb,1,1000\nc,0.8,5760\n", {}, "row 2: .*'x', which is not"),
        ("load,solar,wind\n1,1,1\n", {}, "each give the generation"),
        ("load,Rooftop output (kW)\n1,1\n", {}, "is not understood"),
        ("1,0.5\n2,0.7\n", {}, "no header"),
        ("scale\n", {}, "no rows"),
        ("scale\n1\n", {"load_base_kw": 100}, "cannot apply"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refused(text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


@pytest.mark.filterwarnings("error")
def test_bad_durations_are_refused_without_a_numerical_warning():
    with pytest.raises(InputError, match="row 3: column 'hours' holds 'x'"):
        read("scale,hours\n1,5\n1,x\n1,y\n1,5\n")


def test_text_among_the_readings_is_a_gap_and_text_after_them_a_remark():
    with pytest.raises(InputError, match="row 3: no value in column 'scale'"):
        read("hour,scale\n1,0.5\nmeter offline\n3,1\n", hours_per_row=1)
    table = read("hour,scale\n1,0.5\n2,1\nmeter offline\n", hours_per_row=1)
    assert table.profile.scale.tolist() == [0.5, 1]
    assert "left out row 4 (text)" in table.notes[0]
