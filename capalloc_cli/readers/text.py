"""Reading a file within a size limit, and decoding it as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

from capalloc_cli.model.errors import InputError, Problem

MAX_FILE_BYTES = 256 * 2**20
ZIP_START, _COMPOUND_FILE_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# UTF-32 goes first, as its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
CODE_PAGES = {"cp1252": "Windows-1252", "gb18030": "GB 18030 (Chinese)"}
# Bus, line, resistance, load, power, time: one of these words shows that a file is in Chinese.
_CHINESE_WORDS = [
    word.encode("gb18030")
    for word in ("节点", "母线", "支路", "电阻", "负荷", "功率", "有功", "时间")
]
_BINARY = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_DOS_END_OF_FILE = "\x1a"


class OpenFile(NamedTuple):
    content: bytes
    name: str


def read_bytes(path: Path) -> bytes:
    name = str(path)
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise _too_large(name, MAX_FILE_BYTES)
        with path.open("rb") as stream:
            return read_stream(stream, name)
    except FileNotFoundError:
        message = "no such file; check the path"
    except IsADirectoryError:
        message = "this is a folder; name a file in it"
    except OSError as error:
        message = f"cannot be read: {error.strerror}"
    except ValueError:
        message = "this is not a valid path"
    raise InputError(Problem(name, "", message))


def read_stream(stream: BinaryIO, name: str, limit: int = MAX_FILE_BYTES) -> bytes:
    """All of a stream, such as standard input, refused as soon as it passes the limit."""
    content = bytearray()
    while chunk := stream.read(2**20):
        content += chunk
        if len(content) > limit:
            raise _too_large(name, limit)
    return bytes(content)


def is_workbook(content: bytes) -> bool:
    return content.startswith((ZIP_START, _COMPOUND_FILE_START))


def decode_text(content: bytes, name: str) -> str:
    """Text with "\\n" line ends, from UTF-8, UTF-16, UTF-32 or, failing those, a code page."""
    encoding = detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        message = (
            f"byte 0x{error.object[error.start]:02X} is not text in {encoding}, "
            "the encoding that the rest suggests; save the file as UTF-8"
        )
        raise InputError(Problem(name, f"line {line}", message)) from None
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE).replace("\r\n", "\n").replace("\r", "\n")
    if control := _BINARY.search(text):
        line = text.count("\n", 0, control.start()) + 1
        message = f"the control character {control.group()!r} shows that this is not a text file"
        raise InputError(Problem(name, f"line {line}", message))
    return text


def detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin character.
    start = content[:1024]
    if start[1::2].count(0) > len(start) // 4:
        return "utf-16-le"
    if start[::2].count(0) > len(start) // 4:
        return "utf-16-be"
    if content.isascii():
        return "utf-8"
    # UTF-8 with a stray byte stays UTF-8, to be refused: as Windows-1252 it would be garbled.
    text = content.decode("utf-8", "ignore")
    stray_count = len(content) - len(text.encode())
    accented_count = len(text) - len(text.encode("ascii", "ignore"))
    if stray_count and any(word in content for word in _CHINESE_WORDS):
        return "gb18030"
    return "cp1252" if stray_count > accented_count else "utf-8"


def _too_large(name: str, limit: int) -> InputError:
    return InputError(Problem(name, "", f"larger than the limit of {limit >> 20} MiB"))
