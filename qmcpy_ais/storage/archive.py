"""The container of every format: a ZIP archive of one JSON tree and the bytes of its arrays."""

import json
import math
import os
import shutil
import zipfile
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np

_TREE = "content.json"  # the member that holds the tree
_ARRAYS = "arrays.bin"  # the member that holds the bytes of all arrays
_ARRAY_KEYS = {"dtype", "shape", "order", "offset"}  # an object with these keys describes an array
NUMERIC = "biufc"  # NumPy's codes for the kinds of arrays that a file may hold
# The most bytes by which the members may exceed the file. No release compresses, but an archiver
# that a file has passed through may have.
_MOST_INFLATION = 2**20
_MOST_AXES = 64  # of one array, as in NumPy


def write(path: Path, tree: Any, *, locked: bool = False) -> None:
    """Replace a file in one stroke. A crash at any moment leaves the old file or the new one.

    Unless the file is `locked`, others may be writing it too, so each needs a draft of its own.
    """
    text, numbers = _flatten(tree)
    partial = path.with_name(f"{path.name}.part" if locked else f"{path.name}.{uuid4().hex}.part")
    try:
        with _create(partial, like=path) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_TREE), text)
                archive.writestr(zipfile.ZipInfo(_ARRAYS), numbers)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _create(path: Path, like: Path) -> IO[bytes]:
    """Open a new file. If `like` exists, the file has its permissions from the first byte on."""
    path.unlink(missing_ok=True)
    if not like.exists():
        return path.open("xb")
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    with suppress(OSError):  # some file systems have no permissions at all
        shutil.copystat(like, path)  # with its access control list
    return file


def _flatten(tree: Any) -> tuple[str, bytearray]:
    """Split a tree into JSON, with a description in place of each array, and the arrays' bytes."""
    numbers = bytearray()
    known: dict[int, dict[str, Any]] = {}

    def describe(array: np.ndarray) -> dict[str, Any]:
        if id(array) not in known:
            # The layout is kept, since the order of a sum follows it.
            order: Any = "F" if np.isfortran(array.copy("K")) else "C"
            place = {"order": order, "offset": len(numbers)}
            known[id(array)] = {"dtype": array.dtype.str, "shape": array.shape, **place}
            numbers.extend(array.tobytes(order))
        return known[id(array)]

    return json.dumps(tree, allow_nan=False, default=describe), numbers


def read(file: IO[bytes], check: Callable[[Any], None]) -> tuple[Any, int]:
    """Return the tree in a file, and its size in bytes when unpacked.

    `check` sees the bare JSON first, since a later format may keep its arrays in another way.
    """
    room = file.seek(0, os.SEEK_END) + _MOST_INFLATION
    with zipfile.ZipFile(file) as archive:
        text = _member(archive, _TREE, room)
        check(tree := json.loads(text))
        numbers = _member(archive, _ARRAYS, room - len(text))
    _insert_arrays(tree, numbers)
    return tree, len(text) + len(numbers)


def _insert_arrays(tree: Any, numbers: bytes) -> None:
    """Put a read-only view in place of each description. Equal descriptions give one object."""
    views: dict[tuple[Any, ...], np.ndarray] = {}
    waiting = [tree] if isinstance(tree, dict | list) else []
    while waiting:
        node = waiting.pop()
        for key, each in node.items() if isinstance(node, dict) else enumerate(node):
            if isinstance(each, dict) and each.keys() == _ARRAY_KEYS:
                view = _view(numbers, **each)
                place = each["offset"], view.dtype, view.shape, each["order"]
                node[key] = views.setdefault(place, view)
            elif isinstance(each, dict | list):
                waiting.append(each)
    spans = sorted((place[0], place[0] + view.nbytes) for place, view in views.items() if view.size)
    if any(end > start for (_, end), (start, _) in pairwise(spans)):
        raise ValueError("its arrays overlap")


def _member(archive: zipfile.ZipFile, name: str, room: int) -> bytes:
    """Read one member of an archive, unless it would take more bytes than there is `room` for."""
    info = archive.getinfo(name)
    # The other methods of compression cannot be told where to stop.
    bounded = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if not bounded or info.file_size > room:
        raise ValueError(f"{name} is compressed, or claims more bytes than the file has")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)  # reaching its end is what tests the checksum


def _view(numbers: bytes, dtype: Any, shape: Any, order: Any, offset: Any) -> np.ndarray:
    """Return the array that a description points to. The file may be damaged, so check it all."""
    if not (type(dtype) is str and len(dtype) < 5 and dtype[1:2] in tuple(NUMERIC)):
        raise ValueError(f"it has arrays of the type {dtype!r}")
    counts = [offset, *shape] if type(shape) is list and len(shape) <= _MOST_AXES else [None]
    if order not in ("C", "F") or not all(type(n) is int and 0 <= n < 2**63 for n in counts):
        raise ValueError("the shape, order or offset of an array makes no sense")
    if offset + math.prod(shape) * np.dtype(dtype).itemsize > len(numbers):
        raise ValueError(f"an array reaches past the end of {_ARRAYS}")
    return np.frombuffer(numbers, dtype, math.prod(shape), offset).reshape(shape, order=order)
