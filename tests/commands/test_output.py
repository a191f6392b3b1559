"""Pipes, terminals and files, and the user's text within them."""

import csv
import io
import os
import pty
import subprocess
import sys

import pytest

from capalloc_cli.commands.outputs import write_file
from capalloc_cli.model.errors import InputError
from capalloc_cli.reports.blocks import csv_line, printable
from tests.support.running import (
    BUS14,
    BUS70,
    PROGRAM,
    capalloc,
    in_a_process,
    result_of,
    saved,
    small_case,
    strict_json,
)


def on_a_terminal(command, **env):
    ours, theirs = pty.openpty()
    env = {k: v for k, v in os.environ.items() if k != "NO_COLOR"} | {"TERM": "xterm"} | env
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 65536):
                shown += chunk
        except OSError:  # how Linux tells that the far end closed
            pass
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


@pytest.mark.slow
def test_colour_only_on_a_terminal_and_without_no_color():
    command = [*PROGRAM, "basecase", str(BUS14)]
    assert "\x1b[" in on_a_terminal(command)
    assert "\x1b[" not in on_a_terminal(command, NO_COLOR="1")
    piped = in_a_process("allocate", BUS70, env={"TERM": "xterm", "FORCE_COLOR": "1"})
    assert "\x1b" not in piped.stdout + piped.stderr
    assert piped.stderr.startswith("note: ")


@pytest.mark.slow
def test_progress_shows_on_a_terminal_unless_quiet():
    start = (
        "from capalloc_cli.commands import outputs; outputs.QUIET_SECONDS = 0\n"
        "from capalloc_cli.__main__ import main; main()"
    )
    command = [sys.executable, "-c", start, "ga", str(BUS14), "--generations=7", "--format=csv"]
    assert "/7" in on_a_terminal(command)
    assert "/7" not in on_a_terminal([*command, "--quiet"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [["basecase", BUS14], ["example", "70bus"], ["batch", BUS14], ["--help"]]
)
def test_a_closed_pipe_ends_quietly(command):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PROGRAM, *map(str, command)], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 141
    assert [line for line in done.stderr.splitlines() if not line.startswith(b"note")] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("redirection", "status", "lines"),
    [("> /dev/full", 2, 0), (">&-", 0, 0), ("--format csv 2>&-", 0, 4)],
)
def test_full_and_closed_streams(redirection, status, lines):
    command = ["sh", "-c", f'"$@" {redirection}', "sh", *PROGRAM, "basecase", str(BUS14)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, len(done.stdout.splitlines())) == (status, lines)
    assert "Traceback" not in done.stderr


def test_output_to_dev_stdout_keeps_what_the_shell_appends_to(tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as stream:
        subprocess.run([*PROGRAM, "example", "14bus", "-o", "/dev/stdout"], stdout=stream)
    assert log.read_text() == "earlier\n" + BUS14.read_text(encoding="utf-8")


def test_an_ascii_console_shows_other_letters_as_escapes(tmp_path):
    case = saved(tmp_path, small_case(("1", "São João", "変電所"), name="Alimentação"))
    done = in_a_process("allocate", case, env={"PYTHONIOENCODING": "ascii"})
    assert done.stdout.isascii()
    assert r"S\xe3o Jo\xe3o" in done.stdout


def test_names_are_not_markup_or_formulas(tmp_path):
    markup, formula = "[/bold] :smile: [red]x", "=1+2"
    case = saved(tmp_path, small_case(("1", markup, formula), name="[link=x]y"))
    shown = capalloc("allocate", case).stdout
    assert markup in shown
    assert shown.startswith("[link=x]y")
    rows = csv.DictReader(io.StringIO(capalloc("allocate", case, "--format", "csv").stdout))
    assert {row["bus"] for row in rows} == {markup, "'=1+2"}
    assert {bank["bus"] for bank in result_of("allocate", case)["plan"]} == {markup, formula}


def test_control_characters_do_not_reach_the_terminal():
    assert printable("a\x1b[2J\x9b\r\n\u202eb é") == r"a\x1b[2J\x9b\r\n\u202eb é"
    assert "\x1b" not in capalloc("basecase", "\x1b]0;title\x07.yaml", status=2).stderr


def test_csv_guards_text_but_not_numbers():
    cells = ["=A1", "+x", "-x", "@x", " =A1", "\t=A1", "-5", -5.5, None, True]
    assert csv_line(cells) == "'=A1,'+x,'-x,'@x,' =A1,\\t=A1,-5,-5.5,,true\n"


def test_the_output_format_follows_the_files_name(tmp_path):
    for name in ("a.json", "a.csv", "a.txt"):
        assert capalloc("basecase", BUS14, "--output", tmp_path / name).stdout == ""
    assert strict_json((tmp_path / "a.json").read_text())["command"] == "basecase"
    assert (tmp_path / "a.csv").read_text().startswith("name,")
    assert (tmp_path / "a.txt").read_text() == capalloc("basecase", BUS14).stdout


@pytest.mark.parametrize("command", ["allocate", "convert", "batch"])
def test_an_input_is_never_overwritten(tmp_path, command):
    case = small_case()
    case["network"]["loads"] = "loads.csv"
    path, loads, link = saved(tmp_path, case), tmp_path / "loads.csv", tmp_path / "link"
    loads.write_text("bus,p_kw,q_kvar\n3,900,700\n")
    link.symlink_to(path)
    for output in (path, loads, link):
        before = output.read_bytes()
        assert "name another file" in capalloc(command, path, "-o", output, status=2).stderr
        assert output.read_bytes() == before


def test_bad_outputs_are_refused_before_the_study(tmp_path):
    unsolvable = saved(tmp_path, small_case(levels=[{"scale": 50}]))
    for options, expected in (
        (["--output", tmp_path / "absent" / "a.json"], "folder does not exist"),
        (["--report", tmp_path], "this is a folder"),
        (["--output", tmp_path / "a.json", "--export", tmp_path / "a.json"], "already an output"),
        (["--export", tmp_path / "a.docx"], ".dss"),
    ):
        assert expected in capalloc("allocate", unsolvable, *options, status=2).stderr
    assert list(tmp_path.iterdir()) == [unsolvable]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "plan.json"
    write_file(path, "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_file(path, "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("plan.json", "old")]


def test_shell_completion():
    assert "_CAPALLOC_COMPLETE" in capalloc("completion", "bash").stdout
    for typed, expected in (("al", "allocate"), ("example 70", "70bus"), ("ga --see", "--seed")):
        request = {
            "_CAPALLOC_COMPLETE": "bash_complete",
            "COMP_WORDS": f"capalloc {typed}",
            "COMP_CWORD": str(len(typed.split())),
        }
        assert in_a_process(env=request).stdout == f"plain,{expected}\n"


def test_running_out_of_memory_ends_in_a_message(monkeypatch):
    monkeypatch.setattr("capalloc_cli.api.allocate", lambda *_, **__: bytes(2**60))
    assert "out of memory" in capalloc("allocate", BUS14, status=2).stderr
