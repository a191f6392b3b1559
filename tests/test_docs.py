"""Every command and Python example in the README and the docs runs, and prints what is shown.

Each page's blocks run in order, in a scratch folder that holds a copy of cases/. The links, the
source paths and the options that the pages name must exist.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from capalloc_cli.commands.program import program
from tests.support.running import PATIENCE_S, ROOT, words

BLOCK = re.compile(r"^```(sh|bash|console|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SET_UP = re.compile(
    r"^(\S*/)?(make|pipx?|git|cd|source|\.|\.ci/run|python3? -m (venv|pip|benchmarks\S*))( .*)?$",
    re.MULTILINE,
)
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
PACKAGE = ROOT / "capalloc_cli"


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
    """In order; `...` stands for anything. A command may fail only if its error is shown."""
    for step in re.split(r"^\$ ", transcript.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, shown = step.partition("\n")
        if SET_UP.fullmatch(command):
            continue
        done = run_in_shell(command, folder)
        shows_failure = re.search(r"^(error|check failed):", shown, re.MULTILINE)
        assert done.returncode == 0 or shows_failure, f"{command}\n{done.stdout}"
        rest = words(done.stdout)
        for part in map(words, re.split(r"\n|\.\.\.", shown)):
            assert part in rest, f"{command}\n{done.stdout}"
            rest = rest[rest.index(part) + len(part) :]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(PAGES[page])], ids=lambda page: page.name
)
def test_page(page, tmp_path):
    shutil.copytree(ROOT / "cases", tmp_path / "cases")
    blocks = BLOCK.findall(PAGES[page])
    for language, text in blocks:
        if language == "console":
            check_transcript(text, tmp_path)
        elif language != "python":
            done = run_in_shell(text, tmp_path)
            assert done.returncode == 0, f"{text}\n{done.stdout}"
    if script := "\n".join(text for language, text in blocks if language == "python"):
        done = run([sys.executable, "-c", script], tmp_path)
        assert done.returncode == 0, done.stdout
        for shown in re.findall(r"^\s*print\(.*\)  # (.*)$", script, re.MULTILINE):
            assert shown in done.stdout


def prose(page):
    return re.sub(r"^```.*?^```", "", PAGES[page], flags=re.MULTILINE | re.DOTALL)


def named(pattern):
    """Each match in the prose of any page, with that page."""
    found = [(page, match) for page in PAGES for match in re.findall(pattern, prose(page))]
    assert found
    return found


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = (page.parent / path).resolve() if path else page
    if not (anchor and target in PAGES):
        return target.exists() and not anchor
    headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_every_link_leads_to_a_file_and_its_heading():
    links = named(r"\]\((?!https:)([^)]+)\)")
    assert [(page.name, link) for page, link in links if not leads_somewhere(page, link)] == []


def test_every_source_path_exists():
    """A path may leave out its first folders, as `proof/lagrangian.py` does."""
    tops = [PACKAGE, *(ROOT / name for name in ("tests", "benchmarks", "cases", "docs"))]
    sources = [path.as_posix() for top in tops for path in top.rglob("*")]
    folders = "|".join(path.name for path in [*tops, *PACKAGE.iterdir()] if path.is_dir())
    paths = named(rf"`([\w/]+\.py|(?:{folders})/[\w/.]+?)/?(?::\w+)?`")
    assert [
        (page.name, path)
        for page, path in paths
        if not any(source.endswith(f"/{path}") for source in sources)
    ] == []


def test_every_option_exists():
    parameters = [each for command in program.commands.values() for each in command.params]
    options = {"--help", *(flag for each in parameters for flag in each.opts + each.secondary_opts)}
    flags = named(r"`(--[a-z-]+)")
    assert [(page.name, flag) for page, flag in flags if flag not in options] == []
