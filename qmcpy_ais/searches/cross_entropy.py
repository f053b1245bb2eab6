"""Moving components to where the integral is, by tempered cross-entropy steps (Rubinstein 1999).

Each component steps on points of its own, so a region that looks poor on the way is not lost to one
that looks rich. A component that covers two regions splits, and two that reach one region merge.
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

# The most steps in a row.
_MOST_STEPS = 100
# A step takes at most this many times its usual points.
_MOST_BOOST = 64
# The usual points of a step in few dimensions.
_USUAL_POINTS = 256
# The usual points of a step for each dimension, where that makes more.
_POINTS_PER_DIMENSION = 8
# The hits that a step should get.
_WANTED_HITS = 120
# Tempering keeps this share of a step's points as its effective sample size.
_KEPT_SHARE = 0.2
# A step is near its end if it goes this share of the way to the true weights.
_NEAR_PROGRESS = 0.4
# A component has arrived after this many steps that were near their end.
_NEAR_STEPS = 3
# A point belongs to other components if its responsibility is below this.
_FOREIGN_RESPONSIBILITY = 0.05
# A point is left out of a fit if it has less than this share of the mean weight.
_SLIGHT_WEIGHT = 1e-4


def refine(budget: PilotBudget, components: Sequence[Component]) -> Components:
    """Sample and refit until all the components have settled, or the budget is spent."""
    done = list(components)
    for _ in range(_MOST_STEPS):
        moving = [each for each in done if not each.settled]
        done = [each for each in done if each.settled]
        for k, each in enumerate(moving):
            wanted = power_above(_usual_points(each) * min(each.boost, _MOST_BOOST))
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
    """Refit each component on a sample of `n` points, unless its last one was about as large."""
    done: list[Component] = []
    for k, each in enumerate(components):
        new = [each]
        if n >= 2 * _usual_points(each) * each.boost:
            sample = budget.pilots.sample(each.normal.sampler.proposal, n)
            new = step(budget, each, sample, [*done, *components[k + 1 :]])
        # A step that has lost the region is no improvement.
        done += new if new and all(one.cloud for one in new) else [each]
    return parts.ranked(parts.merged(done), budget.target.counted)


def step(
    budget: PilotBudget, old: Component, sample: Sample, others: Sequence[Component]
) -> list[Component]:
    """Refit a component on a sample of its own. It may split into several, or give up."""
    target, n = budget.target, len(sample)
    known = [each.log_masses for each in others if each.log_masses is not None]
    log_known = np.logaddexp.reduce([np.full(target.counted.size, -np.inf), *known])
    log_size = target.log_size(sample, log_known)
    responsibility = parts.responsibility(sample.z, old, others, target.counted)
    mine = responsibility > _FOREIGN_RESPONSIBILITY
    hit = np.isfinite(log_size)
    level = 0.0
    if (hit & mine).sum() < LEAST_HITS and mine.sum() >= LEAST_PILOT:
        level, log_size = target.stand_ins(sample, mine, old.level) or (level, log_size)
    rows = np.flatnonzero(np.isfinite(log_size) & mine)
    if rows.size < LEAST_HITS:
        # It tries once more on more points, unless its hits belong to others.
        again = old.boost == 1 and hit.sum() < 4 * LEAST_HITS
        return [replace(old, boost=LEAST_HITS, settled=False)] if again else []

    log_weight = sample.log_weight[rows] + np.log(responsibility[rows])
    weights, power = tempered(log_size[rows] + log_weight, min(_KEPT_SHARE * n, rows.size / 2))
    # With few hits, or with stand-ins for them, it is still far from its region.
    progress = 0.0 if level else power * min(rows.size / (_KEPT_SHARE * n), 1)
    near = old.near + 1 if progress > _NEAR_PROGRESS else old.near
    boost = max(_WANTED_HITS / rows.size * n / _usual_points(old) if old.cloud else 1, old.boost)
    kept = np.flatnonzero(weights > _SLIGHT_WEIGHT / rows.size)
    cloud = Cloud(sample.z[rows], weights).part(kept)
    log_terms = (target.log_sizes(sample)[:, rows] + log_weight - np.log(n))[:, kept]
    ample_size = _WANTED_HITS / 4 + _usual_points(old) / _POINTS_PER_DIMENSION / 2

    fits = parts.refitted(old, cloud, parts.MOST_COMPONENTS - len(others), budget.basis)
    found = []
    for normal, members in fits:
        new = Component(
            normal,
            anchored=old.anchored and len(fits) == 1,
            near=near,
            level=level or old.level,
            boost=max(2.0 ** (near - 1), boost),
        )
        if not level:
            points = cloud.part(members)
            log_masses = log_sum_exp(log_terms[:, members], axis=1)
            settled = near >= _NEAR_STEPS or (progress == 1 and points.size > ample_size)
            new = replace(new, log_masses=log_masses, cloud=points, settled=settled)
        found.append(new)
    return found


def _usual_points(component: Component) -> int:
    """Return the usual points of a step. Most go into the direction, which an anchor gives."""
    if component.anchored:
        return _USUAL_POINTS
    return max(_USUAL_POINTS, _POINTS_PER_DIMENSION * component.normal.mean.size)
