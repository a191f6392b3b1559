"""pandapower JSON files, read as `runpp` understands them. A bus's label is its index."""

from capalloc_cli.readers.formats.pandapower.network import read_pandapower
from capalloc_cli.readers.formats.pandapower.whole_net import parse_net

__all__ = ["parse_net", "read_pandapower"]
