"""The layout of the package: what may import what, and who may ask which kind of problem it has."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import qmcpy_ais as qa

ROOT = Path(qa.__file__).parent
# From the bottom up. A layer imports only from those before it. The last three only export names.
LAYERS = """arrays checks fields kernels proposals model estimation estimators fitting pilots
    searches estimands recipes planner parametric execution storage engine
    discrete_distribution true_measure integrand plots stopping_criterion problems
    families objectives optimizers""".split()  # noqa: SIM905
TABLE = "planner.tables"
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}

# The pure core knows nothing of QMCPy, of threads, of files or of the clock.
CORE = {"kernels", "proposals", *LAYERS[LAYERS.index("estimation") : LAYERS.index("execution")]}
OUTSIDE = {"qmcpy", "threading", "concurrent", "multiprocessing", "os", "pathlib", "time"}
# The engine, the execution and the storage know the methods by these modules alone.
DRIVERS = {"execution", "storage", "engine"}
INTERFACES = {"estimators.base", "estimators.schedule", "estimators.table"}
# These modules of `estimands` name no kind of problem to their importers.
KINDLESS = {"estimands.base", "estimands.table", "estimands.mean.estimand_of"}
# These modules build a problem of some kind, and do not ask.
BUILDERS = {"integrand", "stopping_criterion.controls"}
# These modules carry safety margins from place to place, if there are any.
CARRIERS = {"model.problem", "model.errors", "estimation.sample", "execution.tasks"}


def imports(source):
    """Yield all that a module imports, also inside functions and under `TYPE_CHECKING`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(source):
    names = (name.partition(".") for name in imports(source))
    return [rest for package, _, rest in names if package == "qmcpy_ais"]


def within(name, places):
    return any(f"{name}.".startswith(f"{place}.") for place in places)


def imports_from_above(module, source):
    below = LAYERS[: LAYERS.index(module.partition(".")[0]) + 1]
    return [name for name in own_imports(source) if not within(name, below)]


def imports_from_outside(module, source):
    return [name for name in imports(source) if within(module, CORE) and within(name, OUTSIDE)]


def imports_a_recipe(module, source):
    """Only the table may. So no recipe imports another, either."""
    return [name for name in own_imports(source) if within(name, ["recipes"]) and module != TABLE]


def evaluates_in_a_fit(module, source):
    """The integrand is reached through pilots, which lie above, or through a `Problem`."""
    reached = [name for name in own_imports(source) if within(name, ["model", "estimators"])]
    reached += re.findall(r"\.(?:probe|respond|trial)\(", source)
    return reached if within(module, ["fitting"]) else []


def names_a_method(module, source):
    methods = ["estimators", "searches"]
    if not within(module, ["storage"]):  # which holds the memories of the two strategies
        methods += ["planner", "parametric"]
    named = [name for name in own_imports(source) if within(name, methods)]
    return [name for name in named if within(module, DRIVERS) and not within(name, INTERFACES)]


def asks_for_the_kind(module, source):
    if within(module, ["estimands", TABLE]):
        return []
    named = [name for name in own_imports(source) if within(name, ["estimands"])]
    asked = [name for name in named if not (within(name, KINDLESS) or within(module, BUILDERS))]
    asked += re.findall(r"(?:isinstance|type)\([\w.]*(?:estimand|readout|goal)\b", source)
    if module not in CARRIERS and not within(module, BUILDERS):
        asked += re.findall(r"safety_margin is\b", source)
    return asked


BREACHES = [
    (imports_from_above, "proposals.base", "from qmcpy_ais.engine import loop"),
    (imports_from_above, "storage.files", "from qmcpy_ais.engine.state import State"),
    (imports_from_above, "integrand.base", "import qmcpy_ais"),
    (imports_from_above, "fitting.em", "from qmcpy_ais.pilots.budget import PilotBudget"),
    (imports_from_outside, "planner.policy", "def f():\n import qmcpy as qp"),
    (imports_a_recipe, "recipes.shift", "from qmcpy_ais.recipes.shear import sheared"),
    (imports_a_recipe, "planner.policy", "from qmcpy_ais.recipes import shear"),
    (evaluates_in_a_fit, "fitting.em", "from qmcpy_ais.model.problem import Problem"),
    (evaluates_in_a_fit, "fitting.em", "budget.probe(z)"),
    (names_a_method, "engine.loop", "from qmcpy_ais.estimators import line_sampling"),
    (names_a_method, "engine.loop", "from qmcpy_ais.planner.policy import Planner"),
    (asks_for_the_kind, "engine.loop", "from qmcpy_ais.estimands.tail import Tail"),
    (asks_for_the_kind, "searches.smc", "isinstance(job.estimand, kind)"),
    (asks_for_the_kind, "searches.smc", "sample.safety_margin is None"),
]
RULES = list(dict.fromkeys(rule for rule, _, _ in BREACHES))


def test_every_module_is_in_a_layer():
    assert {module.partition(".")[0] for module in SOURCES} == set(LAYERS)


@pytest.mark.parametrize("rule", RULES)
def test_no_module_breaks_a_rule(rule):
    found = {module: rule(module, source) for module, source in SOURCES.items()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(("rule", "module", "line"), BREACHES)
def test_each_rule_sees_a_breach(rule, module, line):
    assert rule(module, line)


def test_the_table_imports_every_recipe():
    recipes = {module for module in SOURCES if module.startswith("recipes.")}
    used = own_imports(SOURCES[TABLE])
    assert {recipe for recipe in recipes if any(within(name, [recipe]) for name in used)} == recipes


def order_of_import(sources):
    """Return one in which the modules can be imported, or raise `CycleError`."""
    needs = {
        module: {name if name in sources else name.rpartition(".")[0] for name in own_imports(text)}
        for module, text in sources.items()
    }
    return list(TopologicalSorter(needs).static_order())


def test_no_import_runs_in_a_circle():
    assert set(SOURCES) <= set(order_of_import(SOURCES))
    with pytest.raises(CycleError):
        order_of_import(SOURCES | {"model.laws": "import qmcpy_ais.model.spaces"})


def test_below_the_faces_three_modules_read_qmcpy():
    below = LAYERS[: LAYERS.index("engine") + 1]
    readers = {module for module, source in SOURCES.items() if "qmcpy" in imports(source)}
    found = {module for module in readers if within(module, below)}
    assert found == {"model.measures", "model.reading", "model.samplers"}


def test_a_class_name_means_one_thing():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    # Both `families.Mixture` and `proposals.Mixture` are released.
    assert {name: count for name, count in names.items() if count > 1} == {"Mixture": 2}


def test_each_constant_has_a_line_of_its_own():
    def shares_a_line(node):
        names = getattr(node.targets[0], "elts", [])
        return any(getattr(name, "id", "").isupper() for name in names)

    found = [
        f"{module}:{node.lineno}"
        for module, source in SOURCES.items()
        for node in ast.parse(source).body
        if isinstance(node, ast.Assign) and shares_a_line(node)
    ]
    assert found == []


def test_the_map_of_the_package_names_each_method_and_no_file_that_is_gone():
    page = (ROOT.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = {name.replace("/", ".") for name in re.findall(r"`(\w+/\w+)\.py`", page)}
    assert {name for name in named if within(name, LAYERS)} <= set(SOURCES)
    assert {module for module in SOURCES if module.startswith(("recipes.", "searches."))} <= named
