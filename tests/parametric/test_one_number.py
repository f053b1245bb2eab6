"""The families whose one number is that of `DriftShifted` or `PowerTransformed`."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from hypothesis import given
from hypothesis import strategies as st
from judging import assert_converged, assert_holds, converge, usually
from qmcpy.util import ParameterError
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.families import ConstantDrift, Family, SharedPower
from qmcpy_ais.proposals import Mixture, Normal, Turn

CONSTRUCTIONS = ["PCA", "Cholesky", "BrownianBridge"]
SAMPLERS = [qp.IIDStdUniform, qp.DigitalNetB2]


def growth(sampler, decomp_type="PCA"):
    """The mean is e, and a drift of 1 leaves no variance."""
    motion = qp.BrownianMotion(sampler, t_final=2, diffusion=4, decomp_type=decomp_type)
    return qp.CustomFun(motion, lambda w: np.exp(w[..., -1] / 2))


def monomial(sampler):
    """In three dimensions the mean is 1/27, and a power of 2 leaves no variance."""
    return qp.CustomFun(qp.Uniform(sampler), lambda x: x.prod(-1) ** 2)


CASES = {"drift": (growth, np.e, 1), "power": (monomial, 1 / 27, 2)}


def spend(integrand, family, **options):
    options |= {"abs_tol": 0, "rel_tol": 0, "n_limit": 2**13}
    return criterion(integrand, family=family, **options).integrate()[1]


def assert_learns(data, exact, best):
    assert_holds(data, exact)
    assert data.comb_bound_diff < exact / 20
    assert data.history.parameter.iloc[-1] == pytest.approx([best], rel=0.15)


@pytest.mark.parametrize("family", CASES)
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("objective", "optimizer"),
    [
        ("variance", "saa"),
        ("variance", "truncated"),
        ("cross_entropy", "sgd"),
        ("cross_entropy", "robust"),
        ("minimax", "mirror"),
    ],
)
@usually
def test_the_number_moves_to_its_best_value(family, sampler, objective, optimizer, seed):
    build, exact, best = CASES[family]
    data = spend(build(sampler(3, seed=seed)), family, objective=objective, optimizer=optimizer)
    assert_learns(data, exact, best)


@pytest.mark.parametrize("decomp_type", CONSTRUCTIONS)
@pytest.mark.parametrize("d", [1, 8])
@usually
def test_the_drift_is_that_of_the_wrapper_however_the_path_is_built(decomp_type, d, seed):
    integrand = growth(qp.DigitalNetB2(d, seed=seed), decomp_type)
    data = spend(integrand, "drift")
    assert_learns(data, np.e, 1)
    z = np.random.default_rng(seed).normal(size=(5, d))
    wrapper = qa.DriftShifted(integrand, data.drift[0])
    assert data.proposal.log_weight(z) == pytest.approx(wrapper.proposal.log_weight(z), abs=1e-6)


@usually
def test_the_drift_adds_to_that_of_wrappers(seed):
    drifted = qa.DriftShifted(growth(qp.DigitalNetB2(4, seed=seed)), 1.5)
    data = spend(qa.Reweighted(drifted, Turn(np.arange(4.0))), "drift")
    assert_learns(data, np.e, -0.5)
    assert data.drift == pytest.approx(np.ones(4), abs=0.05)


@usually
def test_a_put_gets_a_negative_drift(seed):
    put = qp.FinancialOption(qp.Lattice(8, seed=seed), "EUROPEAN", "PUT", strike_price=15)
    data = converge(put, put.get_exact_value(), rel_tol=1e-3, family="drift")
    assert -2.2 < data.history.parameter.iloc[-1].item() < -1.2


@usually
def test_a_rare_event_on_paths(seed):
    event = qa.RareEvent(qp.BrownianMotion(qp.DigitalNetB2(8, seed=seed)), lambda w: 4 - w[:, -1])
    data = converge(event, stats.norm.sf(4), rel_tol=0.02, family="drift")
    assert data.drift == pytest.approx(np.full(8, 4.1), abs=0.2)


@pytest.mark.parametrize(("name", "kind"), [("drift", ConstantDrift), ("power", SharedPower)])
def test_bounds_a_start_and_checkpoints(name, kind, tmp_path):
    build, exact, _ = CASES[name]

    def run(rel_tol, upper=0.75, resume=None, **options):
        family = kind(initial=0.5, bounds=(0, upper))
        integrand = build(qp.DigitalNetB2(3, seed=7))
        return criterion(integrand, rel_tol=rel_tol, family=family, **options).integrate(resume)[1]

    run(0.02, checkpoint=tmp_path / "run.zip")
    data = run(1e-3, resume=tmp_path / "run.zip")
    assert_converged(data, exact, rel_tol=1e-3)
    assert np.concatenate(data.history.parameter.tolist())[[0, -1]].tolist() == [0.5, 0.75]
    with pytest.raises(ParameterError, match="another run"):
        run(1e-3, upper=2, resume=tmp_path / "run.zip")


@given(power=st.floats(-0.9, 20), d=st.integers(1, 5))
def test_the_formulas_of_the_power_agree_with_its_wrapper(power, d):
    family, theta = SharedPower().bind(d, None), np.array([power])
    z = np.random.default_rng(d).normal(size=(6, d))
    points = family.features(z)
    wrapper = qa.PowerTransformed(monomial(qp.IIDStdUniform(d, seed=1)), power)
    expected = -wrapper.proposal.log_weight(z)
    assert family.log_ratio(theta, points) == pytest.approx(expected, abs=1e-8)
    assert -family.proposal(theta, d).log_weight(z) == pytest.approx(expected, abs=1e-8)
    differences = Family.score(family, theta, points)
    assert family.score(theta, points) == pytest.approx(differences, abs=1e-5)


def on(measure):
    return qp.CustomFun(measure, lambda x: x[..., -1])


NET = qp.DigitalNetB2(2, seed=7)
BOTH_WAYS = Mixture((Normal(2, loc=1), Normal(2, loc=-1)), [1, 1])


@pytest.mark.parametrize(
    ("integrand", "cure"),
    [
        (qp.Keister(NET), "Gaussian.*family='shift'"),
        (on(qp.BrownianMotion(NET, diffusion=0)), "diffusion"),
        (on(qp.BrownianMotion(qp.BrownianMotion(NET, drift=1))), "plain sampler"),
        (qa.PowerTransformed(growth(NET), 1), "power 1.*without that wrapper"),
        (qa.Reweighted(growth(NET), BOTH_WAYS), "mixture.*without that wrapper"),
    ],
)
def test_a_drift_that_cannot_apply_is_refused(integrand, cure):
    with pytest.raises(ParameterError, match=cure):
        criterion(integrand, family="drift")
