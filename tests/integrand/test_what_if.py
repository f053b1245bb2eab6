"""`WhatIf`: many scenarios from one set of points."""

import numpy as np
import pytest
import qmcpy as qp
from judging import (
    converge,
)
from qmcpy.util import ParameterError, ParameterWarning
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais.objectives import Minimax

POINTS = qp.DigitalNetB2(2, seed=7)


def total(x):
    return x.sum(-1)


def check(scenarios, values, rel_tol=2e-3, **method):
    converge(scenarios, values, rel_tol=rel_tol, family="shift", **method)


def test_functions_differ():
    levels = np.array([2.0, 3.0, 4.0, 5.0])
    tails = qa.WhatIf(qp.Gaussian(POINTS), [lambda x, b=b: total(x) > b for b in levels])
    check(tails, stats.norm.sf(levels / 2**0.5), objective=Minimax(weights="relative"))


def test_measures_differ_and_the_function_runs_once_a_point():
    rows = []
    laws = [qp.SciPyWrapper(POINTS, stats.gamma(shape)) for shape in (2, 2.5, 3)]
    scenarios = qa.WhatIf(laws[0], lambda x: rows.append(len(x)) or total(x), measures=laws)
    assert scenarios(2**12).mean(-1) == pytest.approx([4, 5, 6], rel=0.01)
    assert sum(rows) == 2**12
    check(scenarios, [4, 5, 6], objective="minimax")


def test_both_differ_and_a_function_may_fail_outside_its_scenario():
    laws = [qp.Uniform(POINTS, 1, 2), qp.Gaussian(POINTS, mean=1, covariance=0.5)]
    functions = [lambda x: np.sqrt(x[:, 0] - 1), total]
    check(qa.WhatIf(qp.Gaussian(POINTS, mean=1), functions, measures=laws), [2 / 3, 2], 5e-3)


@pytest.mark.parametrize("d", [4, 257])
def test_drifts_of_a_price_path(d):
    points, drifts = qp.DigitalNetB2(d, seed=7), np.array([0.0, 0.05, 0.1])
    laws = [qp.GeometricBrownianMotion(points, drift=each, diffusion=0.04) for each in drifts]
    scenarios = qa.WhatIf(laws[1], lambda prices: prices[:, -1], measures=laws)
    assert scenarios(2**12).mean(-1) == pytest.approx(np.exp(drifts), rel=2e-3)


def test_a_far_wider_scenario_is_a_warning():
    with pytest.warns(ParameterWarning, match="infinite variance"):
        qa.WhatIf(qp.Gaussian(POINTS), total, measures=[qp.Gaussian(POINTS, covariance=[1, 3])])


@pytest.mark.parametrize(
    ("measure", "g", "measures", "words"),
    [
        (qp.Uniform(POINTS), total, [qp.Uniform(POINTS, 0, [1, 1.01])], "covers every"),
        (qp.GeometricBrownianMotion(POINTS), total, [qp.Gaussian(POINTS)], "covers every"),
        (qp.Gaussian(POINTS), total, [qp.Kumaraswamy(POINTS)], "not known"),
        (qp.Gaussian(POINTS), total, [qp.Gaussian(qp.DigitalNetB2(3))], "dimension 3"),
        (qp.Gaussian(POINTS), total, [stats.norm()], "not a QMCPy true measure"),
        (qp.Gaussian(POINTS), [total] * 2, [qp.Gaussian(POINTS)], "do not fit"),
        (qp.Gaussian(POINTS), [], None, "no scenario"),
        (qp.Gaussian(POINTS), [total, 3], None, "not a function"),
    ],
)
def test_bad_input_is_refused(measure, g, measures, words):
    with pytest.raises(ParameterError, match=words):
        qa.WhatIf(measure, g, measures=measures)


def test_shifts_of_a_gaussian_have_the_ratios_of_their_densities():
    """One product gives these. A law of another width, and the measure itself, stand among them."""
    covariance = np.array([[2, 0.5], [0.5, 1]])
    terms = [([0, 1], covariance), ([0.4, 0.7], covariance), ([0, 1], 0.8 * covariance)]
    laws = [qp.Gaussian(POINTS, *each) for each in terms]
    u = POINTS(64)
    x = laws[0]._transform(u)
    densities = np.array([stats.multivariate_normal(*each).pdf(x) for each in terms])
    values = qa.WhatIf(laws[0], total, measures=laws).f(u)
    np.testing.assert_allclose(values, total(x) * densities / densities[0], rtol=1e-9)
