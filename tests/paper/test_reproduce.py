from click.testing import CliRunner

from benchmarks import reproduce


def test_only_the_figure_that_moved_is_reported(tmp_path):
    """Passes only if every other figure in docs/paper.md is what a run gives."""
    page = tmp_path / "paper.md"
    text = reproduce.DOCUMENT.read_text(encoding="utf-8")
    page.write_text(text.replace("| 71.528 |", "| 71.529 |"), encoding="utf-8")
    result = CliRunner().invoke(reproduce.main, ["--page", str(page)])
    changed = [line for line in result.stderr.splitlines() if line.startswith(("-|", "+|"))]
    assert result.exit_code == 1
    assert [line.split(" | ")[3] for line in changed] == ["71.529", "71.528"]
