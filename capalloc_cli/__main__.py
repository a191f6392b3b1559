"""The `capalloc` program."""

from capalloc_cli.commands.process import use_one_thread
from capalloc_cli.commands.program import program


def main() -> None:
    use_one_thread()
    program(prog_name="capalloc")


if __name__ == "__main__":
    main()
