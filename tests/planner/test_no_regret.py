"""Learning must never cost much more than not learning, and no output may hold up the others."""

import inside
import numpy as np
import pytest
import qmcpy as qp
from judging import assert_converged, converge, covers, require, usually
from long_runs import bits
from scipy.special import ndtr

import qmcpy_ais as qa
from qmcpy_ais.proposals import Normal

# It is far too wide, so its error is many times that of the untouched integrand.
POOR = Normal(4, scale=2.0)
WAVE = np.exp(-1 / 2)


def normals(d, seed):
    return qp.Gaussian(qp.DigitalNetB2(d, seed=seed))


def wave(seed):
    return qp.CustomFun(normals(4, seed), lambda z: np.cos(z.sum(-1) / 2))


@usually
def test_a_stage_that_loses_is_dropped_for_the_one_on_file(seed, monkeypatch):
    inside.learn_nothing(monkeypatch)
    untouched = converge(wave(seed), WAVE, rel_tol=3e-4)
    inside.flatter(monkeypatch, POOR)
    data = converge(wave(seed), WAVE, rel_tol=3e-4)
    history = data.history
    assert list(history.stage[:3]) == [0, 1, 0] and history.stage.iloc[-1] == 0
    assert data.n_total < untouched.n_total + 2**14
    assert data.n == history.n.iloc[-1] and history.n.iloc[2] > history.n.iloc[0]
    # The points of the first block still count, so the second did not pay for them again.
    assert np.diff(history.n_total)[1] <= history.n.iloc[2] - history.n.iloc[0]


@pytest.mark.filterwarnings("ignore:Interrupted")
def test_the_stage_on_file_survives_in_a_checkpoint(monkeypatch, tmp_path):
    inside.flatter(monkeypatch, POOR)
    whole = converge(wave(7), WAVE, rel_tol=3e-4)
    in_second_stage = whole.history.n_total.iloc[1] - 8
    seen = []

    def interrupted(z):
        seen.append(len(z))
        if sum(seen) > in_second_stage + 1024:
            raise KeyboardInterrupt
        return np.cos(z.sum(-1) / 2)

    path = tmp_path / "run.zip"
    cut = qp.CustomFun(normals(4, 7), interrupted)
    assert converge_or_stop(cut, checkpoint=path).status == "interrupted"
    assert bits(converge_or_stop(wave(7), resume=path)) == bits(whole)


def converge_or_stop(integrand, resume=None, **options):
    criterion = qa.CubQMCAdaptiveIS(integrand, rel_tol=3e-4, n_limit=2**24, **options)
    return criterion.integrate(resume=resume)[1]


def beside_a_mean(seed, size, beyond):
    def outputs(z):
        return np.stack([np.cos(z[..., 1:].sum(-1) / 2), size * (z[..., 0] > beyond)])

    return qp.CustomFun(normals(5, seed), outputs, dimension_indv=2)


@usually
def test_a_slight_output_with_few_hits_does_not_hold_up_the_others(seed):
    """It would take 170,000 points to have 40 hits, and the tolerance does not ask for that."""
    exact = np.array([WAVE, 0.1 * ndtr(-3.5)])
    data = converge(beside_a_mean(seed, 0.1, 3.5), exact, abs_tol=2e-3)
    assert covers(data, exact) and data.n_total < 2**15


@usually
def test_an_output_that_has_waited_is_searched_for_before_the_run_stops(seed):
    """No point of the stage meets it, and it is far beyond its tolerance."""
    exact = np.array([WAVE, 1e6 * ndtr(-5)])
    data = converge(beside_a_mean(seed, 1e6, 5), exact, abs_tol=[3e-3, 1e-2])
    require(data.solution[1] > 0, data.summary())


@pytest.mark.filterwarnings("ignore::qmcpy.util.CubatureWarning")
@usually
def test_a_budget_that_is_granted_in_steps_ends_as_well_as_one_granted_at_once(seed):
    def spend(limits):
        event = qa.RareEvent(normals(16, seed), lambda z: 4.5 - z.sum(1) / 4)
        data = None
        for n_limit in limits:
            data = qa.CubQMCAdaptiveIS(event, 0, 0, n_limit=n_limit).integrate(resume=data)[1]
        return data

    data = spend([50, 150, 3000])
    require(abs(data.solution / ndtr(-4.5) - 1) < 0.1, data.summary())
    assert " lines " in data.summary() and data.comb_bound_diff < 1e-3 * data.solution


@usually
def test_a_lattice_rule_keeps_its_method_in_a_warm_start(seed):
    def keister(seed):
        return qp.Keister(qp.Lattice(3, seed=seed))

    exact = qp.Keister.get_exact_value(3)
    cold = converge(keister(1000 + seed), exact, rel_tol=1e-9)
    criterion = qa.CubQMCAdaptiveIS(keister(seed), rel_tol=1e-9, proposal=cold.proposal)
    warm = criterion.integrate()[1]
    assert_converged(warm, exact, rel_tol=1e-9)
    assert warm.n_total < 1.2 * cold.n_total and set(warm.history.stage) == {0}


@pytest.mark.slow
def test_no_seed_is_far_dearer_than_the_median():
    """On some seeds a search starts a second component on the flank of this option's one region."""
    option = qa.problems.EXAMPLES["asian64_black_box"]
    runs = (converge(option.integrand(seed=seed), option.value, rel_tol=1e-3) for seed in range(60))
    counts = [data.n_total for data in runs]
    assert np.quantile(counts, 0.95) < 4 * np.median(counts)
