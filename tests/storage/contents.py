"""Taking stored files apart and putting them together, with none of the package's own code."""

import json
import zipfile
from pathlib import Path

RELEASED = Path(__file__).parents[1] / "releases" / "0.1.0"
FORMAT_1 = Path(__file__).parents[1] / "format_1"


def unpack(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("content.json")), archive.read("arrays.bin")


def pack(path, content, numbers=b"", compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("content.json", content if type(content) is str else json.dumps(content))
        archive.writestr("arrays.bin", numbers)
    return path


def places(tree):
    """Every `(container, key)` of a tree."""
    keys = tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ()
    for key in keys:
        yield tree, key
        yield from places(tree[key])
