"""Results as tables for a terminal."""

from capalloc_cli.reports.terminal.pages import result_tables

__all__ = ["result_tables"]
