"""A fast path for long runs of rows written as `- {key: value, key: value}`.

A YAML parser makes several objects per value, which is most of the time taken to read a large
case. A run of the plainest rows is JSON but for its quotes, so it is read as JSON and leaves one
tagged item in the text. Should the parser not meet that item, the run was inside a multi-line
string, and the caller reads the text as written.
"""

import json
import re
from typing import Any

ROWS_TAG = "!capalloc-rows"

_MIN_RUN = 200
_WORD = r"(?!null|Null|NULL)-?[\w.][\w.+/-]*+(?: [\w.+/-]++)*+"
_PAIR = rf"[a-z][a-z_]{{0,40}}+: {_WORD}"
_ROW = rf"- \{{{_PAIR}(?:, {_PAIR})*+\}}\n"
_RUN = re.compile(rf"^( *+){_ROW}(?:\1{_ROW})*+", re.MULTILINE)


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
