"""Whatever ends a run, its work can be taken up again."""

import itertools
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import qmcpy as qp
from long_runs import Counted, bits, call_option, integrand, run
from ordinary import net, solve
from qmcpy.util import MaxSamplesWarning, ParameterError

import qmcpy_ais as qa

posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and signals")
forking = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


class Outage(Counted):
    """A model that raises from some row on."""

    def __init__(self, after, error):
        super().__init__()
        self.after, self.error = after, error

    def __call__(self, x):
        if self.rows >= self.after:
            raise self.error
        return super().__call__(x)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("error", [OSError, MemoryError, ParameterError, FloatingPointError])
def test_an_exception_in_the_model_hands_back_the_run(error, workers):
    with pytest.raises(error, match="go on with integrate") as caught:
        run(first := Outage(6000, error("the licence has lapsed")), workers=workers)
    cut = caught.value.data
    data = run(rest := Counted(), cut)
    assert cut.status == "error" and cut.n_total == first.rows >= 6000
    assert rest.rows - data.n_compared == data.n_total - cut.n_total and bits(data) == bits(run())


def test_an_outage_that_lasts_hands_the_run_back_again():
    data = None
    for after in (6000, 0, 0):
        with pytest.raises(OSError, match="down") as caught:
            run(Outage(after, OSError("down")), data)
        data = caught.value.data
    assert data.n_total >= 6000 and bits(run(resume=data)) == bits(run())


def test_an_exception_keeps_data_of_its_own():
    error = OSError("the service is down")
    error.data = {"code": 503}
    with pytest.raises(OSError, match=r"resume=error\.run"):
        run(Outage(6000, error))
    assert error.data == {"code": 503} and bits(run(resume=error.run)) == bits(run())


def test_an_exception_pickles_although_its_run_does_not():
    model = Outage(6000, OSError(5, "down"))
    with pytest.raises(OSError, match="down") as caught:
        run(lambda x: model(x))
    assert pickle.loads(pickle.dumps(caught.value)).errno == 5 and caught.value.data.n_total


def test_a_warning_that_is_an_error_hands_back_the_run():
    with pytest.raises(MaxSamplesWarning) as caught:
        qa.CubQMCAdaptiveIS(integrand(), rel_tol=1e-9, n_limit=2**12).integrate()
    assert caught.value.data.status == "n_limit" and caught.value.data.n_total > 2**11


def test_an_exception_in_error_fun_hands_back_the_run():
    with pytest.raises(ZeroDivisionError) as caught:
        run(error_fun=lambda *_: 1 / 0)
    assert run(resume=caught.value.data).n_total > caught.value.data.n_total >= 1024


@pytest.mark.parametrize("resumed", [False, True])
def test_a_second_job_is_kept_from_a_checkpoint_in_use(resumed, tmp_path):
    path, link, refusals = tmp_path / "run.zip", tmp_path / "link.zip", []
    link.symlink_to(path)

    def second_job():
        with pytest.raises(ParameterError, match="still going") as caught:
            run(g := Counted(), link if resumed else None, checkpoint=link)
        refusals.append((caught, g.calls))

    def first_model(x):
        if not refusals:
            (thread := threading.Thread(target=second_job)).start()
            thread.join()
        return call_option(x)

    first = run(first_model, checkpoint=path)
    assert refusals[0][1] == 0 and bits(run(resume=path, checkpoint=path)) == bits(first)


def _killed_beside_its_pool(path, pids):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        driver = os.getpid()

        def model(x):
            pids.write_text(str(os.getpid()))
            os.kill(driver, signal.SIGKILL)
            time.sleep(60)

        run(model, checkpoint=path, executor=pool)


@posix
@forking
def test_a_killed_job_frees_its_checkpoint_although_its_workers_live_on(tmp_path):
    path, pids = tmp_path / "run.zip", tmp_path / "pid"
    if not (driver := os.fork()):
        try:
            _killed_beside_its_pool(path, pids)
        finally:
            os._exit(1)
    assert os.waitpid(driver, 0)[1] == signal.SIGKILL
    try:
        assert bits(run(resume=path, checkpoint=path)) == bits(run())
    finally:
        os.kill(int(pids.read_text()), signal.SIGKILL)


def test_the_recipe_for_batch_jobs_takes_an_empty_file(tmp_path):
    (path := tmp_path / "run.zip").touch()
    with pytest.raises(ParameterError, match="truncated"):
        run(resume=path)
    assert bits(run(resume=path, checkpoint=path)) == bits(run())


@posix
@forking
def test_ctrl_c_keeps_the_calls_under_way_in_a_process_pool(tmp_path):
    """A terminal sends SIGINT to the workers as well as to the driver."""
    driver, log = os.getpid(), tmp_path / "rows"

    def g(x):
        with log.open("a") as file:
            print(len(x), file=file)
        if len(log.read_text().split()) == 2:
            time.sleep(0.2)
            os.kill(driver, signal.SIGINT)
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)
        return call_option(x)

    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        data = run(g, executor=pool)
    assert data.status == "interrupted" and data.n_total == sum(map(int, log.read_text().split()))


@posix
@forking
def test_the_idle_workers_of_a_process_pool_outlive_ctrl_c():
    looks = itertools.count()
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:

        def allowed(solution, abs_tol, rel_tol):  # the driver calls it between blocks
            if not next(looks):
                time.sleep(0.3)
                for pid in list(pool._processes):
                    os.kill(pid, signal.SIGINT)
                time.sleep(0.2)
                raise KeyboardInterrupt
            return abs_tol + 0 * solution

        options = {"abs_tol": 1e-3, "error_fun": allowed, "executor": pool}
        cut = solve(qp.Keister(net(2)), **options)
        assert cut.status == "interrupted"
        assert solve(qp.Keister(net(2)), cut, **options).status == "converged"


@posix
def test_a_solver_that_ctrl_c_has_killed_is_not_counted_as_failure():
    calls, driver = itertools.count(), threading.main_thread().ident

    def margin(x):
        time.sleep(0.005)
        if threading.get_ident() != driver and next(calls) == 20:
            signal.pthread_kill(driver, signal.SIGINT)
            time.sleep(0.2)
            raise ChildProcessError("the solver was killed")
        return 3 - x[0]

    def event(model):
        return qa.RareEvent(qp.Gaussian(net(2)), model, vectorized=False, on_error="failure")

    cut = run(event(margin), workers=2)
    assert cut.status == "interrupted"
    assert run(event(lambda x: 3 - x[0]), cut).n_errors == 0


def test_jobs_that_save_one_proposal_at_once_leave_a_whole_file(tmp_path):
    path = tmp_path / "shared.zip"

    def save_and_load(shift):
        qa.save_proposal(qa.proposals.Normal(5000, loc=shift), path)
        return qa.load_proposal(path).d

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(save_and_load, range(1, 41))) == {5000}
    assert list(tmp_path.iterdir()) == [path]
