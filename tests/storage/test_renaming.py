"""A file names data, never code: a copy of the package with other names reads and writes alike."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from contents import RELEASED, places, unpack
from releases import stored_runs

import qmcpy_ais as qa

ROOT = Path(qa.__file__).parent
SOURCES = {path: path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}
MODULES = (qa, qa.families, qa.objectives, qa.optimizers, qa.problems, qa.proposals)
PRIVATE = {
    node.name
    for source in SOURCES.values()
    for node in ast.walk(ast.parse(source))
    if isinstance(node, ast.ClassDef)
} - {name for module in MODULES for name in module.__all__}
_ELSEWHERE = """
import sys, warnings
from pathlib import Path
from releases.stored_runs import RUNS, write
import qmcpy_ais

released, ours, theirs = map(Path, sys.argv[1:])
assert theirs in Path(qmcpy_ais.__file__).resolve().parents
write(theirs)
warnings.simplefilter("ignore")
for folder in (released, ours):
    for name, run in RUNS.items():
        run.criterion(cut=6).integrate(resume=folder / f"{name}.zip")
"""


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    stored_runs.write(folder := tmp_path_factory.mktemp("ours"))
    return folder


def test_a_file_names_no_module_and_no_private_class(ours):
    layers = "|".join(path.name for path in ROOT.iterdir() if path.is_dir())
    code = re.compile(rf"\b({'|'.join(PRIVATE)})\b|\b({layers})\.")
    assert code.search(str(unpack(RELEASED / "converged.zip")[0]))
    for name in stored_runs.RUNS:
        assert code.findall(str(unpack(ours / f"{name}.zip")[0])) == []


def _renamed(source):
    """Each private class under another name. Strings stay, but for those that are types."""
    lines = source.encode().splitlines(keepends=True)
    ends = set()
    for node in ast.walk(ast.parse(source)):
        name = (
            getattr(node, "id", None) or getattr(node, "name", None) or getattr(node, "attr", None)
        )
        if name in PRIVATE and isinstance(node, ast.ClassDef):
            ends.add((node.lineno, node.col_offset + len(f"class {name}")))
        elif name in PRIVATE:
            ends.add((node.end_lineno, node.end_col_offset))
    for line, column in sorted(ends, reverse=True):
        lines[line - 1] = lines[line - 1][:column] + b"Renamed" + lines[line - 1][column:]
    forward = re.compile(rf'(: (?:\w+\[)?")({"|".join(PRIVATE)})\b(?=[^"]*"(?: =|\]|$))', re.M)
    return forward.sub(r"\1\2Renamed", b"".join(lines).decode()).encode()


def _timeless(path):
    content, numbers = unpack(path)
    for record, key in places(content):
        record[key] = 0 if key in ("rows_per_call", "seconds", "seal") else record[key]
    return content, numbers


@pytest.mark.slow
def test_every_private_class_can_be_renamed(ours, tmp_path):
    for path, source in SOURCES.items():
        copy = tmp_path / path.relative_to(ROOT.parent)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(renamed := _renamed(source))
        assert not PRIVATE & {*re.findall(r"(?m)^class (\w+)", renamed.decode())}
    command = [sys.executable, "-c", _ELSEWHERE, RELEASED, ours, tmp_path.resolve()]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    for name in stored_runs.RUNS:
        assert _timeless(tmp_path / f"{name}.zip") == _timeless(ours / f"{name}.zip")
