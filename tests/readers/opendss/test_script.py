"""Scripts as real files write them."""

import numpy as np
import pytest
from opendssdirect import dss

from capalloc_cli import api
from capalloc_cli.engine.opendss.process import engine_for
from capalloc_cli.model.errors import InputError
from tests.support.circuits import EXISTING_BANK, REGULATOR, feeder, load_circuit, write_circuit
from tests.support.engine_calls import loss_kw, loss_kw_by_step

HEAVIER = "Load.c.kw=2000"


def ours(case):
    return engine_for(case.study.network).on_copy(loss_kw)


def compiled(path):
    """By OpenDSS alone, from the files."""
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Command(f'Compile "{path}"')
    return engine


@pytest.mark.parametrize(
    "lines",
    [
        "ed load.C kW = 2000, kvar=(400 2 *) // more\nm vminpu=.7 ! still",
        "New Load.e 3 c 12.47 500 0.9\n~ kv=12.47 700",
        "New object=Load.e like=a bus1=c\nkw=50 kvar=70",
        "Select Load.c\n~ kw=2000\nb.kw=10",
        "var @p=2000 @bus=c @both=[12.47 12.47]\nNew Load.e bus1=@bus.1.2.3 kw=@p\n"
        "Edit Transformer.reg kvs=@both",
        f"/* {HEAVIER}\n{HEAVIER}\nend */ {HEAVIER}\nLoad.a.kw=5",
        "Edit Load.c kw=2000,, kvar=0",
        "Disable Load.c\nOpen Line.d 1\nDisable Capacitor.*",
        "Set LoadMult=2\nSolve\nSet LoadMult=1.7",
        "Solve LoadMult=2\nSet ControlMode=off LoadMult=1",
        "Set AllowDuplicates=yes\nNew Load.a bus1=c\n~ kw=700",
        "Set %growth=5 year=6",
        "New Load.e bus1=c xfkva=900\nNew EnergyMeter.m Line.a 1 peakcurrent=[200 200 200]\n"
        "Solve\nAllocateLoads",
        "New LoadShape.kw npts=2 mult=[1500 1800] useactual=yes\nLoad.c.yearly=kw",
    ],
)
def test_a_script_means_what_it_means_to_opendss(tmp_path, lines):
    plain = ours(load_circuit(tmp_path, feeder(REGULATOR, EXISTING_BANK)))
    read = ours(load_circuit(tmp_path, feeder(REGULATOR, EXISTING_BANK, end=lines)))
    assert read == pytest.approx(loss_kw(compiled(tmp_path / "Master.dss")), rel=1e-7)
    assert read != pytest.approx(plain, rel=1e-5)


@pytest.mark.parametrize(
    "line",
    [
        r"Redirect SUB\Loads.DSS",
        "Redirect sub/loads",
        "Compile (sub/loads.txt)",
        r'Redirect "C:\Users\Someone\My Feeder\Sub\loads.dss"',
        r"Redirect C:\My Feeder\sub\loads.dss",
        r"Redirect \\server\share\sub\loads.dss",
        "CD sub\nRedirect loads.dss",
        "Set DataPath=SUB\nRedirect loads.dss",
        "Set DataPath=D:\\elsewhere\nRedirect sub/loads.dss",
    ],
)
def test_files_are_found_as_on_windows(tmp_path, line):
    expected = load_circuit(tmp_path, feeder(HEAVIER))
    inner = write_circuit(tmp_path, HEAVIER, "sub/loads.dss")
    case = load_circuit(tmp_path, feeder(line))
    assert case.input_hash == expected.input_hash
    assert inner in case.files


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_encodings_and_line_ends(tmp_path, encoding):
    script = feeder("New Line.e bus1=c bus2=São ! Pará\nNew Load.e bus1=São kw=5")
    expected = load_circuit(tmp_path, script)
    (tmp_path / "Master.dss").write_bytes(script.replace("\n", "\r\n").encode(encoding))
    case = api.load_case(tmp_path / "Master.dss", overrides=["banks.candidates=[SÃO]"])
    assert case.study.grid.bus_labels == expected.study.grid.bus_labels
    assert [case.study.grid.bus_labels[bus] for bus in case.study.banks.candidates] == ["são"]


@pytest.mark.parametrize(
    "shape",
    [
        "npts=6 interval=4 mult=(file=one.csv)",
        "npts=24 interval=4 mult=[file=two.csv, col=2, header=yes] action=normalize",
        "npts=6 interval=4 mult=(file=stamped.csv, col=3)",
        "npts=3 interval=8 csvfile=one.csv",
        "npts=6 interval=0 csvfile=hours.csv",
        "npts=6 interval=4 pqcsvfile=pq.csv",
        "npts=6 interval=4 sngfile=one.sng",
        "npts=6 minterval=240 mult=(dblfile=one.dbl) qmult=(sngfile=one.sng)",
        "npts=6 interval=4 mult=[500 800 900 400 300 700] useactual=yes",
    ],
)
def test_data_files_give_what_opendss_reads_from_them(tmp_path, shape):
    values = np.array([0.4, 0.6, 1.2, 0.9, 0.8, 0.5])
    np.savetxt(tmp_path / "one.csv", values)
    np.savetxt(tmp_path / "two.csv", np.c_[values, values**2], delimiter=",", header="a,b")
    np.savetxt(tmp_path / "hours.csv", np.c_[[0, 3, 9, 12, 20, 24], values], delimiter=",")
    np.savetxt(tmp_path / "pq.csv", np.c_[values, values**2], delimiter=",")
    values.astype("<f4").tofile(tmp_path / "one.sng")
    np.savetxt(tmp_path / "stamped.csv", values, '"1 Jan, 00:00",0.9,%g')
    values.tofile(tmp_path / "one.dbl")
    study = load_circuit(
        tmp_path, feeder(f"New LoadShape.s {shape}\nLoad.c.daily=s"), "profile.shapes=daily"
    ).study
    expected = np.array(loss_kw_by_step(compiled(tmp_path / "Master.dss"), "daily", 1, 24))
    for file in tmp_path.iterdir():
        file.unlink()
    read = engine_for(study.network).on_copy(loss_kw_by_step, "daily", 1, 24)
    assert np.array(read) == pytest.approx(expected, rel=1e-6)
    load_kw = study.profile.scale * study.grid.load_kva.real.sum()
    assert load_kw == pytest.approx(expected[:, 1], rel=1e-4)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1\n0,45\n0,9\n", "line 2: OpenDSS would misread '0,45'"),
        ("0,4;0,3\n", "line 1: OpenDSS would misread"),
        ("0.4\n\n0.5\n", "line 2: expected a number"),
        ("mult\n0.5\n", "line 1: .* add header=yes"),
    ],
)
def test_a_data_file_that_opendss_would_misread_is_refused(tmp_path, content, words):
    (tmp_path / "s.csv").write_text(content)
    script = feeder("New LoadShape.s npts=3 mult=(file=s.csv)\nLoad.c.daily=s")
    with pytest.raises(InputError, match=f"s.csv: {words}"):
        load_circuit(tmp_path, script, "profile.shapes=daily")


@pytest.mark.parametrize(("column", "is_warned_of"), [(3, True), (4, False)])
def test_a_space_that_shifts_the_columns(tmp_path, column, is_warned_of):
    (tmp_path / "s.csv").write_text("2020-01-01 00:00,0.9,0.4\n2020-01-01 01:00,0.9,0.5\n")
    script = feeder(f"New LoadShape.s npts=2 mult=(file=s.csv col={column})\nLoad.c.daily=s")
    warnings = load_circuit(tmp_path, script, "profile.shapes=daily").warnings
    assert ["starts with 0.9, not 0.4" in words for words in warnings] == [True] * is_warned_of


def test_what_cannot_change_the_power_flow_may_be_broken(tmp_path):
    broken = (
        "New Monitor.one _current element=line.a\n~ mode=what\nNew Monitor element=Line.none\n"
        "New EnergyMeter.m Line.none\nPlot @nothing\nBuscoords gone.csv\n"
        "New LoadShape.s npts=9 mult=(file=gone.csv)\nLoad.c.yearly=s"
    )
    expected = ours(load_circuit(tmp_path, feeder()))
    case = load_circuit(tmp_path, feeder(end=broken))
    assert ours(case) == pytest.approx(expected)
    notes = " ".join(case.notes)
    assert "monitor (2), energymeter, plot" in notes
    assert "there is no file 'gone.csv'" in notes
    assert "profile.shapes=yearly" in notes


def test_older_property_names(tmp_path):
    plant = "New PVSystem.p bus1=c kv=12.47 pmpp=900 kva=900 {}=40 {}=100"
    old = load_circuit(tmp_path, feeder(plant.format("pctPmpp", "kvarLimit")))
    new = load_circuit(tmp_path, feeder(plant.format("%Pmpp", "kvarMax")))
    assert old.input_hash == new.input_hash
    assert any("pctpmpp as %pmpp, kvarlimit as kvarmax." in note for note in old.notes)


CURVE = "New XYCurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.4 0.4 -0.4 -0.4]\n"
PLANT = CURVE + "New PVSystem{0}.p bus1=c kv=12.47 kva=600\nNew InvControl{0}.i vvc_curve1=vv "
RECLOSER = "New Recloser.r Line.c 1 "
FUSE = "New Fuse.f Line.c 1 "


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (
            PLANT.format(2) + "VV_RefReactivePower=VARMAX_VARS",
            PLANT.format("") + "RefReactivePower=VARMAX",
        ),
        (RECLOSER + "phasetrip=600 groundtrip=300 Action=closed Normal=closed State=closed", ""),
        (RECLOSER + "State=[open, open, open, ]", "Open Line.c 1"),
        (RECLOSER + "PhFastPickup=600 GndFastPickup=300 RatedCurrent=400 SinglePhTrip=no", ""),
        (RECLOSER + "PhFastCurve=none PhSlowCurve=none GndFastCurve=none", ""),
        ("New Relay.r Line.c 1 PhCurve=A PhPickup=900 Action=opened", "Open Line.c 1"),
        (FUSE + "CurveMultiplier=100 RatedCurrent=0 Action=Close Normal=Closed", ""),
        (FUSE + "RatedCurrent=100 Action=opened", "Open Line.c 1"),
    ],
)
def test_words_of_other_versions(tmp_path, theirs, ours):
    expected, case = (load_circuit(tmp_path, feeder(lines)) for lines in (ours, theirs))
    found, right = (api.evaluate(each, "none").base.levels[0].loss_kw for each in (case, expected))
    assert found == pytest.approx(right, rel=1e-6)
    assert any("another version of OpenDSS" in note for note in case.notes)


@pytest.mark.parametrize("option", ["DefaultBaseFrequency", "BaseFrequency", "Frequency"])
@pytest.mark.parametrize("before", ["New LineCode.main", "Set VoltageBases"])
def test_a_late_base_frequency_holds_from_the_start(tmp_path, option, before):
    early = feeder().replace("New Circuit", "Set DefaultBaseFrequency=50\nNew Circuit")
    expected = loss_kw(compiled(write_circuit(tmp_path, early)))
    case = load_circuit(tmp_path, feeder().replace(before, f"Set {option}=50\n{before}"))
    assert ours(case) == pytest.approx(expected, rel=1e-7)
    assert any("sets 50 Hz after `New Circuit`" in note for note in case.notes)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("New Load.a bus1=a kw=5", "Defined twice"),
        ("New Load.e bus1=a daily='' kw=5", "ignores all that follows an empty value"),
        ("Edit Load.misspelt kw=5", "load.misspelt"),
    ],
)
def test_what_opendss_passes_over_is_warned_of(tmp_path, lines, words):
    (warning,) = load_circuit(tmp_path, feeder(lines)).warnings
    assert words in warning
    assert "Master.dss, line 14" in warning


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Nwe Load.e", "'Nwe' is not a command of OpenDSS; did you mean new"),
        ("New Laod.e", "did you mean load"),
        ("New Load.e kvra=3", "knows no 'kvra' for a load; did you mean kv"),
        ("New Load.e kw=much", "OpenDSS says"),
        ("New Line.e bus1=c bus2=e linecode=none_such", "none_such"),
        ("Redirect gone.dss", "there is no file 'gone.dss'"),
        ("Open Load.a 1 2", "one conductor open"),
        ("New Recloser.r Line.a 1 state=[open closed closed]", "neither open nor closed"),
        ("New", "needs an object"),
    ],
)
def test_a_fault_names_its_file_and_line(tmp_path, line, words):
    write_circuit(tmp_path, f"! first\n{line}", "inner.dss")
    with pytest.raises(InputError, match=rf"inner.dss: line 2: .*{words}"):
        load_circuit(tmp_path, feeder("Redirect inner.dss"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("bus1=head basekv", "bus1=haed basekv", "nothing is connected to the source"),
        ("pu=1.02", "frequency=50", "runs at the solution's 60 Hz"),
        ("linecode=tap", "phases=1 r1=0 x1=0 r0=0 x0=0", 'Line "d"'),
        ("kw=600 kvar=400", "kw=600 pf=90", r"load.b pf=90 \(.*line 10\); write 0.95"),
        ("kv=7.2", "kv=0", "check Load.d for a kV"),
        ("Set Volt", "Set CktModel=positive\nSet Volt", "one phase of a balanced circuit"),
        ("Set Volt", "New Capacitor.k a cmatrix=[9|0 9|0 0 9] xl=5\nSet Volt", "k from cmatrix"),
        ("Set Volt", "New Recloser.r Line.a 1 phasetrip=90\nSet Volt", "Recloser.r trips at"),
    ],
)
def test_a_circuit_that_cannot_be_studied(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        load_circuit(tmp_path, feeder().replace(old, new))


def test_a_file_with_no_circuit(tmp_path):
    with pytest.raises(InputError, match="defines no circuit; give the master file"):
        load_circuit(tmp_path, "New Load.a bus1=a")
