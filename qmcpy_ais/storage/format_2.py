"""The migration of format 2, which release 0.2.0 wrote, to the facts of format 3.

Its journal and its pacing are the scratch of another planner, and so are dropped. Nothing of the
package is imported. The result is checked as any file of format 3 is.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

Tree = dict[str, Any]

# Format 2 stored only the number of points in this sentence, and 1 for none.
_CAVEAT = (
    "There was room for {} to look for further regions of failure. One that is thin, or needs "
    "several inputs to be extreme at once, is not ruled out, and not in the interval."
)


def migrate(kind: str, tree: Tree) -> Tree:
    """Return the records of format 3 for those of format 2, which are changed in place."""
    if kind == "proposal":
        return tree
    settings = tree["settings"]
    settings["migrated"] = True
    if settings.pop("ratio"):
        settings["method"].append({"name": "estimand", "value": {"text": "self-normalized mean"}})
    tree["counts"]["n_total"] += sum(map(_evaluations, tree.pop("journal")))
    tree["important_points"] = (points := tree.pop("evidence")) and points | {"widest": 1.0}
    strategy = tree["strategy"] or {}
    if "auto" in strategy:
        strategy["auto"] = _planner_facts(strategy["auto"])
    if "parametric" in strategy:
        del strategy["parametric"]["widened"]
    if tails := (tree["readout"] or {}).get("exceedances"):
        tails["lower_bounds"] = np.full(np.shape(tails["levels"]), -np.inf)
    if residuals := (tree["readout"] or {}).get("residuals"):
        residuals.update(settled=np.zeros(np.shape(residuals["means"])), noise=None)
    if stage := tree["sums"] and tree["sums"]["stage"]:
        stage["closed"] = not stage.pop("active").all()
    for record in _records(tree["sums"]):
        if "link" in record:
            record["rest"] = None
        elif "correlation" in record:
            record["alienation"] = None
        elif "curve" in record:
            record["controls"] = None
        elif "heaviest" in record:
            record["of_lines"] = False
    return tree


def _evaluations(entry: Tree) -> int:
    """Count the evaluations in an entry of the journal: finished tasks, and slices of others."""
    results = [*entry["results"], *(each["result"] for each in entry["ahead"])]
    slices = [each["response"] for task in entry["slices"] for each in task["responses"]]
    finished = sum(int(result["tally"]["points"]["weight"]) for result in results)
    return finished + sum(response["values"].shape[1] for response in slices)


def _planner_facts(old: Tree) -> Tree:
    proposal = {"proposal": old["proposal"]}
    if old["splitting"]:
        estimator = {"populations": proposal | old["splitting"]}
    elif old["rule"]:
        estimator = {"lattice rule": proposal | old["rule"]}
    elif old["lines"]:
        estimator = {
            "lines": proposal | {"groups": np.zeros(1, np.intp), "evaluations": 3, "blur": 0.0}
        }
    else:
        estimator = {"points": proposal}
    swept = "no points" if old["swept"] == 1 else f"only {old['swept']:,} points"
    findings = {name: old[name] for name in ("components", "design_points", "rare")}
    findings["checked"] = old["searched_at"] > 0
    findings["caveat"] = _CAVEAT.format(swept) if old["swept"] else ""
    kept = {name: old[name] for name in ("stage", "points", "baseline")}
    return kept | {"estimator": estimator, "noise_level": old["floor"], "findings": findings}


def _records(tree: Any) -> Iterator[Tree]:
    """Yield each record once. The migration of format 1 may put one in many places."""
    waiting, seen = [tree], set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, dict | list) and id(node) not in seen:
            seen.add(id(node))
            waiting.extend(node.values() if isinstance(node, dict) else node)
            if isinstance(node, dict):
                yield node
