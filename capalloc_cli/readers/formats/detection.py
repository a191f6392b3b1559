"""Telling a file's format, and reading a network file of any format."""

import re
from pathlib import PurePath
from typing import Literal

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.case.file_options import NetworkFile
from capalloc_cli.readers.formats.imported import ImportedNetwork
from capalloc_cli.readers.text import detect_encoding, is_workbook

Format = Literal["case", "matpower", "pandapower", "table"]

_BY_SUFFIX: dict[str, Format] = {
    ".yaml": "case",
    ".yml": "case",
    ".m": "matpower",
    ".mat": "matpower",
    ".csv": "table",
    ".tsv": "table",
    ".xls": "table",
    ".xlsx": "table",
    ".xlsm": "table",
}
_PICKLE = "a pickle can run code, so it is not read; save the network with pandapower.to_json"
_OTHER_TOOL = "this format is not read; export the network as MATPOWER, pandapower JSON or tables"
_REFUSED = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE),
    **dict.fromkeys((".dss", ".raw", ".glm", ".pfd", ".xml"), _OTHER_TOOL),
}
_CASE_KEY = re.compile(r"""^[ \t]*["']?(?:network|format|levels|banks)["']?[ \t]*:""", re.MULTILINE)
_PANDAPOWER_KEY = re.compile(r'"(?:_class"\s*+:\s*+"pandapowerNet"|ext_grid"\s*+:)')
_CASE_START = re.compile(r"(?:\s|#.*)*+\{")


def detect_format(content: bytes, name: str) -> Format:
    """By the extension, or by the content where the extension does not tell."""
    suffix = PurePath(name).suffix.lower()
    if suffix in _REFUSED:
        raise InputError(Problem(name, "", _REFUSED[suffix]))
    if not content.strip():
        raise InputError(Problem(name, "", "is empty; give a case or a network file"))
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if is_workbook(content):
        return "table"
    text = content.decode(detect_encoding(content), errors="replace").lstrip("\ufeff")
    if _PANDAPOWER_KEY.search(text):
        return "pandapower"
    if suffix == ".json" or _CASE_START.match(text) or _CASE_KEY.search(text):
        return "case"
    from capalloc_cli.readers.formats.matpower import looks_like_matpower

    return "matpower" if looks_like_matpower(content) else "table"


def read_network(
    content: bytes,
    name: str,
    file_format: Format,
    options: NetworkFile,
    source: str | None,
    loads: tuple[bytes, str] | None,
) -> ImportedNetwork:
    if file_format == "matpower":
        from capalloc_cli.readers.formats.matpower import read_matpower

        return read_matpower(content, name, base_kv=options.base_kv)
    if file_format == "pandapower":
        from capalloc_cli.readers.formats.pandapower import read_pandapower

        return read_pandapower(content, name)
    from capalloc_cli.readers.formats.tables import read_table_network

    return read_table_network(content, name, options.for_tables(source), loads=loads)
