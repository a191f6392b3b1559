"""pandapower JSON files, read as `runpp` understands them. A bus's label is its index."""

from capalloc_cli.readers.formats.pandapower.json_file import parse_net
from capalloc_cli.readers.formats.pandapower.network import read_pandapower

__all__ = ["parse_net", "read_pandapower"]
