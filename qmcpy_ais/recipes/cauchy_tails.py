"""Cauchy's law, for an integrand that falls like a power under Lebesgue's measure."""

import numpy as np

from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.model.changes import Volume
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.proposals import Chain, Mixture, Normal
from qmcpy_ais.proposals.density import Coordinatewise
from qmcpy_ais.proposals.tail_densities import StudentT

# Points about so many times as far out as the core's show a tail, if they hold more than this.
_REMOTE, _FAINT = 20, 1e-7
# The core's scale is the distance within which this share lies, as a far tail may hold most.
_CORE = 0.25
# Each normal law is so many times wider than the one before, and has at least this share.
_RUNG, _LEAST_SHARE = 4.0, 0.01
# The other axes get a normal law, so many median distances wide: a quarter more than is needed.
_WIDTH = 1.85


def power_tail(budget: PilotBudget) -> Mixture | None:
    """On the axes along which the evidence shows one.

    Ever wider normal laws follow Cauchy's, for a tail that is heavier still, or lies off the axes.
    """
    important, target, d = budget.pilots.important, budget.target, budget.pilots.d
    if not isinstance(budget.pilots.space, Volume):
        return None
    if not len(points := important.weighed(np.flatnonzero(target.is_hit(important.kept.points)))):
        return None
    seen = Cloud(points.z, normalized(target.log_height(points) + points.log_weight))
    distances = Cloud(abs(seen.z - (centre := seen.quantile(0.5))), seen.weights)
    core, median = np.maximum([distances.quantile(share) for share in (_CORE, 0.5)], 1e-9)
    # Separate modes leave a gap on the way out, and a tail has points at each step of it.
    steps = np.log(np.maximum(distances.z[seen.weights > _FAINT] / core / _REMOTE, 1e-9)) // 1
    if not (heavy := np.all([(steps == k).any(0) for k in range(-2, 1)], axis=0)).any():
        return None
    dims = tuple(np.flatnonzero(heavy).tolist())
    cauchy = Coordinatewise(d, dims, StudentT(np.ones(len(dims)), df=1))
    scale = np.where(heavy, np.minimum(_RUNG * core, median), _WIDTH * median)
    rungs = np.log(np.maximum((distances.z / scale)[:, heavy].max(1), 1)) // np.log(_RUNG)
    masses = np.bincount(
        rungs.astype(int)[seen.weights > _FAINT], seen.weights[seen.weights > _FAINT]
    )
    shares = np.sqrt(np.append(masses, 0)) + _LEAST_SHARE
    wider = [
        Normal(d, loc=centre, scale=scale * _RUNG ** (heavy * (k + 0.5)))
        for k in range(shares.size)
    ]
    first = Chain.of(cauchy, Normal(d, loc=centre, scale=scale))
    return Mixture((first, *wider), np.append(shares.sum(), shares))
