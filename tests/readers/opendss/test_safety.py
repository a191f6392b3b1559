"""A stranger's script writes no file, starts no program, loads no library, and ends."""

import os

import pytest

from capalloc_cli.engine.opendss.process import engine_for
from capalloc_cli.model.errors import InputError
from tests.support.circuits import DAILY_SHAPES, REGULATOR, feeder, load_circuit, write_circuit
from tests.support.engine_calls import loss_kw

METER = "New EnergyMeter.m Line.a 1 peakcurrent=[200 200 200]"
WRITING = [
    "Show voltages",
    "sh v",
    "ex v {out}",
    'command="Export" voltages {out}',
    "sa circuit dir={out}",
    "Dump",
    "fi {out}",
    "DOS touch {out}",
    "var @c=export\n@c voltages {out}",
    "Distribute kw=10 file={out}",
    "Rephase Line.d 2 ScriptFileName={out}",
    "CvrtLoadshapes",
    "Set recorder=yes tracecontrol=yes querylog=yes log=yes\n? Load.a.kw\nSolve",
    "Solve dem=yes div=yes overloadr=yes casename=x",
    "Solve mode=harmonics\nSet mode=snap",
    "Solve mode=autoadd\nSet mode=snap",
    "RegControl.reg.debugtrace=yes\nSolve",
    "Edit RegControl.reg tapdelay=2 yes\nSolve",
    "Select RegControl.reg\nm deb=y\nSolve",
    "Set object=RegControl.reg\ndebugt=true\nSolve",
    "BatchEdit RegControl..* debug=y\nSolve",
    "var @r=RegControl\nEdit @r.reg debug=y\nSolve",
    "LoadShape.homes.action=dblsave",
    "Edit LoadShape.homes a=s",
    "New TShape.t npts=1 temp=[1] action=dbl\nNew XYCurve.t npts=1",
    "New Monitor.v Line.a 1 0 save",
    METER + " action=zonedump\n~ a=save phasevoltagereport=y\nEstimate",
    "New Generator.g bus1=c kw=0 shaftmodel={out} debugtrace=y\nSolve",
]


@pytest.mark.parametrize("lines", WRITING)
def test_nothing_is_written_and_the_power_flow_stands(tmp_path, lines):
    plain = feeder(REGULATOR, DAILY_SHAPES)
    expected = engine_for(load_circuit(tmp_path, plain).study.network).on_copy(loss_kw)
    write_circuit(tmp_path, lines.format(out=tmp_path / "out"), "inner/more.dss")
    before = {*tmp_path.rglob("*"), *os.listdir()}
    case = load_circuit(tmp_path, plain + "red inner/more", "profile.shapes=daily")
    assert engine_for(case.study.network).on_copy(loss_kw) == pytest.approx(expected, rel=1e-4)
    assert {*tmp_path.rglob("*"), *os.listdir()} == before
    sent = " ".join(command.text for command in case.study.network.commands)
    assert not any(word in sent for word in ("debug", "action", "trace", str(tmp_path)))


@pytest.mark.parametrize(
    "lines",
    [
        "New Generator.g bus1=c usermodel=x.dll",
        "New Generator.g bus1=c\n~ u=x.dll",
        "New Generator.g bus1=c d=1 x.dll",
        "New PVSystem.g bus1=c\nPVSystem.g.userm=x.dll",
        "New Storage.g bus1=c\nBatchEdit Storage..* usermodel=x.dll",
        "New CapControl.g eventlog=no x.dll",
    ],
)
def test_a_library_is_refused(tmp_path, lines):
    script = feeder() + lines
    with pytest.raises(InputError, match=rf"line {len(script.splitlines())}: usermodel=.* library"):
        load_circuit(tmp_path, script)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("Redirect MASTER", "leads back to itself"),
        ("Solve\n" * 101, "solves over 100 times"),
        ("var @a=xxxxxxxxxx\n" + "var @a=[b=@a @a @a @a @a @a @a @a @a]\n" * 20, "without end"),
        ("MakePosSeq", "the circuit would differ without it"),
        ("Reduce (file=bases.txt)", "cannot be passed on"),
        ("Redirect /dev/zero", "there is no file"),
        ("Redirect .", "there is no file"),
    ],
)
def test_what_would_not_end_or_cannot_be_followed_is_refused(tmp_path, lines, words):
    with pytest.raises(InputError, match=rf"Master.dss: line \d+: .*{words}"):
        load_circuit(tmp_path, feeder(end=lines))


@pytest.mark.slow
def test_files_that_double_at_each_step_are_cut_off(tmp_path):
    for step in range(40):
        write_circuit(tmp_path, f"Redirect {step + 1}.dss\n" * 2 * (step < 39), f"{step}.dss")
    with pytest.raises(InputError, match="reads over 1,024 MiB"):
        load_circuit(tmp_path, feeder(end="Redirect 0.dss"))


def test_a_solution_of_years_is_skipped_and_iterations_are_capped(tmp_path):
    end = "Solve mode=duty number=2000000000\nSolve mode=snap tolerance=0 maxiter=2000000000"
    case = load_circuit(tmp_path, feeder(end=end))
    assert any("other modes than snapshot: dutycycle" in note for note in case.notes)


@pytest.mark.slow
def test_a_crash_of_the_engine_names_the_file_and_line(tmp_path):
    geometry = (
        "New WireData.w rac=0.3 gmrac=0.01 diam=0.5\n"
        "New LineSpacing.s nconds=4 nphases=3 x=[0 1 2 1] h=[9 9 9 7]\n"
        "New LineGeometry.g nconds=3 nphases=3 spacing=s wires=[w w w w]\n"
        "New Line.e bus1=c bus2=e geometry=g\n"
    )
    write_circuit(tmp_path, geometry, "wires.dss")
    with pytest.raises(InputError, match=r"wires.dss: line [34]: OpenDSS"):
        load_circuit(tmp_path, feeder("Redirect wires.dss"))
