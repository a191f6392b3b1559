"""OpenDSS circuits.

    script       follows a script through its files, and spells each line out
    screening    keeps what is safe and bears on the power flow, as commands for the engine
    survey       asks the engine what it built
    network      makes the Circuit of that
    study        makes the Study, with `shapes` and `sites`

The rest is imported on use, since every case passes through `is_circuit`.
"""

import re
from pathlib import PurePath

from capalloc_cli.readers.text import detect_encoding

_OTHER_FORMATS = (".yaml", ".yml", ".json", ".m", ".mat", ".csv", ".tsv", ".xls", ".xlsx", ".xlsm")
_CIRCUIT_LINE = re.compile(
    r"""^[ \t]*+(?:new[ \t]++(?:object[ \t]*+=[ \t]*+)?["']?circuit\.|(?:redirect|compile)[ \t])""",
    re.IGNORECASE | re.MULTILINE,
)


def is_circuit(content: bytes, name: str) -> bool:
    """By the extension, or by the content where the extension does not tell."""
    suffix = PurePath(name).suffix.lower()
    if suffix == ".dss" or suffix in _OTHER_FORMATS:
        return suffix == ".dss"
    text = content[: 2**20].decode(detect_encoding(content), errors="replace")
    return bool(_CIRCUIT_LINE.search(text.lstrip("\ufeff")))
