"""A floor imports only from those below it, no import runs in a circle, and names are unique."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import qmcpy_ais as qa

ROOT = Path(qa.__file__).parent
# From the bottom up. The last three only export names.
FLOORS = """arrays checks fields kernels proposals model estimation estimators fitting pilots
    searches estimands recipes planner parametric execution storage engine
    discrete_distribution true_measure integrand plots stopping_criterion problems
    families objectives optimizers""".split()  # noqa: SIM905
# What each floor knows nothing of, besides those above it.
OUTSIDE = ("qmcpy", "threading", "concurrent", "multiprocessing", "os", "pathlib", "time")
FORBIDDEN = dict.fromkeys(("kernels", "proposals", "estimation", "pilots", "planner"), OUTSIDE)
# The folders of the core, which still import one another.
CORE = FLOORS[FLOORS.index("fields") : FLOORS.index("engine") + 1]
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imports(source):
    """Also those inside functions and under `TYPE_CHECKING`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def breaches(floor, source):
    allowed = FLOORS[: FLOORS.index("engine" if floor in CORE[3:] else floor) + 1]
    for name in imports(source):
        package, _, rest = name.partition(".")
        above = package == "qmcpy_ais" and rest.partition(".")[0] not in allowed
        if above or any(f"{name}.".startswith(f"{each}.") for each in FORBIDDEN.get(floor, ())):
            yield name


def order_of_import(sources):
    """It raises `CycleError` if there is none."""
    needs = {
        module: {name if name in sources else name.rpartition(".")[0] for name in imports(source)}
        for module, source in sources.items()
    }
    return list(TopologicalSorter(needs).static_order())


def test_every_module_is_on_a_floor_and_imports_only_from_below():
    floors = {module: module.split(".")[1] for module in SOURCES if module != "qmcpy_ais"}
    assert set(floors.values()) == set(FLOORS)
    found = {module: list(breaches(floor, SOURCES[module])) for module, floor in floors.items()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("floor", "line"),
    [
        ("proposals", "from qmcpy_ais.engine import loop"),
        ("planner", "def f():\n import qmcpy as qp"),
        ("engine", "from qmcpy_ais import plots"),
        ("plots", "from qmcpy_ais.stopping_criterion.result import AdaptiveData"),
        ("integrand", "import qmcpy_ais"),
    ],
)
def test_the_check_sees_a_breach(floor, line):
    assert list(breaches(floor, line))


def test_no_import_runs_in_a_circle():
    assert set(SOURCES) <= set(order_of_import(SOURCES))
    with pytest.raises(CycleError):
        order_of_import(SOURCES | {"qmcpy_ais.model.laws": "import qmcpy_ais.model.spaces"})


def test_below_the_faces_three_modules_read_qmcpy():
    below = FLOORS[: FLOORS.index("engine") + 1]
    readers = [module for module, source in SOURCES.items() if "qmcpy" in imports(source)]
    found = {each for each in readers if each.split(".")[1] in below}
    assert found == {f"qmcpy_ais.model.{name}" for name in ("measures", "reading", "samplers")}


def test_a_class_name_means_one_thing():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    # Both `families.Mixture` and `proposals.Mixture` are released.
    assert {name: count for name, count in names.items() if count > 1} == {"Mixture": 2}
