"""The shapes that a MATLAB v5 to v7 file declares, at any depth, without holding its values."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

_MATRIX, _COMPRESSED = 14, 15  # types of elements
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 5, 15  # classes of matrices
_PIECE = 2**20

Shapes = Iterator[tuple[str, tuple[int, ...]]]


def declared_shapes(file: IO[bytes]) -> Shapes:
    """Each array's name and shape, as soon as its header is reached."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _COMPRESSED:
            yield from _Elements(io.BufferedReader(_Inflated(file)), order).matrix("")
        elif kind == _MATRIX:
            file.seek(-8, io.SEEK_CUR)
            yield from _Elements(file, order).matrix("")
        file.seek(end)
    file.seek(0)


class _Elements:
    def __init__(self, stream: IO[bytes], order: str) -> None:
        self._stream, self._order, self._position = stream, order, 0

    def matrix(self, name: str) -> Shapes:
        """The next matrix. If it is named, it is part of another, and is read to its end."""
        is_nested, size = bool(name), self._integers(self._read(8))[1]
        end = self._position + size
        matlab_class = self._integers(self._element())[0] & 0xFF if size else 0
        if 0 < matlab_class <= _LAST_NUMERIC and matlab_class != _SPARSE:
            shape, own_name = self._integers(self._element()), self._element().decode("latin-1")
            name = name or own_name or "workspace"
            yield name, shape
            if matlab_class in (_CELL, _STRUCT, _OBJECT):
                parts = [""] if matlab_class == _CELL else self._fields(matlab_class)
                for _ in range(math.prod(shape) * bool(parts)):
                    for part in parts:
                        yield from self.matrix(name + part)
        while is_nested and self._position < end:
            self._read(min(end - self._position, _PIECE))

    def _fields(self, matlab_class: int) -> list[str]:
        if matlab_class == _OBJECT:
            self._element()  # the name of its class
        (length,), names = self._integers(self._element()), self._element().decode("latin-1")
        return [
            "/" + names[i : i + length].split("\0")[0] for i in range(0, len(names), length or 1)
        ]

    def _element(self) -> bytes:
        kind, size = self._integers(tag := self._read(8))
        if kind >> 16:  # A small one is in its tag.
            return tag[4 : 4 + (kind >> 16)]
        if size > 64 * _PIECE:
            raise ValueError(f"a header claims {size:,} bytes")
        return self._read(size + -size % 8)[:size]

    def _integers(self, content: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(content) // 4}I", content)

    def _read(self, size: int) -> bytes:
        if len(content := self._stream.read(size)) < size:
            raise EOFError("it ends in the middle of an array")
        self._position += size
        return content


class _Inflated(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._inflater = file, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        content = b""
        while not (content or self._inflater.eof):
            packed = self._inflater.unconsumed_tail or self._file.read(2**14)
            content = self._inflater.decompress(packed, len(buffer))
            if not packed:
                break
        buffer[: len(content)] = content
        return len(content)
