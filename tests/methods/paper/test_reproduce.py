import subprocess
import sys

import pytest

from tests.support.running import ROOT


@pytest.mark.slow
def test_only_the_figure_that_moved_is_reported(tmp_path):
    """Passes only if every other figure in docs/theory/paper.md is what a run gives."""
    page = tmp_path / "paper.md"
    text = (ROOT / "docs" / "theory" / "paper.md").read_text(encoding="utf-8")
    page.write_text(text.replace("| 71.528 |", "| 71.529 |"), encoding="utf-8")
    command = [sys.executable, "-m", "benchmarks.reproduce", "--page", page]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    changed = [line for line in result.stderr.splitlines() if line.startswith(("-|", "+|"))]
    assert result.returncode == 1
    assert [line.split(" | ")[3] for line in changed] == ["71.529", "71.528"]
