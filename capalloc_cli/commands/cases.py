"""The commands that print a case, the case format's schema, or a completion script."""

import json
from pathlib import Path
from typing import Any

import click
from click import shell_completion

from capalloc_cli.commands import options
from capalloc_cli.commands.options import Reading, case_command
from capalloc_cli.commands.outputs import Outputs

_FORMAT = click.Option(
    ["--format"],
    type=click.Choice(["yaml", "json"]),
    help="Of the case. By default yaml, or json if the name of --output ends so.",
)


def _send_case(text: str, outputs: Outputs) -> None:
    if outputs.format_or("yaml") == "json":
        import yaml

        text = json.dumps(yaml.safe_load(text), indent=2, ensure_ascii=False) + "\n"
    outputs.send_data(text)


def _examples() -> dict[str, Path]:
    """A wheel carries the cases inside the package; a checkout has them beside it."""
    package = Path(__file__).parents[1]
    folder = package / "cases" if (package / "cases").is_dir() else package.parent / "cases"
    found = {path.stem: path for path in folder.glob("*.yaml")}
    found |= {path.parent.name: path for path in folder.glob("*/feeder.yaml")}
    found |= {path.parent.name: path for path in folder.glob("*/Master.dss")}
    return dict(sorted(found.items()))


def _keys(example: Path) -> Any:
    import yaml

    text = example.read_text(encoding="utf-8")
    if example.suffix == ".dss":
        return {"name": text.partition("\n")[0].lstrip("! ")}
    return yaml.safe_load(text)


@case_command(options.CASE, _FORMAT, options.OUTPUT, options.QUIET)
def convert(case: str, reading: Reading, outputs: Outputs) -> None:
    """Write a balanced network as a self-contained case file."""
    from capalloc_cli.readers.case.loading import load_case
    from capalloc_cli.reports.case_file import case_to_yaml

    loaded = load_case(case, **reading)
    outputs.refuse_unwritable(loaded.files)
    outputs.note(*loaded.notes)
    _send_case(case_to_yaml(loaded), outputs)


_NAME = click.Argument(
    ["name"], required=False, type=click.Choice(list(_examples())), metavar="[NAME]"
)


@click.command(params=[_NAME, _FORMAT, options.OUTPUT])
def example(name: str | None, format: str | None, output: Path | None) -> None:
    """Print a bundled case or study, or list them."""
    from capalloc_cli.readers.case.loading import load_case
    from capalloc_cli.reports.case_file import case_to_yaml

    examples, outputs = _examples(), Outputs(format, output)
    if name is None:
        titles = {key: _keys(path)["name"] for key, path in examples.items()}
        width = max(map(len, examples))
        lines = [f"{key:{width}}  {title}" for key, title in titles.items()]
        if outputs.format_or("yaml") == "json":
            lines = [json.dumps(titles, indent=2)]
        outputs.send_data("\n".join(lines) + "\n")
        return
    path = examples[name]
    if path.suffix == ".dss" and outputs.format_or("yaml") == "json":
        raise click.UsageError("this example is an OpenDSS script; save it as Master.dss")
    text, files = path.read_text(encoding="utf-8"), [path]
    # A case that names other files is printed with their rows inline, so that it can be piped.
    if "network" in _keys(path) and len((loaded := load_case(path)).files) > 1:
        text, files = case_to_yaml(loaded), list(loaded.files)
    outputs.refuse_unwritable(files)
    _send_case(text, outputs)


@click.command(params=[options.OUTPUT])
def schema(output: Path | None) -> None:
    """Print the JSON Schema of case files, for editors."""
    from capalloc_cli.readers.case.validation import case_schema_text

    Outputs(output=output).send_data(case_schema_text())


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a shell's completion script.

    \b
    bash, zsh:  eval "$(capalloc completion bash)"
    fish:       capalloc completion fish | source
    """
    script_class = shell_completion.get_completion_class(shell)
    assert script_class is not None
    program = click.get_current_context().find_root().command
    script = script_class(program, {}, "capalloc", "_CAPALLOC_COMPLETE").source()
    Outputs().send_data(script + "\n")
