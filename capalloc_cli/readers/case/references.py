"""The files that a case refers to: telling their formats, and reading them in as rows."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import ValidationError

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.case.validation import describe_error
from capalloc_cli.readers.findings import Findings, KeyPath, Origins, RowOrigin, shown
from capalloc_cli.readers.formats.imported import ImportedNetwork, estimate_size, refuse_foreign
from capalloc_cli.readers.rows import ROW_TYPES, Row
from capalloc_cli.readers.schema import (
    PROFILE_FILE_KEYS,
    TABLE_KEYS,
    NetworkFile,
    ProfileFile,
    ProfileShapes,
    Section,
    TableOptions,
)
from capalloc_cli.readers.text import OpenFile, detect_encoding, is_workbook, read_bytes

if TYPE_CHECKING:
    from capalloc_cli.readers.tables.advice import Reader
    from capalloc_cli.readers.tables.records import Records

_PICKLE = "a pickle can run code, so it is not read; save the network with pandapower.to_json"
_REFUSED = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), _PICKLE),
    ".xml": "XML, such as CIM, is not read; export the network to OpenDSS, and give that script",
}
_LARGEST_FEEDER_KW = 100_000
_ABSURD_DROP_PU = 15
_CASE_KEY = re.compile(r"""^[ \t]*["']?(?:network|format|levels|banks)["']?[ \t]*:""", re.MULTILINE)
_PANDAPOWER_KEY = re.compile(r'"(?:_class"\s*+:\s*+"pandapowerNet"|ext_grid"\s*+:)')
_CIRCUIT_LINE = re.compile(
    r"""^[ \t]*+(?:new[ \t]++(?:object[ \t]*+=[ \t]*+)?["']?circuit\.|(?:redirect|compile)[ \t])""",
    re.IGNORECASE | re.MULTILINE,
)
_CASE_START = re.compile(r"(?:\s|#.*)*+\{")


@dataclass(frozen=True)
class Format:
    """A kind of file that may be given in place of a case, or as its `network.file`."""

    name: str
    suffixes: tuple[str, ...]
    has_mark: Callable[[OpenFile, str], object]  # given the file's text, where no suffix tells
    # None for a case and for a circuit, which give no rows. Each reader is imported on use.
    read: Callable[[OpenFile, TableOptions], ImportedNetwork] | None = None
    keys: tuple[str, ...] = ()  # of `network`, that say how to read it


def _is_case(file: OpenFile, text: str) -> object:
    return file.name.lower().endswith(".json") or _CASE_START.match(text) or _CASE_KEY.search(text)


def _is_matpower(file: OpenFile, text: str) -> bool:
    from capalloc_cli.readers.formats.matpower import looks_like_matpower

    return looks_like_matpower(file.content)


def _read_matpower(file: OpenFile, options: TableOptions) -> ImportedNetwork:
    from capalloc_cli.readers.formats.matpower import read_matpower

    imported = read_matpower(file.content, file.name, base_kv=options.base_kv)
    if not options.confirmed:
        _check_converted(imported.network, file.name)
    return imported


def _read_pandapower(file: OpenFile, options: TableOptions) -> ImportedNetwork:
    from capalloc_cli.readers.formats.pandapower import read_pandapower

    return read_pandapower(file.content, file.name)


def _read_tables(file: OpenFile, options: TableOptions) -> ImportedNetwork:
    from capalloc_cli.readers.tables.network import read_table_network

    return read_table_network(file.content, file.name, options)


OPENDSS = Format("opendss", (".dss",), lambda _, text: _CIRCUIT_LINE.search(text, 0, 2**20))
CASE = Format("case", (".yaml", ".yml"), _is_case)
MATPOWER = Format("matpower", (".m", ".mat"), _is_matpower, _read_matpower, ("base_kv",))
TABLE = Format(
    "table",
    (".csv", ".tsv", ".xls", ".xlsx", ".xlsm"),
    lambda file, _: is_workbook(file.content),
    _read_tables,
    ("columns", "base_mva", "decimal", "sheet", "base_kv", "loads"),
)
# In the order in which their marks are looked for. Text with none of them is a table.
FORMATS = (
    TABLE,
    OPENDSS,
    Format("pandapower", (), lambda _, text: _PANDAPOWER_KEY.search(text), _read_pandapower),
    CASE,
    MATPOWER,
)


def detect_format(file: OpenFile) -> Format:
    """By the extension, or by the content where the extension does not tell."""
    content, suffix = file.content, PurePath(file.name).suffix.lower()
    found = named = next((each for each in FORMATS if suffix in each.suffixes), None)
    if found is None:
        text = content.decode(detect_encoding(content), errors="replace").lstrip("\ufeff")
        found = next((each for each in FORMATS if each.has_mark(file, text)), TABLE)
    if found is OPENDSS:
        return found
    if named in (None, TABLE):
        refuse_foreign(content, file.name, by_suffix=True)
    if suffix in _REFUSED:
        raise InputError(Problem(file.name, "", _REFUSED[suffix]))
    if not content.strip():
        raise InputError(Problem(file.name, "", "is empty; give a case or a network file"))
    return found


def network_format(file: OpenFile, options: TableOptions) -> Format:
    """A MATLAB file is tables if it is no MATPOWER case, or the user picks or names its parts."""
    if (found := detect_format(file)) is not MATPOWER:
        return found
    from capalloc_cli.readers.formats.matpower import is_meant_for_matpower

    is_picked = options.sheet or any(mark in (options.columns or "") for mark in "=:")
    return MATPOWER if not is_picked and is_meant_for_matpower(file.content, file.name) else TABLE


def _check_converted(network: dict[str, Any], name: str) -> None:
    """Feeders are often typed into MATPOWER's layout in kW, and never converted."""
    load_kw = sum(load["p_kw"] for load in network.get("loads", ()))
    if load_kw < _LARGEST_FEEDER_KW or network.keys() & {"generators", "transformers"}:
        return
    if estimate_size(network).drop_pu > _ABSURD_DROP_PU:
        from capalloc_cli.readers.tables.table import Question, Setting

        message = (
            f"in MATPOWER's units its load is {load_kw / 1e3:,.0f} MW, far more than its lines can "
            "carry; if they are kW or ohms, pick its matrices with --sheet and name the units with "
            "--columns, or else confirm it with --set network.confirmed=true"
        )
        raise InputError(Question(name, "", message, (Setting("sheet", "bus,gen,branch"),)))


# Stands in for a circuit, or a network that could not be read, while the rest is validated.
NO_NETWORK = {"sources": [{"bus": "1"}]}
NOT_FOR_CIRCUITS = "does not apply to an OpenDSS circuit; make the change in its script"
_BRANCHES = ("lines", "transformers")
_MOST_BYTES_TO_READ_AGAIN = 2**20

_Keys = TypeVar("_Keys", bound=Section)


class _Unreadable(Exception):
    """The cause is already among the findings."""


@dataclass
class Resolver:
    """Replaces references by rows. What cannot be read is reported and left out."""

    folder: Path
    origins: Origins
    findings: Findings
    network_format: Format = CASE
    network_file: OpenFile | None = None
    shapes: ProfileShapes | None = None  # the case's `profile`, if it is about a circuit's shapes
    byte_count: int = 0  # of the files read so far

    def resolve(self, case: dict[str, Any]) -> None:
        """In place. A section whose rows could not be read becomes None."""
        profile = case.get("profile")
        given = _given(profile) if isinstance(profile, dict) else {}
        is_of_shapes = "shapes" in given or given.keys() == {"levels"}
        if isinstance(profile, dict) and not is_of_shapes:
            case["profile"] = self._advised(lambda: self._profile(profile), None, None)
        if isinstance(network := case.get("network"), dict):
            self.byte_count = 0
            again = partial(self._problems_with, network)
            case["network"] = self._advised(lambda: self._network(network), network, again)
        if is_of_shapes and (self.network_format is OPENDSS or "shapes" in given):
            del case["profile"]
            with suppress(_Unreadable):
                self._take_shapes(given, case)

    def _advised(
        self,
        read: Callable[[], dict[str, Any]],
        network: dict[str, Any] | None,
        again: "Reader | None",
    ) -> dict[str, Any] | None:
        """What `read` gives; or None, with the options that would settle what it could not."""
        problems, count_before = self.findings.problems, len(self.findings.problems)
        try:
            return read()
        except InputError as error:
            problems += error.problems
        except _Unreadable:
            pass
        if own := problems[count_before:]:
            from capalloc_cli.readers.tables.advice import advised

            columns = self._table_options(network or {}, ()).get("columns")
            is_small = self.byte_count <= _MOST_BYTES_TO_READ_AGAIN
            problems[count_before:] = advised(own, columns, again if is_small else None)
        return None

    def _problems_with(self, network: dict[str, Any], answers: dict[str, str]) -> list[Problem]:
        """Those that are left when the network is read with these values of its keys."""
        keys: dict[str, Any] = answers | {k: network[k] for k in ("confirmed",) if network.get(k)}
        if "source" in keys:
            keys["sources"] = [{"bus": keys.pop("source")}]
        trial = Resolver(self.folder, Origins(""), Findings())
        try:
            with suppress(_Unreadable):
                trial._network(network | keys)
        except InputError as error:
            trial.findings.problems += error.problems
        return trial.findings.problems

    def _network(self, network: dict[str, Any]) -> dict[str, Any]:
        """The section with rows in place of its file and its tables."""
        own = {k: v for k, v in network.items() if k not in TABLE_KEYS and v is not None}
        tables = [kind for kind in ROW_TYPES if _is_reference(own.get(kind))]
        if not tables and network.get("file") is None:
            for key in TABLE_KEYS:
                if network.get(key) is not None:
                    self.findings.add(("network", key), "applies to tables, and this case has none")
            return own
        options = TableOptions(**self._table_options(network, ("network",)))
        if network.get("file") is None:
            return self._with_tables(own, tables, options)
        self.network_file = file = self._open(network["file"], ("network", "file"))
        self.network_format = network_format(file, options)
        self._refuse_misplaced(network)
        if self.network_format.read is None:  # a circuit, which its own engine reads
            return dict(NO_NETWORK)
        if isinstance(own.get("loads"), str | OpenFile):
            options = replace(options, loads=self._open(own.pop("loads"), ("network", "loads")))
        own = self._with_tables(own, [kind for kind in tables if kind in own], options)
        imported = self.network_format.read(file, replace(options, source=_source_of(own)))
        return self._with_file(imported, file.name, own)

    def _with_tables(
        self, own: dict[str, Any], tables: list[str], options: TableOptions
    ) -> dict[str, Any]:
        read: dict[str, Records] = {}
        rows: dict[str, list[Row]] = {}
        for kind in sorted(tables, key=lambda kind: kind not in _BRANCHES):
            same_file = [other for other in tables if _path_of(own[other]) == _path_of(own[kind])]
            elsewhere = {*same_file, *own.keys() & {"loads"}}
            buses = _branch_ends(own | rows)
            try:
                read[kind] = self._table(kind, own, options, buses, elsewhere)
                rows[kind] = read[kind].rows
            except InputError as error:
                self.findings.problems += error.problems
        if len(read) < len(tables):
            raise _Unreadable
        if read.keys() >= {"lines", "loads"} and options.base_kv and not own.get("transformers"):
            from capalloc_cli.readers.tables.refusals import check_plausible

            sources = [{"bus": _bus_of(row)} for row in _rows_of(own | rows, "sources")]
            network = rows | {"base_kv": options.base_kv, "sources": sources}
            check_plausible(network, [read[kind].quantities for kind in ("lines", "loads")])
        return own | rows

    def _table(
        self,
        kind: str,
        network: dict[str, Any],
        options: TableOptions,
        buses: set[str],
        elsewhere: set[str],
    ) -> "Records":
        from capalloc_cli.readers.tables.network import read_rows

        path, reference = ("network", kind), network[kind]
        options = replace(
            options, columns=None, case_columns=options.columns, source=_source_of(network)
        )
        if isinstance(reference, dict):
            for key in reference.keys() - TABLE_KEYS:
                message = f"unknown key; the keys here are {', '.join(TABLE_KEYS)}"
                self.findings.add((*path, key), message)
            options = replace(options, **self._table_options(reference, path))
            reference = reference["file"]
        file = self._open(reference, path)
        table = read_rows(*file, kind, options, buses=buses, read_elsewhere=elsewhere)
        self._record_rows(kind, RowOrigin(file.name, table.places, table.headers))
        self.findings.notes += table.notes
        return table

    def _with_file(
        self, imported: ImportedNetwork, file: str, own: dict[str, Any]
    ) -> dict[str, Any]:
        self.findings.notes += imported.notes
        own.pop("base_kv", None)
        network = own | imported.network
        for kind in ROW_TYPES:
            rows = imported.network.get(kind)
            if rows is not None and kind in own:
                network[kind] = self._joined(kind, rows, own[kind])
            if rows or kind not in own:
                places = imported.places.get(kind, ())
                name, headers = imported.files.get(kind, file), imported.headers.get(kind, {})
                self._record_rows(kind, RowOrigin(name, places, headers))
        return network

    def _refuse_misplaced(self, network: dict[str, Any]) -> None:
        found, flaws = self.network_format, {}
        if found is CASE:
            flaws["file"] = (
                "this is a case, not a network file; run it as it is, changing it with --set"
            )
        for key in _given(network):
            if found is OPENDSS and key != "file":
                self.findings.add(("network", key), NOT_FOR_CIRCUITS)
            elif key in _BRANCHES or (key == "loads" and key not in found.keys):
                flaws[key] = f"the network file has the {key}; to change them, convert it to a case"
            elif key in TABLE.keys and key not in found.keys:
                flaws[key] = f"does not apply to a {found.name} file; leave it out"
        for key, message in flaws.items():
            self.findings.add(("network", key), message)
        if flaws:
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

    def _profile(self, profile: dict[str, Any]) -> dict[str, Any]:
        if profile.get("file") is None:
            rows = profile.get("rows")
            if not isinstance(rows, list):
                return profile
            return profile | {"rows": [r if isinstance(r, dict) else {"scale": r} for r in rows]}
        from capalloc_cli.readers.tables.profile import read_profile

        if "rows" in profile:
            self.findings.add(("profile", "rows"), "give rows or a file, not both")
        options = self._validated(ProfileFile, profile, ("profile",))
        read = read_profile(*self._open(profile["file"], ("profile", "file")), **dict(options))
        self.findings.notes += read.notes
        columns = {
            key: values.tolist()
            for key in ("scale", "generation_scale", "reactive_scale", "hours")
            if (values := getattr(read.profile, key)) is not None
        }
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        own = {key: value for key, value in profile.items() if key not in PROFILE_FILE_KEYS}
        return own | {"rows": rows, "step_hours": options.step_hours or read.step_hours}

    def _take_shapes(self, profile: dict[str, Any], case: dict[str, Any]) -> None:
        if self.network_format is not OPENDSS:
            if case.get("network"):
                message = "only an OpenDSS circuit has shapes of its own; give `file` or `rows`"
                self.findings.add(("profile", "shapes"), message)
            return
        if case.get("levels") is not None:
            self.findings.add(("profile",), "a case has levels or a profile, not both; remove one")
        for key in profile.keys() - ProfileShapes.model_fields.keys():
            self.findings.add(("profile", key), "does not go with `shapes`; remove one of them")
        self.shapes = self._validated(ProfileShapes, profile, ("profile",))

    def _table_options(self, mapping: dict[str, Any], path: KeyPath) -> dict[str, Any]:
        return self._validated(NetworkFile, mapping, path).options()

    def _validated(self, section: type[_Keys], mapping: dict[str, Any], path: KeyPath) -> _Keys:
        """The section, from those of the mapping's keys that it has."""
        given = {
            key: value for key, value in _given(mapping).items() if key in section.model_fields
        }
        try:
            return section.model_validate(given)
        except ValidationError as error:
            for details in error.errors():
                self.findings.add((*path, details["loc"][0]), describe_error(details))
            raise _Unreadable from None

    def _open(self, reference: Any, path: KeyPath) -> OpenFile:
        if isinstance(reference, str | Path):
            # Cases written on Windows separate folders with backslashes.
            typed = Path(str(reference).strip().replace("\\", "/"))
            file = self._profile_path(typed) if path[0] == "profile" else self.folder / typed
            self.findings.files.append(file)
            reference = OpenFile(read_bytes(file), str(file))
        if not isinstance(reference, OpenFile):
            self.findings.add(path, f"expected the path of a file, not {shown(reference)}")
            raise _Unreadable
        self.byte_count += len(reference.content)
        return reference

    def _profile_path(self, typed: Path) -> Path:
        """Beside the case; or, for a path typed after --set, in the working folder."""
        file, options = self.folder / typed, self.origins.options
        if options.get(("profile", "file"), options.get(("profile",), "")).startswith("--set"):
            if not os.path.exists(file):
                return typed
            if os.path.exists(typed) and not file.samefile(typed):
                note = f"is {file}, beside the case, and not {typed} in the working folder."
                self.findings.notes.append(f"The profile {note}")
        return file


def _given(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if value is not None}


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


def _source_of(network: dict[str, Any]) -> str | None:
    return ",".join(filter(None, map(_bus_of, _rows_of(network, "sources")))) or None


def _bus_of(row: Any) -> str:
    bus = row.get("bus") if isinstance(row, dict) else None
    return "" if bus is None else str(bus).strip()
