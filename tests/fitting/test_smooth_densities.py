"""Densities that are fitted to the log of an integrand."""

import numpy as np
import pytest
import qmcpy as qp
from scipy.special import ndtr, ndtri

from qmcpy_ais.fitting.smooth_densities import best_fit

Z, FRESH = ndtri(qp.DigitalNetB2(4, replications=2, seed=7)(1024))


def log_weighted(log_f, is_box):
    """The log of the weighted integrand under its fit, at fresh points."""
    fit = best_fit(Z, np.zeros(len(Z)), log_f(Z), is_box)
    z, log_weight = fit.proposal.push(FRESH.copy())
    return fit, log_f(z) + log_weight


def test_a_product_on_a_box_becomes_constant():
    rates = np.array([2, -1, 0.5, 1.5])
    fit, logs = log_weighted(lambda z: ndtr(z) @ rates, True)
    assert logs == pytest.approx(np.log(np.expm1(rates) / rates).sum(), abs=0.02)
    assert fit.variance < 1e-5 and fit.largest < 1.01


def test_a_correlated_peak_becomes_constant():
    precision = 0.3 * np.eye(4) + 0.2
    _, logs = log_weighted(lambda z: -((z @ precision) * z).sum(1) / 2, False)
    assert logs == pytest.approx(-np.linalg.slogdet(np.eye(4) + precision)[1] / 2, abs=1e-8)


@pytest.mark.parametrize("is_box", [False, True])
@pytest.mark.parametrize(
    "log_heights",
    [np.zeros(len(Z)), np.where(Z[:, 0] > 1, -np.inf, Z[:, 1]), np.sin(9 * Z.sum(1)), 40 * Z[:, 0]],
    ids=["constant", "with zeros", "of another form", "too few points"],
)
def test_no_fit_is_offered_that_would_not_help(log_heights, is_box):
    assert best_fit(Z, np.zeros(len(Z)), log_heights, is_box) is None
