"""A check of a .mat file's structure, since SciPy's reader can crash the process on a bad tag."""

import math
import struct
import zlib

import numpy as np

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_CONTAINERS = {1, 2, 3, 16, 17}  # the classes of cells, structs, objects and function handles
_SPARSE, _COMPLEX = 5, 0x800
_HEADER = 128
_ALLOCATED = {1, 2, 3, 4}  # cells, structs, objects and text get their stated size before any data


def check_mat(content: bytes, most_bytes: int) -> None:
    """Raise `ValueError` unless each element of a version 5 file has a valid type and size."""
    if 0 in content[:4]:  # version 4, which has no tags
        return
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        inner = [(kind, body)]
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, most_bytes + 1)
            if (most_bytes := most_bytes - len(unpacked)) < 0:
                raise ValueError("it unpacks to too many bytes")
            inner = _elements(memoryview(unpacked), order)
        for _, matrix in inner:
            _check_matrix(matrix, order)


def _elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    elements, at = [], 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, following = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes, packed into the tag
            kind, size, start, following = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + size > min(following, len(data)):
            raise ValueError("it ends too early")
        elements.append((kind, data[start : start + size]))
        at = following
    return elements


def _check_matrix(data: memoryview, order: str) -> None:
    if not (parts := _elements(data, order)):
        return
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    is_container = flags & 0xFF in _CONTAINERS
    needed = (6 if flags & 0xFF == _SPARSE else 4) + bool(flags & _COMPLEX)
    if not is_container and (len(parts) != needed or not len(parts[1][1])):
        raise ValueError("a matrix lacks a part")
    if flags & 0xFF == _SPARSE:
        _check_sparse([parts[1], parts[3], parts[4]], order)
    if flags & 0xFF in _ALLOCATED:
        sizes = struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1])
        if math.prod(sizes[:32]) > max(len(data), 10**6):
            raise ValueError("a variable is shorter than it says")
    for kind, body in parts:
        if kind == _MATRIX and is_container:
            _check_matrix(body, order)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"it has the unknown data type {kind}")


def _check_sparse(parts: list[tuple[int, memoryview]], order: str) -> None:
    """SciPy follows a sparse matrix's indices without looking at them."""
    (height, width), rows, starts = (
        np.frombuffer(body, order + _INTEGERS[kind]).astype(np.int64) for kind, body in parts
    )
    steps = np.diff(starts[: width + 1], prepend=0, append=len(rows))
    rows = rows[: starts[width]]
    if (steps < 0).any() or (rows < 0).any() or (rows >= height).any():
        raise ValueError("a sparse matrix points outside itself")
