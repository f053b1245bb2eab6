"""What a run has learned: `data.drift` in numbers, and `plots.parameter` as a picture."""

import numpy as np
import pytest
import qmcpy as qp
from hypothesis import given
from hypothesis import strategies as st
from judging import usually
from matplotlib.figure import Figure

import qmcpy_ais as qa
from qmcpy_ais.families import Shift
from qmcpy_ais.model.drift import learned_drift
from qmcpy_ais.proposals import Chain, Normal, Turn


def net(d, seed=7):
    return qp.DigitalNetB2(d, seed=seed)


def spend(integrand, n_limit, **options):
    return qa.CubQMCAdaptiveIS(integrand, 0, 0, n_limit=n_limit, **options).integrate()[1]


def picture(data):
    ax = qa.plots.parameter(data, Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


@given(
    rates=st.lists(st.floats(-5, 5), min_size=4, max_size=4),
    motion=st.sampled_from([qp.BrownianMotion, qp.GeometricBrownianMotion]),
    decomp_type=st.sampled_from(["PCA", "Cholesky", "BrownianBridge"]),
    baseline=st.sampled_from([0, 1]),
)
def test_the_drift_that_was_put_in_comes_out(rates, motion, decomp_type, baseline):
    paths = motion(net(4), t_final=2, drift=0.3, diffusion=0.25, decomp_type=decomp_type)
    drifted = qa.DriftShifted(qp.CustomFun(paths, lambda x: x[..., -1]), rates)
    wrapped = qa.Reweighted(drifted, Turn(np.ones(4)), baseline=baseline)
    assert learned_drift(wrapped, Chain(4)) == pytest.approx(rates, abs=1e-7)


@pytest.mark.parametrize("family", ["auto", "shift", "gaussian", "exponential"])
@usually
def test_a_run_gives_the_best_drift_of_each_step(family, seed):
    """For exp(2W(1/2)), a drift of 2 up to that time leaves no variance."""
    growth = qp.CustomFun(qp.BrownianMotion(net(4, seed)), lambda w: np.exp(2 * w[..., 1]))
    assert spend(growth, 2**15, family=family).drift == pytest.approx([2, 2, 0, 0], abs=0.25)


def test_the_drift_of_a_nested_sampler_counts():
    paths = qp.BrownianMotion(qa.DriftedBrownianMotion(net(4), [4, 3, 2, 1]))
    end = qp.CustomFun(paths, lambda w: w[..., -1])
    assert learned_drift(end, Chain(4)) == pytest.approx([4, 3, 2, 1])


def test_only_paths_have_a_drift():
    with pytest.raises(AttributeError, match=r"drift only if.*Brownian"):
        _ = spend(qp.Keister(net(2)), 2**10).drift


@pytest.mark.parametrize("family", ["drift", "power"])
def test_one_number_is_drawn_under_its_name(family):
    data = spend(qp.FinancialOption(net(4)), 2**13, family=family)
    ax = picture(data)
    (line,) = ax.lines
    assert ax.get_ylabel() == line.get_label() == family
    assert np.array_equal(line.get_ydata(), np.concatenate(data.history.parameter.tolist()))


def test_components_that_stay_at_zero_are_left_out():
    start = 1.0 * (np.arange(8) == 6)
    growth = qp.CustomFun(qp.Gaussian(net(8)), lambda z: np.exp(z[..., 6]))
    ax = picture(spend(growth, 2**10, family=Shift(initial=start)))
    assert ax.get_legend_handles_labels()[1] == ["θ[6]"]


def test_a_proposal_that_moves_no_centre_is_named():
    ax = picture(spend(qp.Keister(net(2)), 2**10, proposal=Normal(2, scale=1.25)))
    assert [each.get_text() for each in ax.get_yticklabels()] == ["scale 1.25"]


def test_a_run_that_has_learned_nothing_says_so():
    ax = picture(spend(qp.Keister(net(2)), 2**10))
    assert not ax.lines and ax.texts[0].get_text().startswith("nothing was learned")
