"""What the hits of a widened normal hold under the nominal law, against a half-space."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.searches.extrapolation import extrapolated
from qmcpy_ais.searches.smc import Population, Tempering


@pytest.mark.parametrize("score", [-20.0, 0.0, 20.0])
def test_a_half_narrowed_population_gives_its_chance_whatever_the_size_of_the_integrand(score):
    n, width, depth = 256, 2.0, 5.0
    rate, zeros = ndtr(-depth / width), np.zeros(n)
    z = -width * ndtri(rate * (np.arange(n) + 0.5) / n)
    points = Sample(z[:, None], zeros, np.exp(zeros + score)[None], zeros)
    bridge = Tempering(lambda sample: np.log(sample.values[0]), width**2)
    half_way = Population(bridge, 0.5, points, zeros + score, np.log(rate) + score / 2, n)
    # The allowance for unlucky hits adds a little.
    assert 1.01 < np.exp(extrapolated(half_way).log_weight).sum() / ndtr(-depth) < 1.1
