"""Dask's executor differs from the standard ones: it merges calls, and none counts as running."""

import gc
import time
import warnings

import distributed
import numpy as np
import pytest
import qmcpy as qp
from long_runs import run
from ordinary import iid, solve
from scipy import stats

pytestmark = pytest.mark.slow


@pytest.fixture
def executor(tmp_path):
    """One worker with eight threads, in this process and on the loopback address."""
    with warnings.catch_warnings(action="ignore"):
        cluster = distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=8,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
            silence_logs=50,
        )
        with cluster, distributed.Client(cluster, set_as_default=False) as client:
            yield client.get_executor()


def logged(model, log):
    def g(x):
        with log.open("a") as file:
            print(len(x), file=file)
        return model(x)

    return g


def rows_in(log):
    return sum(map(int, log.read_text().split()))


def test_every_call_of_a_noisy_model_is_made(executor, tmp_path):
    """Slices of discrete inputs are often equal."""

    def noisy(x):
        time.sleep(0.011 * len(x))
        return x[:, 0] + np.random.default_rng().standard_normal(len(x))

    inputs, log = qp.SciPyWrapper(iid(1), [stats.bernoulli(0.05)]), tmp_path / "rows"
    data = solve(qp.CustomFun(inputs, logged(noisy, log)), abs_tol=0.1, executor=executor)
    assert rows_in(log) == data.n_total


def test_a_time_limit_keeps_the_calls_under_way(executor, tmp_path):
    def slow(x):
        time.sleep(3)
        return np.exp(x[:, 0])

    data = run(logged(slow, log := tmp_path / "rows"), time_limit=0.2, executor=executor)
    assert data.status == "time_limit" and data.n_total == rows_in(log) > 0


def test_the_workers_let_go_of_the_models_of_finished_runs(executor):
    class BulkyModel:
        def __call__(self, x):
            return np.exp(x[:, 0])

    for _ in range(4):
        run(BulkyModel(), executor=executor)
    gc.collect()
    assert sum(type(each).__name__ == "BulkyModel" for each in gc.get_objects()) <= 1
