"""The `capalloc` program."""

from capalloc_cli.commands.process import (
    collect_garbage_seldom,
    prepare_standard_streams,
    use_one_thread,
)
from capalloc_cli.commands.program import program


def main() -> None:
    use_one_thread()
    collect_garbage_seldom()
    prepare_standard_streams()
    program(prog_name="capalloc")


if __name__ == "__main__":
    main()
