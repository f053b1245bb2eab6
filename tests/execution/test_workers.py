"""Threads, processes and clusters give the bits of a serial run."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from long_runs import Counted, bits, call_option, integrand, run, wide
from qmcpy.util import ParameterError
from threadpoolctl import threadpool_info, threadpool_limits

import qmcpy_ais as qa
from qmcpy_ais.engine import loop
from qmcpy_ais.engine.state import State
from qmcpy_ais.execution import parallel, remote
from qmcpy_ais.execution.blas import one_blas_thread
from qmcpy_ais.execution.cost import CALL_SECONDS, CostModel
from qmcpy_ais.execution.parallel import Parallel
from qmcpy_ais.execution.worker import run_serially
from qmcpy_ais.model.calls import ALIGNED, FEWEST
from qmcpy_ais.problems import EXAMPLES


def _gaussian(d):
    return qp.Gaussian(qp.DigitalNetB2(d, seed=7))


CASES = {
    "many chunks": lambda: (EXAMPLES["barrier"].integrand(seed=7), {"n_limit": 2**15}),
    "closure": lambda k=3.0: (integrand(lambda x: call_option(x, k), sampler=qp.Lattice), {}),
    "rare event": lambda: (qa.RareEvent(_gaussian(3), lambda x: 8 - x.sum(1)), {}),
    "ratio": lambda: (qa.SelfNormalized(_gaussian(2), lambda x: x, lambda x: x[:, 0] * 2), {}),
    "outputs in F order": lambda: (integrand(lambda x: np.exp(x).T, dimension_indv=(4,)), {}),
    "iid": lambda: (integrand(sampler=qp.IIDStdUniform), {"family": "shift"}),
}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
        silence_logs=50,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=pytest.mark.slow) if c == "many chunks" else c for c in CASES]
)
def test_threads_and_processes_give_the_same_bits(case, processes):
    f, options = CASES[case]()
    serial = bits(run(f, **options))
    assert bits(run(f, workers=3, **options)) == serial
    assert bits(run(f, executor=processes, **options)) == serial


def test_quick_batches_stay_on_the_calling_thread_and_long_ones_leave_it(monkeypatch):
    def threads_used(quick_seconds):
        seen = set()
        monkeypatch.setattr(parallel, "_QUICK_SECONDS", quick_seconds)
        g = lambda x: seen.add(threading.get_ident()) or x[:, 0] ** 2  # noqa: E731
        run(wide(g), workers=2, n_init=2**10, n_limit=2**10)
        return seen - {threading.get_ident()}

    assert not threads_used(np.inf)
    assert threads_used(0.0)


def test_merging_on_the_way_changes_no_bit():
    criterion = qa.CubQMCAdaptiveIS(wide(lambda x: x[:, 0] ** 2), 0, 0, n_init=2**12, n_limit=2**12)
    *_, plain = loop.run(criterion._job(), State(), run_serially)
    assert criterion.integrate()[0] == plain.verdict.solution


@pytest.mark.parametrize("case", ["many chunks", "closure"])
@pytest.mark.slow
def test_dask_gives_the_same_bits(case, client):
    f, options = CASES[case]()
    assert bits(run(f, executor=client.get_executor(), **options)) == bits(run(f, **options))


@pytest.mark.slow
def test_a_dask_worker_may_die_in_mid_run(client, tmp_path):
    table, calls = np.zeros(2**14), tmp_path / "calls"

    def g(x):
        with calls.open("a") as file:
            file.write(".")
            fatal = file.tell() == 6
        if fatal:
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return call_option(x) + table[0]

    data = run(g, executor=client.get_executor())
    assert (tmp_path / "killed").exists()
    assert bits(data) == bits(run())


def test_a_client_is_not_an_executor(client):
    with pytest.raises(ParameterError, match=r"client\.get_executor"):
        run(executor=client)


class _Inline(Executor):
    """Runs each call at once, perhaps as a new worker would, and notes what it was sent."""

    def __init__(self, forgetful=False):
        self.sent, self._forgetful = [], forgetful

    def submit(self, function, packed):
        self.sent.append(len(packed))
        if self._forgetful:
            remote._caches.clear()
        future = Future()
        future.set_result(function(packed))
        return future


@pytest.mark.parametrize("forgetful", [False, True])
def test_a_large_closure_travels_only_to_workers_that_lack_it(forgetful):
    table, executor = np.zeros(2**17), _Inline(forgetful)
    data = run(lambda x: call_option(x) + table[0], executor=executor, workers=2)
    assert bits(data) == bits(run())
    heavy = sum(size > table.nbytes for size in executor.sent)
    # At most two calls for each worker are in flight before the first miss is answered.
    assert heavy > 5 if forgetful else 1 <= heavy <= 4


def test_a_small_block_of_a_slow_integrand_spreads_over_all_workers():
    lock, busy, most = threading.Lock(), set(), []

    def g(x):
        with lock:
            busy.add(threading.get_ident())
            most.append(len(busy))
        time.sleep(0.004 * len(x))
        busy.discard(threading.get_ident())
        return call_option(x)

    data = run(g, workers=6, n_limit=2**8)
    assert max(most) == 6
    assert bits(data) == bits(run(n_limit=2**8))


def test_a_slow_start_is_not_paid_for_each_slice():
    g = Counted(per_call=0.1)
    run(g, n_limit=2**10)
    # Slices of a quarter of a second, blind to the overhead, would be more than fifty.
    assert g.calls <= 8


def test_a_function_may_reuse_its_buffer_and_overwrite_its_points():
    buffer = np.empty(2**14)

    def g(x):
        buffer[: len(x)] = call_option(x)
        x[:] = np.nan
        return buffer[: len(x)]

    data = run(g)
    assert bits(data) == bits(run())
    assert run(g, resume=data, n_limit=2**15).n_total > data.n_total


class _Awkward(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} {code}")
        self.code = code


@pytest.mark.parametrize("where", ["here", "threads", "processes"])
def test_an_exception_arrives_with_its_own_traceback(where, processes):
    def simulate(x):
        if len(x) > 8:
            raise _Awkward(3, "the mesh broke")
        return x[:, 0]

    options = {"here": {}, "threads": {"workers": 2}, "processes": {"executor": processes}}
    with pytest.raises(_Awkward, match="the mesh broke 3") as caught:
        run(simulate, **options[where])
    assert caught.value.code == 3
    assert "in simulate" in "".join(traceback.format_exception(caught.value))


def test_what_cannot_travel_is_refused_but_runs_on_threads(processes):
    lock = threading.Lock()

    def g(x):
        with lock:
            return call_option(x)

    with pytest.raises(ParameterError, match=r"cannot be sent.*workers="):
        run(g, executor=processes)
    with ThreadPoolExecutor(2) as threads:
        assert bits(run(g, executor=threads)) == bits(run(g, workers=-1)) == bits(run())


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("g", [lambda x: x[0] * x[3], lambda x: x[0] + x[1], lambda x: x.sum(0)])
def test_the_short_first_call_does_not_hide_a_scalar_function(g, workers):
    with pytest.raises(ParameterError, match="not vectorized"):
        run(g, workers=workers)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_has_one_thread_during_a_run_and_its_own_number_after():
    seen = []
    with threadpool_limits(2):
        before = blas_threads()
        run(lambda x: seen.append(blas_threads()) or x[:, 0], n_limit=64, workers=2)
        assert blas_threads() == before
    assert seen and all(each <= {1} for each in seen)


def test_a_run_that_ends_leaves_blas_on_one_thread_for_another_that_goes_on():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2):
        before = blas_threads()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() <= {1}
        assert blas_threads() == before


@pytest.mark.parametrize(
    "option",
    [
        {"workers": 0},
        {"workers": -2},
        {"workers": 1.5},
        {"workers": True},
        {"workers": 10**6},
        {"time_limit": 0},
        {"time_limit": "1h"},
        {"time_limit": float("nan")},
        {"executor": map},
        {"checkpoint": 3},
        {"checkpoint": "."},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_bad_options_are_refused_at_once(option):
    with pytest.raises(ParameterError, match=next(iter(option))):
        qa.CubQMCAdaptiveIS(integrand(), **option)


@pytest.mark.parametrize(
    ("f", "options", "complaint"),
    [
        ({"d": 129}, {"family": "gaussian"}, "at most 128 dimensions"),
        ({"dimension_indv": (2**14 + 1,)}, {}, "limit is 16,384"),
        ({}, {"n_limit": 2**40 + 1}, "n_limit"),
    ],
)
def test_stated_limits_are_refused_before_any_evaluation(f, options, complaint):
    g = Counted()
    with pytest.raises(ParameterError, match=complaint):
        run(integrand(g, **f), **options)
    assert g.calls == 0


def test_time_limit_ends_a_run_whose_workers_never_answer(monkeypatch):
    class Silent(Executor):
        def submit(self, *_):
            return Future()

    monkeypatch.setattr(Parallel, "_patience", 0.01)
    data = run(executor=Silent(), time_limit=0.01)
    assert (data.status, data.n_total) == ("time_limit", 0)


def test_data_pickles_without_its_executor(processes):
    data = run(executor=processes, n_limit=2**11)
    assert bits(pickle.loads(pickle.dumps(data))) == bits(data)


@given(st.floats(1e-7, 10), st.floats(0, 5), st.floats(0, 30), st.integers(2, 2**12))
def test_slices_cover_a_chunk_and_waste_little(per_row, per_call, warm_up, n):
    cost, start, sizes = CostModel(), 0, []
    while start < n:
        sizes.append(cost.cut(start, n, cost.rows, opening=True) - start)
        cost.observe(sizes[-1], per_call + per_row * sizes[-1] + warm_up * (start == 0))
        start += sizes[-1]
    assert start == n and min(sizes) >= FEWEST
    assert len(sizes) * per_call <= 0.3 * n * per_row + 8 * per_call
    longest = max(CALL_SECONDS, 10 * (per_call + ALIGNED * per_row * (warm_up > 0)))
    assert max(sizes) * per_row <= longest + 2 * ALIGNED * per_row
    if per_row + per_call < 0.005:
        assert not any(np.cumsum(sizes)[1:-1] % ALIGNED)
