"""Every command and Python example in the README and the docs runs, and prints what is shown.

Each page's blocks run in order, in a scratch folder that holds a copy of cases/.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.running import PATIENCE_S, ROOT, words

BLOCK = re.compile(r"^```(sh|bash|console|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SET_UP = re.compile(
    r"^(\S*/)?(make|pipx?|git|cd|source|\.|\.ci/run|python3? -m (venv|pip|benchmarks\S*))( .*)?$",
    re.MULTILINE,
)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=PATIENCE_S,
    )


def run_in_shell(script, folder):
    return run(["bash", "-ec", SET_UP.sub("", script)], folder)


def check_transcript(transcript, folder):
    """`...` stands for anything left out. A command may fail only if its error is shown."""
    for step in re.split(r"^\$ ", transcript.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        if SET_UP.fullmatch(command):
            continue
        done = run_in_shell(command, folder)
        shows_failure = re.search(r"^(error|check failed):", shown, re.MULTILINE)
        assert done.returncode == 0 or shows_failure, f"{command}\n{done.stdout}"
        for part in re.split(r"\n|\.\.\.", shown):
            assert words(part) in words(done.stdout), f"{command}\n{done.stdout}"


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    shutil.copytree(ROOT / "cases", tmp_path / "cases")
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for language, text in blocks:
        if language == "console":
            check_transcript(text, tmp_path)
        elif language != "python":
            done = run_in_shell(text, tmp_path)
            assert done.returncode == 0, f"{text}\n{done.stdout}"
    if program := "\n".join(text for language, text in blocks if language == "python"):
        done = run([sys.executable, "-c", program], tmp_path)
        assert done.returncode == 0, done.stdout
        for shown in re.findall(r"^\s*print\(.*\)  # (.*)$", program, re.MULTILINE):
            assert shown in done.stdout
