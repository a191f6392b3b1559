import io

import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers import text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_decodes(encoding, line_end):
    content = f"Ação;€{line_end}1;2{line_end}".encode(encoding)
    assert text.decode_text(content, "f") == "Ação;€\n1;2\n"


@pytest.mark.parametrize("content", [b"\x89PNG\r\n\x1a\n\x00\x01", b"ab\x81\x8d", b"\xff\xfea"])
def test_refuses_binary(content):
    with pytest.raises(InputError, match=r"not (a )?text"):
        text.decode_text(content, "f")


def test_names_what_cannot_be_opened(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        text.read_bytes(tmp_path / "absent")
    with pytest.raises(InputError, match="folder"):
        text.read_bytes(tmp_path)


def test_size_limit(tmp_path):
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate(text.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        text.read_bytes(tmp_path / "large")
    with pytest.raises(InputError, match="limit"):
        text.read_stream(io.BytesIO(bytes(11)), "-", limit=10)
    assert text.read_stream(io.BytesIO(bytes(10)), "-", limit=10) == bytes(10)


def test_a_stray_byte_in_utf8_is_not_taken_for_a_code_page():
    with pytest.raises(InputError, match="line 2: byte 0xE9"):
        text.decode_text("São José\n".encode() + b"caf\xe9", "f")
