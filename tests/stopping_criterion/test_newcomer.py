"""Mistakes of a first hour with the package. Each ends in its cause, and then its cure."""

import numpy as np
import pytest
import qmcpy as qp
from qmcpy.util import MaxSamplesWarning, ParameterError, ParameterWarning
from scipy import stats

import qmcpy_ais as qa
from qmcpy_ais import CubQMCAdaptiveIS as Criterion

OBSERVED = np.linspace(0, 2, 50)


def net(d=2):
    return qp.DigitalNetB2(d, seed=7)


def normals(d=2):
    return qp.Gaussian(net(d))


def margin(x):
    return 4 - x.sum(-1)


def integrand():
    return qp.CustomFun(normals(), margin)


def solve(problem, **options):
    return Criterion(problem, n_limit=2**15, **options).integrate()


def event(limit_state):
    return solve(qa.RareEvent(normals(), limit_state), rel_tol=0.05)


def posterior(log_weight):
    return solve(qa.SelfNormalized(normals(1), lambda x: x[:, 0], log_weight))


MISTAKES = {
    "a bare function": (lambda: Criterion(margin), "not a QMCPy integrand", "CustomFun"),
    "the function before the measure": (
        lambda: qa.RareEvent(margin, normals()),
        "not a QMCPy true measure",
        "measure comes first",
    ),
    "a sampler for a measure": (
        lambda: qa.RareEvent(net(), margin),
        "not a QMCPy true measure",
        r"Gaussian\(sampler\)",
    ),
    "SciPy laws for a measure": (
        lambda: qa.RareEvent([stats.norm(), stats.expon()], margin),
        "not a QMCPy true measure",
        "SciPyWrapper",
    ),
    "IID points for QMC": (
        lambda: Criterion(qp.Keister(qp.IIDStdUniform(2))),
        "needs low-discrepancy",
        "CubMCAdaptiveIS",
    ),
    "a tolerance as text": (lambda: Criterion(integrand(), rel_tol="1%"), "rel_tol", "a number"),
    "the confidence for alpha": (lambda: Criterion(integrand(), alpha=0.95), "misses", "0.05"),
    "QMCPy 1's n_max": (lambda: Criterion(integrand(), n_max=2**20), "n_max", "n_limit"),
    "n_max for tune": (lambda: qa.tune(integrand(), n_max=2**12), "n_max", "n_limit"),
    "a seed for the criterion": (lambda: Criterion(integrand(), seed=7), "seed", "the sampler"),
    "a misspelled keyword": (lambda: Criterion(integrand(), reltol=0.1), "reltol", "rel_tol"),
    "an optimizer without a family": (
        lambda: Criterion(integrand(), optimizer="sgd"),
        "family='auto'",
        "'shift'",
    ),
    "the data for its proposal": (
        lambda: Criterion(integrand(), proposal=solve(integrand())[1]),
        "not a proposal",
        "data.proposal",
    ),
    "the whole pair for resume": (
        lambda: Criterion(integrand()).integrate(resume=solve(integrand())),
        "tuple",
        "Give the data",
    ),
    "a threshold that is no number": (
        lambda: qa.RareEvent(normals(), margin, threshold=np.array([0, np.nan])),
        "threshold",
        "a finite number",
    ),
    "a condition for a limit state": (lambda: event(lambda x: margin(x) < 0), "False", "margin"),
    "an indicator for a limit state": (
        lambda: event(lambda x: 1.0 * (margin(x) < 0)),
        "only 0 and 1",
        "margin",
    ),
    "a limit state of one point": (
        lambda: event(lambda x: 4 - x[0] - x[1]),
        "not vectorized",
        r"x\[:, 0\]",
    ),
    "margins before points": (lambda: event(lambda x: 4 - x.T), "shape", "margins in series"),
    "a condition for a log-weight": (
        lambda: posterior(lambda x: x[:, 0] > 1),
        "True and False",
        "np.where",
    ),
    "a log-likelihood for each observation": (
        lambda: posterior(lambda x: stats.norm.logpdf(OBSERVED, x)),
        "log_weight returned shape",
        "sum",
    ),
    "a prior that leaves the likelihood's domain": (
        lambda: posterior(lambda x: np.log(x[:, 0])),
        "nan at x",
        "restrict the measure",
    ),
    "QMCPy 1's drift": (
        lambda: solve(qp.AsianOption(qp.BrownianMotion(net(8), drift=1))),
        "prices",
        "DriftShifted",
    ),
    "an option on drifted paths": (
        lambda: solve(qp.AsianOption(qa.DriftedBrownianMotion(net(8), 1))),
        "prices",
        "DriftShifted",
    ),
    "a ptransform for a density": (lambda: qa.Periodized(integrand(), "C1SIN"), "C1SIN", "'sine'"),
    "coordinates counted from 1": (
        lambda: qa.Periodized(integrand(), "sine", dims=[1, 2]),
        "dims=2",
        "at most 1",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_refused_with_its_cause_and_cure(name):
    attempt, cause, cure = MISTAKES[name]
    with pytest.raises(ParameterError, match=f"{cause}.*{cure}"):
        attempt()


def test_a_likelihood_that_is_not_in_logs_is_noticed():
    def log_likelihood(x):
        return stats.norm.logpdf(OBSERVED, x).sum(-1)

    with pytest.warns(ParameterWarning, match="as a likelihood is.*logarithm"):
        posterior(lambda x: np.exp(log_likelihood(x)))
    assert posterior(log_likelihood)[0] == pytest.approx(50 / 51, abs=0.01)


def test_a_relative_tolerance_on_an_integral_of_zero_is_explained():
    with pytest.warns(MaxSamplesWarning, match="may be 0.*abs_tol"):
        solve(qp.CustomFun(normals(), lambda x: x[:, 0]), rel_tol=0.01)


@pytest.mark.parametrize(
    ("g", "kind"), [(lambda a, b: a + b, TypeError), (lambda x: x[:, 2], IndexError)]
)
def test_an_error_in_the_function_says_what_it_was_given(g, kind):
    with pytest.raises(kind, match=r"one array of shape \(\d+, 2\), a point in each row"):
        solve(qp.CustomFun(normals(), g))
