"""The tests compute as the program does, on one thread, and can be interrupted."""

import signal

import pytest

from capalloc_cli.commands.workers import use_one_thread

use_one_thread()
# A shell's background job inherits SIGINT as ignored, and so would every process that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    """No test reads or writes the user's own."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
