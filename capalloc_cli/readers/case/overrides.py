"""`--set key=value`: changing one key of a case from the command line."""

from dataclasses import dataclass
from typing import Any

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.case.schema import DEFAULT_SIZE
from capalloc_cli.readers.case.yaml_text import MAX_DEPTH, parse_yaml
from capalloc_cli.readers.findings import KeyPath, Origins, dotted, shown

# What an index refers to where the case leaves the list out.
_DEFAULT_LISTS: dict[KeyPath, list[Any]] = {
    ("levels",): [{"name": "medium"}],
    ("banks", "sizes"): [DEFAULT_SIZE],
}


@dataclass(frozen=True)
class Override:
    option: str  # as the user gave it
    keys: tuple[str, ...]
    value: Any

    @property
    def changes_a_row(self) -> bool:
        """Whether it must wait until the network's and the profile's files have been read."""
        in_list = len(self.keys) > 2 and _is_index(self.keys[2])
        return in_list and self.keys[0] in ("network", "profile")

    def apply(self, case: dict[str, Any], origins: Origins) -> None:
        """Containers on the way are copied: YAML aliases and callers may share them."""
        parent: Any = case
        path: KeyPath = ()
        for key, following in zip(self.keys, self.keys[1:], strict=False):
            slot = self._slot(parent, key, path)
            path = (*path, slot)
            child = parent[slot]
            if child is None:
                child = _DEFAULT_LISTS.get(path, [] if _is_index(following) else {})
                origins.options[path] = self.option
            if not isinstance(child, dict | list):
                raise self._error(f"{dotted(path)} is {shown(child)}, which has no keys inside")
            parent[slot] = child.copy()
            parent = parent[slot]
        slot = self._slot(parent, self.keys[-1], path)
        parent[slot] = self.value
        origins.options[(*path, slot)] = self.option

    def _slot(self, parent: Any, key: str, path: KeyPath) -> str | int:
        """The key or index in `parent`, made if need be. The next free index adds a row."""
        if isinstance(parent, dict):
            parent.setdefault(key, None)
            return key
        if _is_index(key) and int(key) <= len(parent):
            if int(key) == len(parent):
                parent.append(None)
            return int(key)
        raise self._error(
            f"{dotted(path)} is a list of {len(parent)}, so it has no {shown(key)}; "
            f"give an index counted from 0, as in {dotted(path)}.0"
        )

    def _error(self, message: str) -> InputError:
        return InputError(Problem(self.option, "", message))


def parse_override(text: str) -> Override:
    option = f"--set {text}"
    key, equals, value = text.partition("=")
    keys = tuple(key.strip().replace("[", ".").replace("]", "").split("."))
    if not equals or not all(keys) or len(keys) > MAX_DEPTH:
        raise InputError(Problem(option, "", "write KEY=VALUE, as in banks.max_per_bus=1"))
    problems: list[Problem] = []
    parsed = parse_yaml(value, option, problems)
    if problems:
        raise InputError(*problems)
    return Override(option, keys, parsed)


def _is_index(key: str) -> bool:
    return key.isascii() and key.isdigit() and len(key) < 10
