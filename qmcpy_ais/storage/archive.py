"""The container of every format: a ZIP archive of one JSON tree and the bytes of its arrays."""

import json
import math
import os
import shutil
import zipfile
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

_TREE, _ARRAYS = "content.json", "arrays.bin"
_ARRAY_KEYS = {"dtype", "shape", "order", "offset"}
NUMERIC = "biufc"
# No release compresses, but an archiver that a file has passed through may have.
_MOST_INFLATION = 2**20
_MOST_AXES = 64


def write(path: Path, tree: Any) -> None:
    """Replace a file in one stroke. A crash at any moment leaves the old file or the new one."""
    text, numbers = _flatten(tree)
    partial = path.with_name(f"{path.name}.part")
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
    """A new file that nobody may read who may not read `like`, if that exists."""
    path.unlink(missing_ok=True)
    if not like.exists():
        return path.open("xb")
    old = like.stat()
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    # Only root may give a file away, and some file systems have no permissions at all.
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(path, owner, old.st_gid)
    with suppress(OSError):
        shutil.copystat(like, path)  # with its access control list
    return file


def _flatten(tree: Any) -> tuple[str, bytearray]:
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


def read(file: IO[bytes]) -> tuple[Any, int]:
    """The tree in a file, and its bytes when unpacked.

    Its arrays are read-only views. One that is described twice is one object.
    """
    room = file.seek(0, os.SEEK_END) + _MOST_INFLATION
    with zipfile.ZipFile(file) as archive:
        text = _member(archive, _TREE, room)
        numbers = (
            _member(archive, _ARRAYS, room - len(text)) if _ARRAYS in archive.namelist() else b""
        )

    views: dict[tuple[Any, ...], np.ndarray] = {}

    def with_arrays(node: dict[str, Any]) -> Any:
        if node.keys() != _ARRAY_KEYS:
            return node
        view = _view(numbers, **node)
        return views.setdefault((node["offset"], view.dtype, view.shape, node["order"]), view)

    tree = json.loads(text, object_hook=with_arrays)
    spans = sorted((key[0], key[0] + view.nbytes) for key, view in views.items() if view.size)
    if any(end > start for (_, end), (start, _) in pairwise(spans)):
        raise ValueError("its arrays overlap")
    return tree, len(text) + len(numbers)


def _member(archive: zipfile.ZipFile, name: str, room: int) -> bytes:
    info = archive.getinfo(name)
    # The other methods cannot be told where to stop.
    if (
        info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        or info.file_size > room
    ):
        raise ValueError(f"{name} is compressed, or claims more bytes than the file has")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)  # reaching its end is what tests the checksum


def _view(numbers: bytes, dtype: Any, shape: Any, order: Any, offset: Any) -> np.ndarray:
    if not (type(dtype) is str and len(dtype) < 5 and dtype[1:2] in tuple(NUMERIC)):
        raise ValueError(f"it has arrays of the type {dtype!r}")
    counts = [offset, *shape] if type(shape) is list and len(shape) <= _MOST_AXES else [None]
    if order not in ("C", "F") or not all(type(n) is int and 0 <= n < 2**63 for n in counts):
        raise ValueError("the shape, order or offset of an array makes no sense")
    if offset + math.prod(shape) * np.dtype(dtype).itemsize > len(numbers):
        raise ValueError(f"an array reaches past the end of {_ARRAYS}")
    return np.frombuffer(numbers, dtype, math.prod(shape), offset).reshape(shape, order=order)
