"""Cross-entropy steps of a product of histograms, for integrals with too many regions to list."""

from typing import NamedTuple

import numpy as np

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.histograms import fit_products
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.proposals.base import log_sum_exp

# Each step: its points in units, and how many coordinates of a point come from a wide law. Without
# those, a coordinate that one step happens to miss would never be met again.
_STEPS = ((1, 4), (1, 4), (1, 2), (1, 2), (2, 1), (2, 1), (4, 1))
# A unit has at least so many points, or this share of the run so far.
_UNIT, _UNIT_SHARE = 2**12, 1 / 48
# So many wide coordinates stay in the result.
_DEFENCE = 0.5
# A fit reads the hits of so many steps, and keeps this share of them as effective.
_POOLED, _KEPT = 4, 0.1
# The first points keep this share of each fit, so that no way to fail that they show is lost.
_START = 0.02
# So many effective hits make a good fit. If their weights must still be tempered below this power
# once the pool is full, products are of no use.
_AMPLE, _LEAST_POWER = 1000, 0.25


class Product(NamedTuple):
    """What the steps have ended on."""

    proposal: Proposal
    undefended: Proposal  # what a search may take it to cover


def learn_product(budget: PilotBudget, start: Cloud, first: Proposal | None) -> Product | None:
    """From some points of the integral, and any `first` product; `None` if no product suits it."""
    target, unit = budget.target, max(_UNIT, _UNIT_SHARE * budget.pilots.spent)
    draws, cloud = list[tuple[Proposal, int, Sample]](), start
    for step, (units, wide) in enumerate(_STEPS):
        if budget.room < _UNIT:
            break
        count = budget.affordable(units * unit)
        proposal = first if first and not draws else fit_products(cloud).defended(wide)
        sample = budget.pilots.sample(proposal, count)
        if len(hits := sample.take(target.is_hit(sample))) < LEAST_HITS:
            return None
        draws = [*draws[1 - _POOLED :], (proposal, count, hits)]
        hits = Sample.join([draw[2] for draw in draws])
        # The balance heuristic: a point that one step seldom gives, another may give often.
        log_density = log_sum_exp(np.array([np.log(n) - q.log_weight(hits.z) for q, n, _ in draws]))
        log_weights = target.log_height(hits) - log_density
        weights, power = tempered(log_weights, _KEPT * len(hits))
        latest = Cloud(hits.z, weights)
        cloud = Cloud.join([latest, start], np.array([1 - _START, _START]))
        if step >= _POOLED - 1 and power < _LEAST_POWER:
            return None
        if power == 1 and latest.size > _AMPLE:
            break
    if not draws:
        return None
    products = fit_products(cloud)
    return Product(products.defended(_DEFENCE), products.undefended())
