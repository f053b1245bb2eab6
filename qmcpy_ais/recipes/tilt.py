"""An exponential density along each axis of a box, by one cross-entropy step (Rubinstein 1999).

A shift in normal space puts a singularity on the faces of a box, so its error falls like 1/n at
best. This tilt is smooth up to the faces, and a net keeps its rate of up to 3/2.
"""

import numpy as np

from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.kernels.normal_cdf import normal_cdf
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer
from qmcpy_ais.proposals import Chain, Turn
from qmcpy_ais.proposals.cube_densities import MOST_RATE, Tilted
from qmcpy_ais.proposals.density import Coordinatewise

# The most axes that get a tilt, since each takes time at every point.
_MOST_AXES = 32
# The standard deviation of a uniform number.
_UNIFORM_SCALE = 12**-0.5
# An axis needs a tilt if its mean is this many such standard deviations from the middle.
_LEAST_MEAN = 0.01
# The rates at which the mean is tabulated, in order to invert it. None of them is 0.
_RATES = np.linspace(-MOST_RATE, MOST_RATE, 512)
_MEANS = (-1 / np.expm1(-_RATES) - 1 / _RATES - 1 / 2) / _UNIFORM_SCALE


def tilt(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Offer the tilt that has the mean of the stage's points, if the measure is a box."""
    d = budget.pilots.d
    if incumbent.is_doubted or not findings.is_open(incumbent):
        return None
    if not (budget.pilots.space.is_box(d) and (cloud := incumbent.cloud(budget.target))):
        return None
    # In these units the nominal law has mean 0 and variance 1, as it has in normal space.
    mean = Cloud((normal_cdf(cloud.z) - 1 / 2) / _UNIFORM_SCALE, cloud.weights).centre(None)
    largest = np.argsort(-abs(mean), kind="stable")[:_MOST_AXES]
    dims = np.sort(largest[abs(mean[largest]) > _LEAST_MEAN])
    if not dims.size:
        return None
    rates = np.interp(mean[dims], _MEANS, _RATES)
    # The leading coordinates of a point set are its best.
    tilts = Coordinatewise(d, tuple(range(dims.size)), Tilted(rates))
    return Offer(Chain.of(tilts, Turn.bringing_forward(d, dims)))
