"""The files of release 0.1.0 open whole, and the runs in them go on."""

import ast
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from contents import FORMAT_1, RELEASED, unpack
from format_1.write import FAMILIES, criterion
from releases.stored_runs import RUNS, facts
from scipy.stats import norm

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint
from qmcpy_ais.storage import files, format_1

FIRST_FACTS = json.loads((FORMAT_1 / "facts.json").read_text())
FACTS = json.loads((RELEASED / "facts.json").read_text())
every_run = pytest.mark.parametrize("name", RUNS)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_checkpoint_of_format_1_resumes(family):
    path, exact = FORMAT_1 / f"{family}.zip", norm.sf(6 / 3**0.5) * (2 if family == "auto" else 1)
    snapshot = checkpoint.load(path)[1]
    solution, data = criterion(family).integrate(resume=path)
    assert snapshot.n_total == FIRST_FACTS["n_total"][family] <= data.n_total
    assert data.history.solution[0] == snapshot.history[0]["solution"]
    assert data.status == "converged" and abs(solution / exact - 1) < 1e-3


def test_a_proposal_of_format_1_loads():
    log_weight = qa.load_proposal(FORMAT_1 / "proposal.zip").log_weight(np.array(FIRST_FACTS["z"]))
    np.testing.assert_allclose(log_weight, FIRST_FACTS["log_weight"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize("rewritten", [False, True])
@every_run
def test_a_run_comes_back_with_its_count_its_history_and_its_proposal(name, rewritten, tmp_path):
    path, then = RELEASED / f"{name}.zip", FACTS[name]
    settings, snapshot = checkpoint.load(path)
    if rewritten:
        path = tmp_path / "run.zip"
        files.write(path, "checkpoint", checkpoint.as_records(settings, snapshot))
    # The first three calls compare the integrand, unless two do. A fourth would be new work.
    sizes, compared = [], len(snapshot.references.x)
    cut = 3 + (compared > 9) if then["status"] == "interrupted" else 0
    data = RUNS[name].criterion(cut, sizes).integrate(resume=path)[1]
    now = facts(data)
    assert sum(sizes) == data.n_compared == compared
    assert (now["status"], now["n_total"]) == (then["status"], then["n_total"])
    np.testing.assert_equal(now["history"], then["history"])
    np.testing.assert_allclose(now["solution"], then["solution"], rtol=1e-12)
    np.testing.assert_allclose(now["log_weight"], then["log_weight"], rtol=1e-9, atol=1e-12)


@every_run
def test_a_run_goes_on_to_a_tighter_tolerance_in_its_own_file(name, tmp_path):
    path, run, sizes = Path(shutil.copy(RELEASED / f"{name}.zip", tmp_path)), RUNS[name], []
    # The runs on IID points were cut at errors of 10% and more, and converge slowly.
    rel_tol = 5e-2 if "optimizer" in run.options else run.options.get("rel_tol", 2e-2) / 10
    solution, data = run.criterion(0, sizes, rel_tol=rel_tol, checkpoint=path).integrate(
        resume=path
    )
    assert data.status == "converged" and unpack(path)[0]["format"] == files.FORMAT
    assert np.all(abs(solution - run.value) <= rel_tol * abs(run.value))
    assert np.all(data.comb_bound_diff <= 2.05 * rel_tol * abs(run.value))
    assert data.n_total == FACTS[name]["n_total"] + sum(sizes) - data.n_compared
    past = FACTS[name]["history"].get("solution", [])
    np.testing.assert_equal(facts(data)["history"]["solution"][: len(past)], past)


def test_the_migration_needs_no_class_of_the_package():
    source = ast.parse(Path(format_1.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(source) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports and not any("qmcpy_ais" in ast.unparse(node) for node in imports)
