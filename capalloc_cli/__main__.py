"""The `capalloc` program."""

import gc
import io
import os
import sys


def main() -> None:
    try:
        from capalloc_cli.commands.program import program
        from capalloc_cli.commands.workers import use_one_thread
    except KeyboardInterrupt:  # too early for the program's own handler
        sys.exit(130)
    use_one_thread()
    # Imports and large networks make many objects and few cycles; looking for those is slow.
    gc.set_threshold(200_000)
    # Neither a stream that the caller closed nor a letter that the console lacks is fatal.
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    program(prog_name="capalloc")


if __name__ == "__main__":
    main()
