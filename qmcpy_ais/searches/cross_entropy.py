"""Moving components to where the integral is, by tempered cross-entropy steps (Rubinstein 1999).

Each one steps on points of its own, so a region that looks poor on the way is not lost to one that
looks rich. A component that covers two regions splits, and two that reach one region merge.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting import components as parts
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import Component, Components
from qmcpy_ais.kernels.powers import power_above
from qmcpy_ais.pilots.budget import LEAST_PILOT, PilotBudget
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals.base import log_sum_exp

# Steps in a row, and the most times the usual points in one.
_MOST_STEPS, _MOST_BOOST = 100, 64
# A step takes so many points, and so many for each dimension. It should get so many hits.
_POINTS, _PER_DIMENSION, _HITS = 256, 8, 120
# It keeps this share of its points as its effective sample size.
_KEPT = 0.2
# A component has arrived after so many steps that went this far toward the true weights.
_PATIENCE, _NEAR = 3, 0.4
# A level of the limit state holds this share of the points, and must fall by as much in a step.
_LEVEL = 0.1
# Below this responsibility a point is another's, and at this share of the mean weight it is none's.
_FOREIGN, _SLIGHT = 0.05, 1e-4


def refine(budget: PilotBudget, components: Sequence[Component]) -> Components:
    """Sample and refit until all components have settled, or the budget is spent."""
    done = list(components)
    for _ in range(_MOST_STEPS):
        moving, done = [c for c in done if not c.settled], [c for c in done if c.settled]
        for k, each in enumerate(moving):
            wanted = power_above(_usual(each) * min(each.boost, _MOST_BOOST))
            n = budget.affordable(min(wanted, budget.room / (len(moving) - k)))
            if n < LEAST_PILOT:
                return parts.ranked(done + moving[k:], budget.target.counted)
            sample = budget.pilots.sample(each.normal.sampler.proposal, n)
            done += step(budget, each, sample, done + moving[k + 1 :])
        done = parts.merged(done)
        if all(each.settled for each in done):
            break
    return parts.ranked(done, budget.target.counted)


def polish(budget: PilotBudget, components: Components, n: int) -> Components:
    """Refit each component on a sample of `n`, unless its own was about as large or it is lost."""
    done: list[Component] = []
    for k, each in enumerate(components):
        new = [each]
        if n >= 2 * _usual(each) * each.boost:
            sample = budget.pilots.sample(each.normal.sampler.proposal, n)
            new = step(budget, each, sample, [*done, *components[k + 1 :]])
        done += new if new and all(one.cloud for one in new) else [each]
    return parts.ranked(parts.merged(done), budget.target.counted)


def step(
    budget: PilotBudget, old: Component, sample: Sample, others: Sequence[Component]
) -> list[Component]:
    """Refit a component on a sample of its own: it may split, or give up."""
    target, n, level = budget.target, len(sample), 0.0
    known = [each.log_masses for each in others if each.log_masses is not None]
    log_size = target.log_size(sample, np.logaddexp.reduce([target.floor - np.inf, *known]))
    own = parts.responsibility(sample.z, old, others, target.counted)
    mine, hit = own > _FOREIGN, np.isfinite(log_size)
    few = (hit & mine).sum() < LEAST_HITS and mine.sum() >= LEAST_PILOT
    if few and sample.safety_margin is not None:
        # While hits are few, the points nearest to failure stand in for them.
        level = float(np.quantile(sample.safety_margin[mine], _LEVEL, method="lower"))
        level = level if 0 < level < (1 - _LEVEL) * old.level else 0.0
        log_size = np.where(sample.safety_margin <= level, 0.0, -np.inf)
    if (rows := np.flatnonzero(np.isfinite(log_size) & mine)).size < LEAST_HITS:
        # It tries once more on more points, unless its hits belong to others.
        again = bool(old.boost == 1 and hit.sum() < 4 * LEAST_HITS)
        return [replace(old, boost=LEAST_HITS, settled=False)] * again
    log_weight = sample.log_weight[rows] + np.log(own[rows])
    weights, power = tempered(log_size[rows] + log_weight, min(_KEPT * n, rows.size / 2))
    # With few hits it is still far from its region, whatever their weights are.
    progress = power * min(rows.size / (_KEPT * n), 1) * (not level)
    boost = max(_HITS / rows.size * n / _usual(old) if old.cloud else 1, old.boost)
    kept = np.flatnonzero(weights > _SLIGHT / rows.size)
    cloud, found = Cloud(sample.z[rows], weights).part(kept), []
    log_terms = (target.log_sizes(sample)[:, rows] + log_weight - np.log(n))[:, kept]
    fits = parts.refitted(old, cloud, parts.MOST_COMPONENTS - len(others), budget.basis)
    for normal, members in fits:
        points, masses = cloud.part(members), log_sum_exp(log_terms[:, members], axis=1)
        near = old.near + (progress > _NEAR)
        ample = progress == 1 and points.size > _HITS / 4 + _usual(old) / _PER_DIMENSION / 2
        new = Component(normal, near=near, boost=max(2.0 ** (near - 1), boost))
        new = replace(new, anchored=old.anchored and len(fits) == 1, level=level or old.level)
        if not level:
            new = replace(new, log_masses=masses, cloud=points, settled=near >= _PATIENCE or ample)
        found.append(new)
    return found


def _usual(component: Component) -> int:
    """The points of a step. A design point gives the direction, which takes the most."""
    return max(_POINTS, _PER_DIMENSION * component.normal.mean.size * (not component.anchored))
