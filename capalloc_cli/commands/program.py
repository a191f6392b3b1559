"""The command group, and the one place where errors become messages and exit statuses."""

import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from capalloc_cli import __version__
from capalloc_cli.commands import cases, studies
from capalloc_cli.commands.batch import batch
from capalloc_cli.commands.outputs import Exit, discard, tell
from capalloc_cli.commands.portfolio import portfolio
from capalloc_cli.model.errors import CapallocError, InputError, NoSolutionError
from capalloc_cli.readers.findings import Advice, command_line
from capalloc_cli.reports.blocks import printable


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        with _exit_statuses(ctx):  # --help and --version print here
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _exit_statuses(ctx):
            return super().invoke(ctx)


@contextmanager
def _exit_statuses(ctx: click.Context) -> Iterator[None]:
    try:
        yield
    except CapallocError as error:
        tell_error(error, ctx.meta["arguments"])
        ctx.exit(Exit.NO_SOLUTION if isinstance(error, NoSolutionError) else Exit.BAD_INPUT)
    except MemoryError:
        tell("error", "out of memory; free some, or study fewer levels or a smaller network")
        ctx.exit(Exit.BAD_INPUT)
    except KeyboardInterrupt:
        tell("error", "interrupted")
        ctx.exit(Exit.INTERRUPTED)
    except BrokenPipeError:
        # Python flushes both streams once more on its way out.
        discard(sys.stdout)
        discard(sys.stderr)
        ctx.exit(Exit.CLOSED_PIPE)


@click.group(
    cls=_Program,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
    commands=[
        studies.allocate,
        studies.frontier,
        studies.basecase,
        studies.evaluate,
        studies.screen,
        studies.ga,
        studies.compare,
        batch,
        portfolio,
        cases.convert,
        cases.example,
        cases.schema,
        cases.completion,
    ],
)
@click.version_option(__version__, message="%(prog)s %(version)s")
def program() -> None:
    """Where to put capacitor banks, how many and how large, so that losses plus banks cost least.

    CASE is a case file (YAML), an OpenDSS circuit, a MATPOWER or pandapower network, a table of
    lines and loads, or - for standard input. To try it:

    \b
        capalloc example 70bus | capalloc allocate -

    Exit status: 0 done; 1 a check, or a member of a batch or portfolio, failed; 2 bad input or
    usage; 3 no power-flow solution, or no plan within the limits.
    """


def tell_error(error: CapallocError, arguments: Sequence[str]) -> None:
    """`arguments` are those that the program was run with."""
    problems = error.problems if isinstance(error, InputError) else [error]
    advices = [problem for problem in problems if isinstance(problem, Advice)]
    for problem in problems:
        if not isinstance(problem, Advice):
            for line in str(problem).split("\n"):
                tell("error", line)
    if not advices:
        return
    options = [option for advice in advices for option in advice.options]
    preview = [line for advice in advices for line in advice.preview]
    if any(advice.is_open for advice in advices):
        lead = "Put the right value in place of each <...>, and run:"
    else:
        lead = "If that is right, run:"
    command = command_line(["capalloc", *_with_options(arguments, options)])
    for line in ("", *preview, lead, f"  {command}"):
        print(printable(line), file=sys.stderr, flush=True)


def _with_options(arguments: Sequence[str], options: Collection[tuple[str, str]]) -> list[str]:
    end = arguments.index("--") if "--" in arguments else len(arguments)
    replaced = {flag for flag, _ in options} - {"--set"}
    kept = []
    words = iter(arguments[:end])
    for word in words:
        if word in replaced:
            next(words, None)
        elif word.partition("=")[0] not in replaced:
            kept.append(word)
    return [*kept, *(word for option in options for word in option), *arguments[end:]]
