"""The matrices and structs of a level 5 MAT-file.

scipy.io.loadmat is not used: it inflates without limit, and a damaged file can crash the process.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.matpower.expressions import Struct, Unknown, Value
from capalloc_cli.readers.formats.matpower.matrices import Matrix
from capalloc_cli.readers.formats.matpower.scanner import ScriptError
from capalloc_cli.readers.text import MAX_FILE_BYTES

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = dict(
    zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "i1 u1 i2 u2 i4 u4 f4 f8 i8 u8".split(), strict=True)  # noqa: SIM905
)
_STRUCT_CLASS, _OPAQUE_CLASS = 2, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_OTHER = Unknown(ScriptError("is not a matrix of numbers"))


def is_mat_file(content: bytes) -> bool:
    has_header = content[126:_HEADER_BYTES] in (b"IM", b"MI") and 0 in content[124:126]
    return has_header or content.startswith((b"MATLAB 5.0", b"# Created by Octave", b"Octave-1-"))


def read_mat_file(content: bytes, name: str) -> Struct:
    """The file's variables."""
    byte_order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(content[124:_HEADER_BYTES])
    if byte_order is None:
        message = "this version of MAT-file is not read; save it again with the option -v7"
        raise InputError(Problem(name, "", message))
    try:
        return dict(_MatFile(name, byte_order).variables(memoryview(content)[_HEADER_BYTES:]))
    except (ValueError, KeyError, StopIteration, struct.error, zlib.error):
        raise InputError(Problem(name, "", "the MAT-file is damaged; save it again")) from None


class _MatFile:
    def __init__(self, name: str, byte_order: str) -> None:
        self._name = name
        self._byte_order = byte_order
        self._bytes_left = MAX_FILE_BYTES

    def variables(self, data: memoryview) -> list[tuple[str, Value]]:
        variables = []
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                inflated = zlib.decompressobj().decompress(body, self._bytes_left + 1)
                self._spend(len(inflated))
                kind, body = next(self._elements(memoryview(inflated)))
            if kind != _MATRIX:
                raise ValueError(kind)
            variables.append(self._array(body, is_field=False))
        return variables

    def _spend(self, byte_count: int) -> None:
        self._bytes_left -= byte_count
        if self._bytes_left < 0:
            message = f"unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB"
            raise InputError(Problem(self._name, "", message))

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        offset = 0
        while offset < len(data):
            self._spend(256)  # about what an element costs to hold
            kind, size = struct.unpack_from(f"{self._byte_order}II", data, offset)
            if kind >> 16:  # a small element lies within its tag
                yield kind & 0xFFFF, data[offset + 4 : offset + 4 + min(kind >> 16, 4)]
                offset += 8
                continue
            if offset + 8 + size > len(data):
                raise ValueError(size)
            yield kind, data[offset + 8 : offset + 8 + size]
            offset += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _array(self, data: memoryview, *, is_field: bool) -> tuple[str, Value]:
        if not data:
            return "", np.zeros((0, 0))
        parts = self._elements(data)
        (flags,) = struct.unpack_from(f"{self._byte_order}I", next(parts)[1])
        if flags & 0xFF == _OPAQUE_CLASS:
            return "", _OTHER
        shape = np.frombuffer(next(parts)[1][:64], f"{self._byte_order}u4").tolist()
        name = bytes(next(parts)[1]).decode("latin-1")
        if flags & 0xFF in _NUMERIC_CLASSES and len(shape) == 2:
            with np.errstate(invalid="ignore"):
                numbers = self._numbers(*next(parts))
                if flags & _COMPLEX_FLAG:
                    numbers = numbers + 1j * self._numbers(*next(parts))
            return name, numbers.reshape(shape, order="F")
        if flags & 0xFF == _STRUCT_CLASS and math.prod(shape) == 1 and not is_field:
            (width,) = struct.unpack_from(f"{self._byte_order}I", next(parts)[1])
            names = bytes(next(parts)[1]).decode("latin-1")
            fields: Struct = {}
            for start in range(0, len(names), width):
                field = names[start : start + width].partition("\0")[0]
                fields[field] = self._array(next(parts)[1], is_field=True)[1]
            return name, fields
        return name, _OTHER

    def _numbers(self, kind: int, body: memoryview) -> Matrix:
        numbers = np.frombuffer(body, self._byte_order + _NUMBER_TYPES[kind])
        self._spend(8 * numbers.size - numbers.nbytes)
        return numbers.astype(float)
