"""The files of release 0.2.0 open whole, and the runs in them go on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from contents import places, unpack
from format_2 import revised
from format_2.runs import RUNS
from ordinary import assert_right
from qmcpy.util import ParameterError

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint

CHECKPOINTS, PROPOSALS = (
    Path(__file__).parents[1] / "format_2" / folder for folder in ("checkpoints", "proposals")
)
PHASES, KINDS = (json.loads((each / "facts.json").read_text()) for each in (CHECKPOINTS, PROPOSALS))


@pytest.mark.parametrize("kind", KINDS)
def test_a_proposal_draws_the_same_points(kind):
    then = KINDS[kind]
    z, log_weight = qa.load_proposal(PROPOSALS / f"{kind}.zip").sample(np.array(then["u"]))
    np.testing.assert_allclose(z, then["z"], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(log_weight, then["log_weight"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("phase", PHASES)
def test_a_checkpoint_opens_whole(phase):
    then, snapshot = PHASES[phase], checkpoint.load(CHECKPOINTS / f"{phase}.zip")[1]
    assert snapshot.n_total == then["n_total"]
    np.testing.assert_equal([row["solution"] for row in snapshot.history], then["history"])
    if "log_weight" in then:
        log_weight = snapshot.state.memory.estimator.proposal.log_weight(np.array(then["z"]))
        np.testing.assert_allclose(log_weight, then["log_weight"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("phase", PHASES)
def test_a_run_goes_on_to_its_tolerance_in_its_own_file(phase, tmp_path):
    then, sizes = PHASES[phase], []
    run, path = RUNS[then["run"]], shutil.copy(CHECKPOINTS / f"{phase}.zip", tmp_path)
    criterion = run.criterion(lambda x: sizes.append(len(x)), checkpoint=path)
    solution, data = criterion.integrate(resume=path)
    tolerance = run.options.get("abs_tol", 0) + run.options.get("rel_tol", 0) * run.value
    assert data.status == "converged" and abs(solution - run.value) <= tolerance
    assert data.comb_bound_diff <= 2 * tolerance / (1 - run.options.get("rel_tol", 0))
    assert data.n_total == then["n_total"] + sum(sizes) - data.n_compared
    np.testing.assert_equal(list(data.history.solution)[: len(then["history"])], then["history"])


@pytest.mark.parametrize("name", ["finished_output", "interlaced", "own_matrices", "faure"])
def test_a_stage_that_cannot_be_extended_stands_until_more_is_asked(name):
    (make, value, rel_tol), path = revised.RUNS[name], revised.FOLDER / f"{name}.zip"
    before = checkpoint.load(path)[1]
    same = assert_right(make(), value, path, rel_tol=30 * rel_tol)
    assert same.n_total == before.n_total
    finer = assert_right(make(), value, path, rel_tol=rel_tol, n_limit=2**21)
    assert 0 < finer.n <= finer.n_total - before.n_total


def test_a_run_on_a_measure_that_was_mapped_wrongly_opens_but_does_not_go_on():
    path = revised.FOLDER / "mixed_units.zip"
    assert abs(checkpoint.load(path)[1].history[-1]["solution"] - 1) > 0.1
    with pytest.raises(ParameterError, match="mapped it wrongly"):
        qa.CubQMCAdaptiveIS(revised.RUNS["mixed_units"][0]()).integrate(resume=path)


def _filled(folder):
    trees = (unpack(path)[0] for path in folder.glob("*.zip"))
    return {key for tree in trees for holder, key in places(tree) if holder[key]}


def test_the_files_hold_every_kind_of_proposal():
    maps = "chain mixture normal turn shear spline affine half-spaces transport histogram"
    densities = "marginal periodic power sine korobov logistic t gamma"
    assert {*maps.split(), *densities.split()} <= _filled(PROPOSALS)


def test_the_files_fill_every_optional_record():
    learned = "auto parametric components design_points rule vector lines splitting"
    kept = "exceedances residuals curve missing journal slices before earlier"
    proposals = "half-spaces histogram transport periodic"
    assert {*learned.split(), *kept.split(), *proposals.split()} <= _filled(CHECKPOINTS)
