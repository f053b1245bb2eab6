"""Stopping a run in any way, and taking it up again."""

import copy
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from itertools import accumulate, count
from pathlib import Path

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given, settings
from hypothesis import strategies as st
from long_runs import Counted, bits, call_option, integrand, run, wide
from qmcpy.util import CubatureWarning, MaxSamplesWarning, ParameterError, ParameterWarning

import qmcpy_ais as qa
from qmcpy_ais.engine import checkpoint
from qmcpy_ais.engine.options import Options
from qmcpy_ais.engine.session import drive
from qmcpy_ais.estimands.mean import Mean
from qmcpy_ais.estimators.points import Points
from qmcpy_ais.planner.memory import Memory
from qmcpy_ais.planner.policy import Planner
from qmcpy_ais.planner.tables import Table
from qmcpy_ais.proposals import Chain, Normal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zip"


def compared(data):
    return data.n_compared


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (qp.DigitalNetB2, {}),
        (qp.Lattice, {"workers": 2}),
        (qp.Halton, {"family": "gaussian", "n_limit": 2**13}),
        (qp.IIDStdUniform, {"family": "shift", "optimizer": "robust"}),
        (qp.IIDStdUniform, {"family": "exponential", "optimizer": "sgd"}),
    ],
)
def test_a_run_that_is_interrupted_again_and_again_repeats_nothing(sampler, options, path):
    whole = run(integrand(sampler=sampler), **options)
    rows, stops, data = 0, 0, None
    while data is None or data.status == "interrupted":
        # Checking the integrand takes three calls.
        g = Counted(fail_at=5 if stops else 2)
        data = run(integrand(g, sampler=sampler), data and path, checkpoint=path, **options)
        rows, stops = rows + g.rows, stops + 1
        assert rows == data.n_total + compared(data)
    assert stops > 3
    assert bits(data) == bits(whole)


@settings(max_examples=10)
@given(st.integers(1, 40), st.sampled_from([1, 2]), st.sampled_from([1, 2]))
def test_a_rare_event_resumes_from_data_at_any_call(call, before, after):
    def event(state):
        return qa.RareEvent(qp.Gaussian(qp.DigitalNetB2(4, seed=7)), state)

    def margin(x):
        return 10 - x.sum(1)

    cut = run(event(Counted(margin, fail_at=call)), workers=before)
    assert bits(run(event(margin), cut, workers=after)) == bits(run(event(margin)))


def _square(x):
    return x[:, 0] ** 2


def test_a_long_block_is_resumed_in_its_middle(path):
    options = {"n_init": 2**12, "n_limit": 2**12}
    cut = run(wide(Counted(_square, fail_at=50)), checkpoint=path, **options)
    (entry,) = checkpoint.load(path)[1].journal
    assert entry.spent == cut.n_total > 2**11 and len(entry.results) < entry.merged
    assert bits(run(wide(_square), path, **options)) == bits(run(wide(_square), **options))


def test_chunks_that_finished_out_of_turn_are_kept(path):
    options, calls, overtaken = {"n_init": 2**12, "n_limit": 2**12}, count(1), threading.Event()

    def g(x):
        if (call := next(calls)) == 20:
            overtaken.wait(10)
            raise OSError("licence lost")
        if call == 40:
            overtaken.set()
        return _square(x)

    with pytest.raises(OSError, match="licence lost"):
        run(wide(g), checkpoint=path, workers=2, **options)
    (entry,) = checkpoint.load(path)[1].journal
    data = run(wide(rest := Counted(_square)), path, **options)
    assert entry.ahead and rest.rows - data.n_compared == 2**12 - entry.spent
    assert bits(data) == bits(run(wide(_square), **options))


_KILLER = """
import json, os, random, signal, sys, time
from long_runs import Counted, bits, run
from qmcpy_ais.storage import checkpoints

checkpoints._INTERVAL_SECONDS = 0.0
whole, dice = bits(run(checkpoint=sys.argv[1] + "/warm")), random.Random(7)
for trial, workers in enumerate([1, 2, 1]):
    path, kills, status = f"{sys.argv[1]}/{trial}", 0, 1
    while status:
        if not (child := os.fork()):
            resume = path if os.path.exists(path) else None
            data = run(Counted(per_row=2e-5), resume, checkpoint=path, workers=workers)
            print(json.dumps([bits(data) == whole, kills]), flush=True)
            os._exit(0)
        time.sleep(dice.uniform(0.02, 0.1) * 1.25**kills)
        os.kill(child, signal.SIGKILL)
        status, kills = os.waitpid(child, 0)[1], kills + 1
        assert status in (0, signal.SIGKILL)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.slow
def test_a_process_killed_at_random_moments_resumes_to_the_same_bits(tmp_path):
    command = [sys.executable, "-c", _KILLER, str(tmp_path)]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(reports) >= 3 and all(same and kills for same, kills in reports)


@pytest.mark.parametrize("workers", [1, 3])
def test_time_limit_stops_inside_a_chunk_and_loses_nothing(workers):
    g = Counted(per_row=0.02)
    criterion = qa.CubQMCAdaptiveIS(integrand(g), rel_tol=1e-2, time_limit=0.2, workers=workers)
    with pytest.warns(MaxSamplesWarning, match="time_limit"):
        solution, cut = criterion.integrate()
    assert cut.status == "time_limit" and np.isnan(solution) and "time_limit" in cut.summary()
    assert 0 < cut.n_total == g.rows < 200
    options = {"rel_tol": 1e-2, "n_limit": 2**20}
    assert bits(run(resume=cut, **options)) == bits(run(**options))


def _is_last_finished_block(data):
    block = run().history.iloc[len(data.history) - 1]
    # The bounds allow for what any pilots have found since.
    return data.solution == block.solution and data.comb_bound_diff < 4 * block.error


def test_the_shortest_time_limit_gives_an_estimate_and_progress():
    data = run(time_limit=1e-9)
    assert data.status == "time_limit"
    assert _is_last_finished_block(data)
    while data.status == "time_limit":
        before, data = data.n_total, run(resume=data, time_limit=1e-9)
        assert data.n_total > before
    assert bits(data) == bits(run())


def test_ctrl_c_warns_and_returns_the_estimate_so_far():
    criterion = qa.CubQMCAdaptiveIS(integrand(Counted(fail_at=9)), 0, 0, n_limit=2**14)
    with pytest.warns(CubatureWarning, match="Interrupted"):
        _, data = criterion.integrate()
    assert data.status == "interrupted"
    assert _is_last_finished_block(data)


def test_a_tighter_tolerance_repeats_no_block(path):
    options = {"n_limit": 2**22, "checkpoint": path}
    first, g = run(rel_tol=1e-2, **options), Counted()
    second = run(g, path, rel_tol=1e-5, **options)
    assert second.status == "converged" and second.comb_bound_diff < 2.1e-5 * second.solution
    assert compared(second) == min(first.n_total // 8, 1024)
    assert g.rows - compared(second) == second.n_total - first.n_total > 0
    assert list(second.history.solution[: len(first.history)]) == list(first.history.solution)
    assert bits(run(resume=path, rel_tol=1e-5, **options)) == bits(second)


@pytest.mark.parametrize("workers", [1, 2])
def test_the_checkpoint_survives_an_exception(workers, path):
    g = Counted(fail_at=7, error=OSError("licence lost"))
    with pytest.raises(OSError, match="licence lost"):
        run(g, checkpoint=path, workers=workers)
    # The call that raised was made again in parts, which showed that no point was to blame.
    assert checkpoint.load(path)[1].n_total == sum(g.sizes[:6]) > 0
    assert bits(run(resume=path)) == bits(run())


def test_a_nan_that_is_mended_does_not_come_back(path):
    with pytest.raises(ParameterError, match="nan"):
        run(lambda x: np.where(x[:, 0] > 2, np.nan, call_option(x)), checkpoint=path)
    assert bits(run(resume=path)) == bits(run())


class _Piloting(Planner):
    """A strategy that spends all it may on three pilots, in an order that depends on `_twist`."""

    _twist = 0.0

    def __init__(self):
        super().__init__(Mean(), Table.of(Mean(), "auto"))

    def start(self, pilots):
        pilots.sample(Chain(pilots.d), 100)
        pilots.sample(Normal(pilots.d, loc=self._twist), min(400, pilots.remaining))
        if pilots.remaining:
            pilots.probe(np.zeros((min(500, pilots.remaining), pilots.d)))
        return Memory(Points(Chain(4)))

    def review(self, memory, review, pilots):
        return memory


def _job(g, strategy, n_limit):
    job = qa.CubQMCAdaptiveIS(integrand(g), 0, 0, n_limit=n_limit)._job()
    return replace(job, strategy=strategy)


@pytest.mark.parametrize("n_limit", [1000, 5000])
def test_pilots_that_a_later_release_does_not_ask_for_are_still_counted(n_limit, path):
    before, after, later = Counted(fail_at=5), Counted(), _Piloting()
    cut = drive(_job(before, _Piloting(), n_limit), Options(checkpoint=path))
    assert (cut.status, cut.n_total, cut.step.verdict) == ("interrupted", 500, None)
    object.__setattr__(later, "_twist", 1.0)
    done = drive(_job(after, later, n_limit), Options(), path)
    assert before.rows + after.rows - done.snapshot.n_compared == done.n_total <= n_limit
    # The first pilot is replayed, and the second is paid for again.
    checks = list(accumulate(after.sizes)).index(done.snapshot.n_compared) + 1
    assert after.sizes[checks:][:2] == [400, min(n_limit - 900, 500)]


def test_the_points_of_large_pilots_are_made_again_rather_than_kept(path):
    seen = []

    class Hungry(_Piloting):
        def start(self, pilots):
            sample = pilots.sample(Normal(4, loc=1), 2**19)
            probed = pilots.probe(sample.z[::-1])
            pilots.probe(np.ones((9, 4)))
            seen.append((sample.z[::999].copy(), probed.values @ probed.z))
            return Memory(Points(Chain(4)))

    drive(_job(call_option, Hungry(), 2**20 + 9), Options())
    before, after = Counted(), Counted()
    before.g = lambda x: call_option(x) if len(x) != 9 else signal.default_int_handler(2, None)
    drive(_job(before, Hungry(), 2**20 + 9), Options(checkpoint=path))
    samples = [each.sample for entry in checkpoint.load(path)[1].journal for each in entry.results]
    assert sum(map(len, samples)) == 2**20 and not any(each.z.size for each in samples)
    done = drive(_job(after, Hungry(), 2**20 + 9), Options(), path)
    assert after.rows == done.snapshot.n_compared + 9
    assert len(seen) == 2 and all(map(np.array_equal, *seen))


def test_a_state_that_cannot_be_stored_is_refused_and_the_work_is_kept(path):
    class Careless(qa.optimizers.Optimizer):
        def update(self, theta, state, loss):
            return theta + loss.redraw(None, 500).newton(theta), {"rule": lambda x: x}

        self_tuned = False

    with pytest.raises(ParameterError, match=r"state\['rule'\] holds a function.*resume=data"):
        run(g := Counted(), family="shift", optimizer=Careless(), checkpoint=path)
    assert checkpoint.load(path)[1].n_total == g.rows == 1024 + 500


OTHER_RUNS = {
    "another integrand": lambda: (integrand(lambda x: call_option(x, 2.000001)), {}),
    r"seed was \d+ and is now \d+": lambda: (integrand(seed=8), {}),
    "dimension was 4 and is now 5": lambda: (integrand(d=5), {}),
    "sampler differs": lambda: (integrand(sampler=qp.Lattice), {}),
    "true measure differs": lambda: (
        qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(4, seed=7), mean=[0, 0, 1e-6, 0]), call_option),
        {},
    ),
    "replications was None and is now 8": lambda: (
        qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(4, seed=7, replications=8)), call_option),
        {},
    ),
    "shape of the outputs": lambda: (integrand(lambda x: x.T, dimension_indv=(4,)), {}),
    "n_init was 1024 and is now 512": lambda: (integrand(), {"n_init": 512}),
    "family was auto and is now axis": lambda: (integrand(), {"family": "axis"}),
    "proposal was None": lambda: (integrand(), {"proposal": Normal(4, loc=1)}),
    "more than n_limit=1,024": lambda: (integrand(), {"n_limit": 2**10}),
}


@pytest.mark.parametrize("difference", OTHER_RUNS)
def test_another_run_is_refused_by_name(difference, path):
    data = run(checkpoint=path, n_limit=2**12)
    stored, (f, options) = path.read_bytes(), OTHER_RUNS[difference]()
    for resume in (path, data):
        with pytest.raises(ParameterError, match=difference):
            run(f, resume, checkpoint=path, **options)
    assert path.read_bytes() == stored


@pytest.mark.parametrize("moved", [4.4, 4.6])
def test_an_indicator_of_another_rare_event_is_refused(moved):
    threshold = [4.5]
    f = integrand(lambda x: x.sum(1) / 2 > threshold[0])
    data = run(f, n_limit=2**16)
    threshold[0] = moved
    with pytest.raises(ParameterError, match="another integrand"):
        run(f, data, n_limit=2**17)


def test_a_noisy_integrand_is_trusted_with_a_warning():
    noise = np.random.default_rng(0)
    f = integrand(lambda x: x[:, 0] + noise.normal(size=len(x)))
    data = run(f, n_limit=2**11)
    with pytest.warns(ParameterWarning, match="different values at the same point"):
        assert run(f, data).n_total > data.n_total


def test_a_fresh_run_overwrites_nothing(path, tmp_path):
    early = run(n_limit=2**11)
    run(resume=early, checkpoint=path)
    stored, notes, g = path.read_bytes(), tmp_path / "notes.txt", Counted()
    notes.write_text("mine")
    other = run(lambda x: call_option(x, 9), n_limit=2**15)
    with pytest.raises(ParameterError, match=r"would be lost.*resume=path"):
        run(g, checkpoint=path)
    with pytest.raises(ParameterError, match="would be lost"):
        run(resume=early, checkpoint=path)
    with pytest.raises(ParameterError, match="another run: seed"):
        run(integrand(g, seed=8), checkpoint=path)
    with pytest.raises(ParameterError, match="another run: its values"):
        run(lambda x: call_option(x, 9), other, checkpoint=path, n_limit=2**15)
    with pytest.raises(ParameterError, match="left as it is"):
        run(g, checkpoint=notes)
    with pytest.raises(ParameterError, match="cannot be written"):
        run(g, checkpoint=tmp_path / "no" / "folder.zip")
    assert (path.read_bytes(), notes.read_text(), g.calls) == (stored, "mine", 0)


def test_a_run_that_failed_at_once_can_be_started_again(path):
    path.touch()
    with pytest.raises(ZeroDivisionError):
        run(lambda x: 1 / 0, checkpoint=path)
    assert bits(run(checkpoint=path)) == bits(run())


def test_a_full_disk_costs_neither_the_run_nor_the_old_file(path, monkeypatch):
    def refuse(_):
        raise OSError(28, "No space left on device")

    def g(x):
        monkeypatch.setattr(os, "fsync", refuse)
        return call_option(x)

    with pytest.warns(CubatureWarning, match="No space left") as caught:
        data = run(g, checkpoint=path)
    assert len(caught) == 1 and not list(path.parent.glob("*.part"))
    assert bits(data) == bits(run(resume=path))


@pytest.mark.parametrize("resume", [3, {}, "no such file"])
def test_what_is_no_run_cannot_be_resumed(resume):
    with pytest.raises(ParameterError, match="Give the"):
        run(resume=resume)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda data: pickle.loads(pickle.dumps(data))])
def test_data_can_be_copied_and_resumed_twice(clone):
    cut = run(Counted(fail_at=3), workers=2)
    assert bits(run(resume=clone(cut))) == bits(run(resume=cut)) == bits(run())
