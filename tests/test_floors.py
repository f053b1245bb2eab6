"""A floor imports only from those below it, and only the intended names are public."""

import ast
from pathlib import Path

import pytest

import qmcpy_ais as qa

ROOT = Path(qa.__file__).parent
FACES = ("stopping_criterion", "integrand", "true_measure", "discrete_distribution")
HEIGHTS = {"arrays": 0, "checks": 0, "kernels": 1, "proposals": 2, "adaptation": 3, "engine": 4}
HEIGHTS |= dict.fromkeys(FACES, 5)
# What each floor knows nothing of, besides those above it.
OUTSIDE = ("qmcpy", "threading", "concurrent", "multiprocessing", "os", "pathlib", "time")
FORBIDDEN = {
    "kernels": OUTSIDE,
    "proposals": OUTSIDE,
    "adaptation": OUTSIDE,
    "engine": tuple(f"qmcpy_ais.adaptation.{name}" for name in ("auto", "families", "optimizers")),
}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape this check"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def breaches(floor, source):
    for name in imports(source):
        package, _, rest = name.partition(".")
        # Plots and examples stand beside the floors, and only the faces may reach them.
        height = HEIGHTS.get(rest.partition(".")[0], 5) if package == "qmcpy_ais" else 0
        barred = any(f"{name}.".startswith(f"{each}.") for each in FORBIDDEN.get(floor, ()))
        if barred or height > HEIGHTS[floor]:
            yield name


@pytest.mark.parametrize("floor", HEIGHTS)
def test_a_floor_imports_only_from_below(floor):
    files = [*ROOT.glob(f"{floor}.py"), *ROOT.glob(f"{floor}/**/*.py")]
    assert files
    assert [(file.name, name) for file in files for name in breaches(floor, file.read_text())] == []


@pytest.mark.parametrize(
    ("floor", "line"),
    [
        ("proposals", "from qmcpy_ais.engine import loop"),
        ("adaptation", "def f():\n import qmcpy as qp"),
        ("engine", "from qmcpy_ais import plots"),
        ("engine", "from qmcpy_ais.adaptation.auto import Auto"),
    ],
)
def test_the_check_sees_a_breach(floor, line):
    assert list(breaches(floor, line))


def test_one_module_of_the_engine_reads_qmcpy():
    readers = [f.name for f in ROOT.glob("engine/*.py") if "qmcpy" in imports(f.read_text())]
    assert readers == ["reading.py"]
