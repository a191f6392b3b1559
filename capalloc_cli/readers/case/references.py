"""Reading in the files that a case refers to, so that the case stands alone."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from capalloc_cli.model.errors import InputError
from capalloc_cli.model.words import listed
from capalloc_cli.readers.case.file_options import (
    TABLE_KEYS,
    NetworkFile,
)
from capalloc_cli.readers.case.rows import ROW_TYPES, Row
from capalloc_cli.readers.case.schema import Section
from capalloc_cli.readers.case.validation import describe_error
from capalloc_cli.readers.findings import Findings, KeyPath, Origins, RowOrigin, shown
from capalloc_cli.readers.formats.detection import Format, detect_format, read_network
from capalloc_cli.readers.text import read_bytes

_BRANCHES = ("lines", "transformers")
_Options = TypeVar("_Options", bound=Section)


@dataclass(frozen=True)
class OpenFile:
    """Stands where a path would, for a file given on the command line."""

    content: bytes
    name: str


class _Unreadable(Exception):
    """The cause is already among the findings."""


@dataclass
class Resolver:
    """Replaces references by rows. What cannot be read is reported and left out."""

    folder: Path
    origins: Origins
    findings: Findings
    network_format: Format = "case"
    network_content: bytes | None = None
    files: list[Path] = field(default_factory=list)

    def network(self, network: dict[str, Any]) -> dict[str, Any] | None:
        """None where some of the rows could not be read."""
        own = {k: v for k, v in network.items() if k not in TABLE_KEYS and v is not None}
        tables = [kind for kind in ROW_TYPES if _is_reference(own.get(kind))]
        if not tables and network.get("file") is None:
            for key in TABLE_KEYS:
                if network.get(key) is not None:
                    self.findings.add(("network", key), "applies to tables, and this case has none")
            return own
        try:
            options = self._options(NetworkFile, network, ("network",))
            if network.get("file") is None:
                return self._with_tables(own, tables, options)
            return self._with_file(network["file"], own, tables, options)
        except InputError as error:
            self.findings.problems += error.problems
        except _Unreadable:
            pass
        return None

    def _with_tables(
        self, own: dict[str, Any], tables: list[str], options: NetworkFile
    ) -> dict[str, Any]:
        read: dict[str, list[Row]] = {}
        for kind in sorted(tables, key=lambda kind: kind not in _BRANCHES):
            same_file = [other for other in tables if _path_of(own[other]) == _path_of(own[kind])]
            elsewhere = {*same_file, *own.keys() & {"loads"}}
            buses = _branch_ends(own | read)
            try:
                read[kind] = self._table(kind, own[kind], options, buses, elsewhere)
            except InputError as error:
                self.findings.problems += error.problems
        if len(read) < len(tables):
            raise _Unreadable
        return own | read

    def _table(
        self, kind: str, reference: Any, options: NetworkFile, buses: set[str], elsewhere: set[str]
    ) -> list[Row]:
        from capalloc_cli.readers.formats.tables import read_rows

        path = ("network", kind)
        if kind != "lines":
            options = options.model_copy(update={"columns": None})
        if isinstance(reference, dict):
            for key in reference.keys() - TABLE_KEYS:
                message = f"unknown key; the keys here are {', '.join(TABLE_KEYS)}"
                self.findings.add((*path, key), message)
            own = self._options(NetworkFile, reference, path)
            options = options.model_copy(update=own.model_dump(exclude_none=True))
            reference = reference["file"]
        file = self._open(reference, path)
        table = read_rows(
            file.content,
            file.name,
            kind,
            options.for_tables(),
            buses=buses,
            read_elsewhere=elsewhere,
        )
        self._record_rows(kind, RowOrigin(file.name, table.places))
        self.findings.notes += table.notes
        return table.rows

    def _with_file(
        self, reference: Any, own: dict[str, Any], tables: list[str], options: NetworkFile
    ) -> dict[str, Any]:
        file = self._open(reference, ("network", "file"))
        self.network_format = detect_format(file.content, file.name)
        self.network_content = file.content
        self._refuse_misplaced(own, options)
        loads = None
        if isinstance(own.get("loads"), str | OpenFile):
            second = self._open(own.pop("loads"), ("network", "loads"))
            loads = (second.content, second.name)
        own = self._with_tables(own, [kind for kind in tables if kind in own], options)
        source = ",".join(filter(None, map(_bus_of, _rows_of(own, "sources")))) or None
        imported = read_network(
            file.content, file.name, self.network_format, options, source, loads
        )
        self.findings.notes += imported.notes
        own.pop("base_kv", None)
        network = own | imported.network
        for kind in ROW_TYPES:
            rows = imported.network.get(kind)
            if rows is not None and kind in own:
                network[kind] = self._joined(kind, rows, own[kind])
            if rows or kind not in own:
                places = imported.places.get(kind, ())
                self._record_rows(kind, RowOrigin(imported.files.get(kind, file.name), places))
        return network

    def _refuse_misplaced(self, own: dict[str, Any], options: NetworkFile) -> None:
        count_before = len(self.findings.bad_keys)
        if self.network_format == "case":
            message = "this is a case, not a network file; run it as it is, changing it with --set"
            self.findings.add(("network", "file"), message)
        misplaced = [*_BRANCHES]
        if self.network_format != "table":
            misplaced.append("loads")
            unused = [*TABLE_KEYS[1:], *(["base_kv"] * (self.network_format == "pandapower"))]
            for key in unused:
                if getattr(options, key) is not None:
                    message = f"does not apply to a {self.network_format} file; leave it out"
                    self.findings.add(("network", key), message)
        for kind in misplaced:
            if kind in own:
                message = f"the network file has the {kind}; to change them, convert it to a case"
                self.findings.add(("network", kind), message)
        if len(self.findings.bad_keys) > count_before:
            raise _Unreadable

    def _joined(self, kind: str, imported: list[Row], own: Any) -> Any:
        """Rows beside a file amend its buses and sources, and add to its other lists."""
        if not isinstance(own, list):
            return own
        if kind not in ("buses", "sources"):
            self.findings.notes.append(f"The case's {kind} are added to the network file's.")
            return imported + own
        rows = list(imported)
        position = {_bus_of(row): index for index, row in enumerate(rows)}
        for index, row in enumerate(own):
            bus = _bus_of(row)
            if isinstance(row, dict) and kind == "sources" and not bus:
                rows = [other | row for other in rows]
            elif bus in position:
                rows[position[bus]] = rows[position[bus]] | row
            elif kind == "buses":
                rows.append(row)
            else:
                message = f"{shown(bus or row)} is not a source; the file's are "
                self.findings.add(("network", kind, index), message + listed(list(position)))
        return rows

    def _record_rows(self, kind: str, origin: RowOrigin) -> None:
        self.origins.rows["network", kind] = origin
        self.origins.options.pop(("network", kind), None)

    def _options(self, model: type[_Options], mapping: dict[str, Any], path: KeyPath) -> _Options:
        try:
            return model.model_validate({k: mapping[k] for k in model.model_fields if k in mapping})
        except ValidationError as error:
            for details in error.errors():
                self.findings.add((*path, details["loc"][0]), describe_error(details))
            raise _Unreadable from None

    def _open(self, reference: Any, path: KeyPath) -> OpenFile:
        if isinstance(reference, OpenFile):
            return reference
        if not isinstance(reference, str | Path):
            self.findings.add(path, f"expected the path of a file, not {shown(reference)}")
            raise _Unreadable
        # Cases written on Windows separate folders with backslashes.
        file = self.folder / str(reference).strip().replace("\\", "/")
        self.files.append(file)
        return OpenFile(read_bytes(file), str(file))


def _is_reference(value: Any) -> bool:
    return isinstance(value, str | Path | OpenFile) or (isinstance(value, dict) and "file" in value)


def _path_of(reference: Any) -> Any:
    return reference["file"] if isinstance(reference, dict) else reference


def _branch_ends(network: dict[str, Any]) -> set[str]:
    rows = [row for kind in _BRANCHES for row in _rows_of(network, kind) if isinstance(row, dict)]
    return {end for row in rows for key in ("from", "to") if isinstance(end := row.get(key), str)}


def _rows_of(network: dict[str, Any], kind: str) -> list[Any]:
    rows = network.get(kind)
    return rows if isinstance(rows, list) else []


def _bus_of(row: Any) -> str:
    bus = row.get("bus") if isinstance(row, dict) else None
    return "" if bus is None else str(bus).strip()
