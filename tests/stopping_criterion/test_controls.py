"""Control variates, with QMCPy's meaning."""

import numpy as np
import pytest
import qmcpy as qp
from criteria import criterion
from judging import (
    converge,
    usually,
)
from long_runs import Counted, run
from qmcpy.util import ParameterError
from scipy import stats

import qmcpy_ais as qa

SAMPLERS = [qp.DigitalNetB2, qp.Lattice, qp.IIDStdUniform]


def noise(x):
    return 100 * np.sin(2 * np.pi * (10_007 * x[:, 0] + 7_919 * x[:, 1]))


def noisy(x):
    return x[:, 1] + 3 * noise(x)


def on_square(g, sampler=qp.DigitalNetB2, shape=(), seed=7):
    return qp.CustomFun(qp.Uniform(sampler(2, seed=seed)), g, shape)


def controls(variates, means):
    return {"control_variates": variates, "control_variate_means": means}


def asian(mean, sampler=qp.DigitalNetB2, seed=7, **terms):
    return qp.FinancialOption(
        sampler(32, seed=seed), asian_mean=mean, asian_mean_quadrature_rule="RIGHT", **terms
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_control_takes_its_noise_away(sampler, judge):
    """Without it, IID points would need some three billion evaluations."""
    given = controls(on_square(lambda x: noise(x) + 5, sampler), 5)
    judge(lambda seed: on_square(noisy, sampler, seed=seed), 0.5, 30_000, abs_tol=0.01, **given)


def test_a_named_family_takes_controls_too():
    given = controls([on_square(noise)], [0])
    converge(on_square(noisy), 0.5, abs_tol=0.01, family="shift", **given)


@pytest.mark.parametrize(
    ("sampler", "rel_tol", "share"), [(qp.IIDStdUniform, 5e-4, 1 / 4), (qp.DigitalNetB2, 1e-4, 2)]
)
@pytest.mark.slow
@pytest.mark.cost
@usually
def test_the_geometric_option_helps_iid_points_and_does_a_net_no_harm(
    sampler, rel_tol, share, seed
):
    """At a looser tolerance, learning costs both runs as much as the control saves."""
    geometric, option = (asian(mean, sampler, seed) for mean in ("GEOMETRIC", "ARITHMETIC"))
    price = qp.CubQMCNetG(asian("ARITHMETIC"), abs_tol=1e-4).integrate()[0]
    alone = converge(option, price, rel_tol=rel_tol)
    given = controls(geometric, geometric.get_exact_value())
    assert converge(option, price, rel_tol=rel_tol, **given).n_total <= share * alone.n_total


def test_a_control_on_another_measure_meets_the_same_points():
    sampler = qp.DigitalNetB2(2, seed=7)
    f = qp.CustomFun(qp.Gaussian(sampler, mean=3), lambda x: noisy(stats.norm.cdf(x - 3)))
    data = converge(f, 0.5, abs_tol=0.01, **controls([on_square(noise)], [0]))
    assert data.draws(500).mean() == pytest.approx(3, abs=0.2)


def test_each_output_has_its_own_coefficients_and_means():
    f = on_square(lambda x: np.stack([noisy(x), x[:, 0] - noise(x)]), shape=2)
    first = on_square(lambda x: np.stack([noise(x) + 1, x[:, 1] ** 2]), shape=2)
    second = on_square(lambda x: np.stack([0 * x[:, 0], noise(x) + 2]), shape=2)
    given = controls([first, second], [[1, 1 / 3], [0, 2]])
    converge(f, [0.5, 0.5], abs_tol=0.01, **given)


@pytest.mark.cost
@usually
def test_a_useless_control_is_evaluated_in_pilots_alone(seed):
    """Luck passes about one fit in 200 (F above 9 on 1 and 30 degrees), and a run has several."""
    square, useless = qp.Uniform(qp.DigitalNetB2(2, seed=seed)), Counted(noise)
    f, control = (qp.CustomFun(square, g) for g in (lambda x: 1.0 * (x.sum(1) > 1.2), useless))
    alone = converge(f, 0.32, abs_tol=2e-4)
    beside = converge(f, 0.32, abs_tol=2e-4, **controls(control, 0))
    assert beside.n_total < 2 * alone.n_total and useless.rows < 0.1 * beside.n_total


def test_a_perfect_control_gives_its_mean(judge):
    def build(seed):
        return on_square(lambda x: 2 * np.exp(x[:, 0]), seed=seed)

    given = controls(on_square(lambda x: np.exp(x[:, 0])), np.e - 1)
    judge(build, 2 * (np.e - 1), 100_000, rel_tol=1e-12, **given)


@usually
def test_what_a_control_leaves_over_may_be_rare(seed):
    measure = qp.Gaussian(qp.DigitalNetB2(4, seed=seed))
    f = qp.CustomFun(measure, lambda z: np.exp(z[:, 0]) + 1e4 * (z[:, 1] > 4.5))
    given = controls(qp.CustomFun(measure, lambda z: np.exp(z[:, 0])), np.exp(0.5))
    data = converge(f, np.exp(0.5) + 1e4 * stats.norm.sf(4.5), rel_tol=1e-4, **given)
    assert data.n_total <= 100_000


def test_a_run_resumes_to_the_same_bits_and_with_the_same_controls_only(tmp_path):
    option, geometric = asian("ARITHMETIC"), asian("GEOMETRIC")
    given = controls(geometric, geometric.get_exact_value()) | {"n_limit": 2**16}
    whole = run(qp.CustomFun(option.true_measure, counted := Counted(option.g)), **given)
    assert counted.rows == whole.n_total
    assert run(option, workers=2, **given).solution == whole.solution
    for call in np.linspace(3, counted.calls, 4).astype(int):
        failing = qp.CustomFun(option.true_measure, Counted(option.g, fail_at=call))
        run(failing, checkpoint=(path := tmp_path / f"{call}.zip"), **given)
        assert run(option, resume=path, **given).solution == whole.solution
    for other in ({}, controls(geometric, 1.0), controls([geometric] * 2, [1, 1])):
        with pytest.raises(ParameterError, match="another run"):
            run(option, resume=path, **other)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (controls(noise, 0), "must be a QMCPy integrand"),
        (controls([on_square(noise)], None), "exact mean of each"),
        (controls([on_square(noise)], [0, 1]), "exact mean of each"),
        (controls([on_square(noise)], [np.nan]), "exact mean of each"),
        (controls(None, [1]), "exact mean of each"),
        (controls([on_square(noise)] * 33, [0] * 33), "limits are 32"),
        (controls([qp.Keister(qp.DigitalNetB2(3))], [0]), "same sampler"),
    ],
)
def test_bad_controls_are_refused_at_once(given, message):
    with pytest.raises(ParameterError, match=message):
        criterion(on_square(noisy), **given)


def test_a_mean_that_is_plainly_wrong_is_named():
    given = controls([on_square(noise), on_square(lambda x: x[:, 0])], [0, 1])
    with pytest.raises(ParameterError, match=r"control_variates\[1\] has the mean 0.(5|49)"):
        criterion(on_square(noisy), **given).integrate()


def test_only_plain_means_take_controls():
    given, f = controls(on_square(noise), 0), on_square(noisy)
    with pytest.raises(ParameterError, match="plain means"):
        criterion(qa.RareEvent(f.true_measure, noisy), **given)
    with pytest.raises(ParameterError, match="integrand alone"):
        qa.tune(f, **given)
