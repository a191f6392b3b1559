"""YAML text to plain data, within limits and without YAML's guesses at types.

Scalars stay text (or None), and the schema converts each to the type of its key. So `1e-3` is a
number where a number belongs, and buses called `NO` or `010` keep their names.

A YAML parser makes several objects per value, which is most of the time taken to read a large
case. A run of the plainest rows, `- {key: value}`, is JSON but for its quotes, so it is read as
JSON and leaves one tagged item in the text. Should the parser not meet that item, the run was
inside a multi-line string, and the text is read as written.
"""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import yaml

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.findings import KeyPath, shown
from capalloc_cli.readers.rows import MAX_BUSES, check_bus_count, may_be_over_limit

MAX_DEPTH = 32
MAX_VALUES = 40_000_000
MAX_ALIASED_VALUES = 1_000_000

_LOADER: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_STANDARD_TAGS = frozenset(
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")
)
_MERGE_KEY = "<<"
_BRANCH_ENDS = [re.compile(rf"""{key}["']?: *+["']?([^,}}"'\n]++)""") for key in ("to", "from")]
_COMMENT = re.compile(r"#.*+")
_QUOTES_AND_COMMENTS = re.compile(r""""[^"\n]*+"|'[^'\n]*+'|#.*+""")
_FENCED = re.compile(r"```\w*+(\n.*\n)```\s*+", re.DOTALL)

ROWS_TAG = "!capalloc-rows"
_MIN_RUN = 200
_WORD = r"(?!null|Null|NULL)-?[\w.][\w.+/-]*+(?: [\w.+/-]++)*+"
_PAIR = rf"[a-z][a-z_]{{0,40}}+: {_WORD}"
_ROW = rf"- \{{{_PAIR}(?:, {_PAIR})*+\}}\n"
_RUN = re.compile(rf"^( *+){_ROW}(?:\1{_ROW})*+", re.MULTILINE)


def without_pasting_marks(text: str) -> str:
    """Text copied from a page has no-break spaces, and perhaps a code fence. Lines stay put."""
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1]
    return text.replace("\xa0", " ")


def parse_yaml(
    text: str,
    name: str,
    problems: list[Problem],
    *,
    loader: Any = _LOADER,
    max_values: int = MAX_VALUES,
    max_buses: int = MAX_BUSES,
) -> Any:
    """The document's data. Repeated keys are added to `problems`; worse errors are raised."""
    if len(text) > max_values and _least_values(text) > max_values:
        raise InputError(Problem(name, "", f"more than the limit of {max_values:,} values"))
    if may_be_over_limit(text, "from", max_buses):
        bare = _COMMENT.sub("", text)
        ends = (end.strip() for key in _BRANCH_ENDS for end in key.findall(bare))
        check_bus_count(ends, name, max_buses)
    rest, blocks = lift_rows(text)
    if blocks:
        with suppress(InputError):  # reported below, from the text as it was written
            data, repeats = _YamlReader(name, blocks, max_values).read(rest, loader)
            if not blocks:  # the parser met every run
                problems += repeats
                return data
    data, repeats = _YamlReader(name, {}, max_values).read(text, loader)
    problems += repeats
    return data


def _least_values(text: str) -> int:
    """A lower bound from the punctuation, whose counting is a hundred times faster than parsing."""
    if any(mark in text for mark in "#'\""):
        text = _QUOTES_AND_COMMENTS.sub("x", text)
    count = text.count
    keys, items = count(": ") + count(":\n"), count("- ") + count("-\n")
    in_brackets = count(",") + count("[") + count("{") - count("[]") - count("{}")
    return items + keys + max(keys, in_brackets)


def find_lines(text: str, paths: Collection[KeyPath], loader: Any = _LOADER) -> dict[KeyPath, int]:
    """The line of each path, or of its nearest parent in the text."""
    wanted = {path[:end] for path in paths for end in range(1, len(path) + 1)}
    found = {path: line for path, line in _positions(text, loader) if path in wanted}
    lines = {}
    for path in paths:
        for end in range(1, len(path) + 1):
            if path[:end] in found:
                lines[path] = found[path[:end]]
    return lines


def _positions(text: str, loader: Any) -> Iterator[tuple[KeyPath, int]]:
    path: list[Any] = []  # per open collection: the last index, or the key (None before a key)
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.CollectionEndEvent):
            path.pop()
        elif not isinstance(event, yaml.NodeEvent):
            continue
        elif path and not isinstance(path[-1], str):
            is_key = path[-1] is None
            path[-1] = str(getattr(event, "value", "")).strip() if is_key else path[-1] + 1
            yield tuple(path), _line(event)
            if is_key:
                continue
        if isinstance(event, yaml.CollectionStartEvent):
            path.append(None if isinstance(event, yaml.MappingStartEvent) else -1)
        elif path and isinstance(path[-1], str):
            path[-1] = None


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


@dataclass(slots=True)
class _Open:
    """A collection being read. A mapping's keys and values alternate in `items`."""

    start: Any
    items: list[Any]
    key_events: list[Any] | None
    values_before: int


@dataclass
class _YamlReader:
    name: str
    blocks: dict[str, list[Any]]  # the lifted runs of rows; each is taken out as it is met
    max_values: int
    problems: list[Problem] = field(default_factory=list)
    anchors: dict[str, tuple[Any, int]] = field(default_factory=dict)  # with their counts of values
    values: int = 0
    aliased_values: int = 0

    def read(self, text: str, loader: Any) -> tuple[Any, list[Problem]]:
        """The data, and a problem for each repeated key."""
        try:
            documents = self._documents(loader(text))
        except yaml.YAMLError as error:
            raise InputError(*_syntax_problems(error, text, self.name)) from None
        except UnicodeError:
            raise InputError(Problem(self.name, "", "holds an invalid Unicode character")) from None
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            message = "holds several YAML documents; keep one case in a file, with no --- inside"
            raise InputError(Problem(self.name, "", message))
        return documents[0] if documents else None, self.problems

    def _documents(self, loader: Any) -> list[Any]:
        top = _Open(None, [], None, 0)
        stack: list[_Open] = []
        for event in iter(loader.get_event, None):
            kind = type(event)
            if kind is yaml.ScalarEvent:
                if event.tag == ROWS_TAG and event.value in self.blocks and top.key_events is None:
                    top.items += self._lifted_rows(event)
                    continue
                value = self._scalar(event)
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                self._check_start(event, len(stack))
                stack.append(top)
                top = _Open(event, [], [] if kind is yaml.MappingStartEvent else None, self.values)
                continue
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                value, event, top = self._close(top), top.start, stack.pop()
            elif kind is yaml.AliasEvent:
                value = self._alias(event)
            else:
                continue
            if top.key_events is not None and not len(top.items) & 1:
                top.key_events.append(event)
            top.items.append(value)
        return top.items

    def _scalar(self, event: Any) -> str | None:
        value = None if event.value in _NULLS and event.implicit[0] else event.value
        self.values += 1
        if event.tag or self.values > self.max_values:
            self._check_start(event, 0)
        if event.anchor:
            self.anchors[event.anchor] = (value, 1)
        return value

    def _lifted_rows(self, event: Any) -> list[Any]:
        rows = self.blocks.pop(event.value)
        self.values += 2 * sum(map(len, rows))
        return rows

    def _check_start(self, event: Any, depth: int) -> None:
        if depth >= MAX_DEPTH:
            raise self._refusal(event, f"nested deeper than the limit of {MAX_DEPTH}")
        if self.values > self.max_values:
            raise self._refusal(event, f"more than the limit of {self.max_values:,} values")
        if event.tag and event.tag not in _STANDARD_TAGS:
            message = f"the tag {shown(event.tag)} is not read; quote text that starts with !"
            raise self._refusal(event, message)

    def _close(self, top: _Open) -> Any:
        value = top.items if top.key_events is None else self._mapping(top.items, top.key_events)
        self.values += 1
        if top.start.anchor:
            self.anchors[top.start.anchor] = (value, self.values - top.values_before)
        return value

    def _mapping(self, items: list[Any], key_events: list[Any]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        first_events: dict[str, Any] = {}
        for key, value, event in zip(items[::2], items[1::2], key_events, strict=True):
            if not isinstance(key, str):
                raise self._refusal(event, f"a key must be text, not {shown(key)}")
            key = key.strip()
            first = first_events.setdefault(key, event)
            if first is not event:
                message = f"the key {shown(key)} is already on line {_line(first)}; keep one"
                self.problems.append(Problem(self.name, f"line {_line(event)}", message))
            mapping[key] = value
        if _MERGE_KEY in mapping:
            merged = mapping.pop(_MERGE_KEY)
            for other in merged if isinstance(merged, list) else [merged]:
                if not isinstance(other, dict):
                    message = f"<< merges mappings, not {shown(other)}"
                    raise self._refusal(first_events[_MERGE_KEY], message)
                mapping = other | mapping
        return mapping

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            message = f"the alias *{event.anchor} comes before the end of any &{event.anchor}"
            raise self._refusal(event, message)
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased_values += size
        if self.aliased_values > MAX_ALIASED_VALUES:
            message = f"aliases expand to more than the limit of {MAX_ALIASED_VALUES:,} values"
            raise self._refusal(event, message)
        return value

    def _refusal(self, event: Any, message: str) -> InputError:
        return InputError(*self.problems, Problem(self.name, f"line {_line(event)}", message))


def _syntax_problems(error: yaml.YAMLError, text: str, name: str) -> list[Problem]:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return [Problem(name, "", f"not valid YAML: {str(error).splitlines()[0]}")]
    lines = text.split("\n")
    number = min(error.problem_mark.line, len(lines) - 1)
    line = lines[number]
    indent = line[: len(line) - len(line.lstrip())]
    if "\t" in indent:
        message = "indented with a tab, which YAML does not allow; indent the file with spaces"
    else:
        context = ""
        if error.context and error.context_mark:
            context = f" {error.context} from line {error.context_mark.line + 1}"
        message = (
            f"not valid YAML at {shown(line.strip())}: {error.problem}{context}; "
            "check the indentation, brackets and quotes"
        )
    return [Problem(name, f"line {number + 1}", message)]


def lift_rows(text: str) -> tuple[str, dict[str, list[Any]]]:
    """The text without its long runs, every other line in its place, and the rows of each run."""
    blocks: dict[str, list[Any]] = {}

    def lift(match: re.Match[str]) -> str:
        run, indent = match.group(0, 1)
        if run.count("\n") < _MIN_RUN:
            return run
        pairs = run[len(indent) + len("- {") : -len("}\n")]
        pairs = pairs.replace(": ", '":"').replace(", ", '","')
        rows = json.loads('[{"' + pairs.replace(f"}}\n{indent}- {{", '"},{"') + '"}]')
        if sum(map(len, rows)) != run.count(": "):  # a repeated key, for the parser to report
            return run
        key = str(len(blocks))
        blocks[key] = rows
        return f"{indent}- {ROWS_TAG} '{key}'" + "\n" * len(rows)

    if text.count("\n") < _MIN_RUN or ROWS_TAG in text:
        return text, blocks
    return _RUN.sub(lift, text), blocks
