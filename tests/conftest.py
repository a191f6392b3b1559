"""The tests compute as the program does: on one thread."""

from capalloc_cli.commands.process import use_one_thread

use_one_thread()
