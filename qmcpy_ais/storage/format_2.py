"""The migration of format 2, which release 0.2.0 wrote, to the tree of format 3.

Nothing of the package is imported. The result is checked as any file of format 3 is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

Tree = dict[str, Any]


def migrate(kind: str, tree: Tree) -> Tree:
    """The records of format 3 for those of format 2, which are changed in place."""
    if kind == "proposal":
        return tree
    tree["settings"]["migrated"] = True
    if tree["evidence"]:
        tree["evidence"]["widest"] = 1.0
    if method := (tree["strategy"] or {}).get("parametric"):
        del method["widened"]
    if tails := (tree["readout"] or {}).get("exceedances"):
        tails["floors"] = np.full(np.shape(tails["levels"]), -np.inf)
    if stage := tree["sums"] and tree["sums"]["stage"]:
        stage["closed"] = not stage.pop("active").all()
    for record in _records([tree["sums"], tree["journal"]]):
        if "link" in record:
            record["rest"] = None
        elif "correlation" in record:
            record["alienation"] = None
        elif "curve" in record:
            record["controls"] = None
    return tree


def _records(tree: Any) -> Iterator[Tree]:
    """Each record once. The migration of format 1 may put one in many places."""
    waiting, seen = [tree], set()
    while waiting:
        if isinstance(node := waiting.pop(), dict | list) and id(node) not in seen:
            seen.add(id(node))
            waiting.extend(node.values() if isinstance(node, dict) else node)
            if isinstance(node, dict):
                yield node
