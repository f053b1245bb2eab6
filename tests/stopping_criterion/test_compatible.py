"""A QMCPy script runs with only the name of the criterion changed, in any surroundings."""

import inspect
import os
import subprocess
import sys
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    assert_near,
    usually,
)

import qmcpy_ais as qa
from workouts import swapped

KEISTER = qp.Keister.get_exact_value(2)
STOCK = {
    qp.CubQMCNetG: qp.DigitalNetB2(2, seed=7),
    qp.CubQMCBayesLatticeG: qp.Lattice(2, seed=7),
    qp.CubQMCRepStudentT: qp.DigitalNetB2(2, seed=7, replications=8),
    qp.CubMCCLT: qp.IIDStdUniform(2, seed=7),
    qp.CubMCCLTVec: qp.IIDStdUniform(2, seed=7),
}


def keister():
    return qp.Keister(qp.DigitalNetB2(2, seed=7))


@pytest.mark.parametrize("stock", STOCK)
def test_all_the_defaults_of_a_criterion_are_accepted_and_its_attributes_given(stock):
    parameters = list(inspect.signature(stock).parameters.values())[1:]
    by_position = [each.default for each in parameters[:4]]
    by_name = {each.name: each.default for each in parameters[4:]}
    integrand = qp.Keister(STOCK[stock])
    solution, data = swapped.OURS[stock.__name__](integrand, *by_position, **by_name).integrate()
    assert_near(solution, KEISTER, abs_tol=0.01)
    theirs = stock(integrand).integrate()[1]
    lacking = {name for name in vars(theirs) if name[0] != "_" and not hasattr(data, name)}
    assert lacking <= {"xfull", "yfull", "beta", "sighat0", "solution0"}


def test_what_cannot_be_had_says_why():
    with pytest.raises(AttributeError, match="weighted_samples"):
        _ = criterion(keister()).integrate()[1].xfull


@usually
def test_each_output_has_its_estimate_bounds_and_flag(seed):
    powers = qp.CustomFun(qp.Uniform(qp.DigitalNetB2(1, seed=seed)), lambda x: x.T ** [[1], [2]], 2)
    data = criterion(powers, rel_tol=1e-3).integrate()[1]
    assert_near(data.solution_indv, [1 / 2, 1 / 3], rel_tol=1e-3)
    assert np.array_equal(data.indv_bound_low, data.comb_bound_low)
    assert np.array_equal(data.indv_bound_high, data.bound_high)
    assert data.flags_indv.all() and not data.compute_flags.any()
    assert data.muhats.mean(1) == pytest.approx(data.muhat)
    assert data.muhats.std(1, ddof=1) == pytest.approx(data.sigmahat, rel=0.2)


@pytest.mark.parametrize("stored", [False, True])
def test_a_resumed_run_says_where_it_began_and_logs_it(stored, tmp_path):
    path = tmp_path / "run.zip"
    first = criterion(keister(), rel_tol=1e-2, checkpoint=path).integrate()[1]
    run = criterion(keister(), rel_tol=1e-5)
    solution, second = run.integrate(path if stored else first)
    assert (first.resumed, first.n_resume_from) == (False, 0)
    assert (second.resumed, second.n_resume_from) == (True, first.n_total)
    assert 0 < second.time_integrate_previous <= first.time_integrate
    log = run.get_iteration_log(formatted=False)
    assert list(log.n_total[log.stage == "RESUME"]) == [first.n_total]
    assert list(log.solution[log.stage == "ITER"]) == list(second.history.solution)
    last = log.iloc[-1]
    assert (last.solution, last.n_total) == (solution, second.n_total)
    assert last.comb_bound_diff == second.comb_bound_diff
    assert len(run.get_iteration_log()) == len(second.history_df) == len(log)


def test_the_log_is_printed_only_when_asked_for(capsys):
    run = criterion(keister())
    run.integrate()
    assert not capsys.readouterr().out
    run.trace_iterations = True
    run.integrate()
    assert "ITER" in capsys.readouterr().out


@pytest.mark.parametrize("call", [1, 2, 5])
def test_a_cancelled_call_ends_the_run_with_its_work_kept(call, tmp_path):
    class Cancelling(ThreadPoolExecutor):
        calls = 0

        def submit(self, *args):
            self.calls += 1
            if self.calls != call:
                return super().submit(*args)
            (future := Future()).cancel()
            return future

    path = tmp_path / "run.zip"
    with Cancelling(2) as pool, pytest.raises(CancelledError, match="executor cancelled"):
        criterion(keister(), abs_tol=1e-5, executor=pool, checkpoint=path).integrate()
    resumed = criterion(keister(), abs_tol=1e-5).integrate(path)[0]
    assert resumed == criterion(keister(), abs_tol=1e-5).integrate()[0]


@pytest.mark.slow
def test_without_the_compiler_the_variable_is_named():
    code = "import qmcpy as qp, qmcpy_ais as qa; print(qa.__version__);"
    code += "qa.CubQMCAdaptiveIS(qp.Keister(qp.DigitalNetB2(2))).integrate()"
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=variables, capture_output=True, text=True
    )
    assert done.stdout.strip() == qa.__version__ and "NUMBA_DISABLE_JIT is set" in done.stderr
