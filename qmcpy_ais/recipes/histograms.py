"""A product of histograms, fitted by cross-entropy steps (Rubinstein 1999).

It can cover more regions than any list of components, such as all the ways in which k parts of n
can fail.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qmcpy_ais.estimation.forecast import forecast
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.histograms import Products, fit_products, is_product
from qmcpy_ais.pilots.budget import COVERING_SHARE, PilotBudget
from qmcpy_ais.pilots.findings import Choice, Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Offer, Sequel
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.pilots.trials import LOG_LARGEST_EXCESS, Trials
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.searches.cross_entropy import refine
from qmcpy_ais.searches.exploration import ROUND_SWEEP, Effort, Exploration
from qmcpy_ais.searches.failure_regions import FailureSearch

# Components that have cost this many evaluations may be a few of very many. The checks of a product
# may cost about as much again.
_COSTLY_EVALUATIONS = 2**15
# This many components stay, for later searches, if a product ends the round.
_KEPT_COMPONENTS = 2
# A product ends the round if it needs at most this many times the evaluations of the run so far.
_SUFFICIENT_FACTOR = 6
# For each step: its points in units, and how many coordinates of a point come from a wide law.
# Without those, a coordinate that one step happens to miss would never be met again.
_STEPS = ((1, 4), (1, 4), (1, 2), (1, 2), (2, 1), (2, 1), (4, 1))
# The fewest points in a unit.
_LEAST_UNIT = 2**12
# A unit has this share of the run's evaluations so far, where that makes more.
_UNIT_SHARE = 1 / 48
# In the end, this many coordinates of a point come from a wide law, on average.
_FINAL_WIDE_COORDINATES = 0.5
# A fit reads the hits of this many steps.
_POOLED_STEPS = 4
# Tempering keeps this share of those hits as their effective sample size.
_KEPT_SHARE = 0.1
# The first points keep this share of each fit, so that no way to fail that they show is lost.
_START_SHARE = 0.02
# This many effective hits make a good fit.
_AMPLE_HITS = 1000
# Products are of no use if a full pool's weights must still be tempered below this power.
_LEAST_POWER = 0.25


def histograms(
    incumbent: Incumbent, findings: Findings, budget: PilotBudget, check: type["ProductCheck"]
) -> Offer | None:
    """Fit a product once the components have proved costly, and let a sequel `check` it.

    Returns `None` until then.
    """
    in_use = is_product(incumbent.proposal)
    if not findings.trials or budget.used <= (0 if in_use else _COSTLY_EVALUATIONS):
        return None
    own = budget.part_of_phase(COVERING_SHARE).part(1 / 2)
    if not findings.rare or own.room < _COSTLY_EVALUATIONS / 2:
        return Offer()
    cloud = findings.as_regions(budget).cloud()
    products = cloud and _learned(own, cloud, incumbent.proposal if in_use else None)
    if not products:
        return Offer()
    return Offer(sequel=check(products.defended(_FINAL_WIDE_COORDINATES), products.undefended()))


@dataclass(frozen=True, eq=False)
class ProductCheck(Sequel):
    """End the round on a product if it suffices before and after a search beyond it.

    Otherwise the product becomes an ordinary candidate, and the components go on.

    Attributes:
        proposal: The product.
        reach: The same without its defence: what a search may take it to cover.
        search: The kind of exploration.
    """

    proposal: Proposal
    reach: Proposal
    search: ClassVar[type[Exploration]] = Exploration

    def __call__(self, incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
        assert findings.trials
        if not (first := _sufficing(budget, self.proposal, findings.trials)):
            return Offer(self.proposal)
        limit = first.detection_limit(budget, self.reach)
        found = replace(findings, components=findings.components[:_KEPT_COMPONENTS])
        part = budget.part(1 / 4, _COSTLY_EVALUATIONS / 2)
        found = self.search(part, found).beyond(limit, ROUND_SWEEP, Effort.CHEAP)
        # Only its own steps show whether a lead comes to a region that the product lacks.
        for leads in (findings.leads, found.leads):
            refine(budget.part(1 / 4, _COSTLY_EVALUATIONS), leads[:_KEPT_COMPONENTS])
        part = budget.part(1 / 2, _COSTLY_EVALUATIONS)
        found = self.search(part, found).beyond(limit, ROUND_SWEEP, Effort.LAST)
        if not (second := _sufficing(budget, self.proposal, replace(first, n=4 * first.n))):
            findings = replace(findings, design_points=found.design_points)
            return Offer(self.proposal, findings=findings)
        choice = Choice.of(second, budget.pilots, points=2 * second.cost)
        return Offer(choice=choice, is_final=True, findings=replace(found, trials=second))


class FailureProductCheck(ProductCheck):
    """This is the same check, for a problem whose points come with a safety margin."""

    search: ClassVar[type[Exploration]] = FailureSearch


def _sufficing(budget: PilotBudget, product: Proposal, like: Trials) -> Trials | None:
    """Give a product a trial of its own, and return that if it foretells little work.

    Components that miss most of the integral have set the other trials too fine a yardstick.
    """
    if like.spending or like.cost > budget.room:
        return None
    trials = Trials(like.n, like.copies, spending=False).entering(budget, product)
    excess = np.exp(min(trials.best.log_excess, LOG_LARGEST_EXCESS))
    needed = forecast(trials.cost, excess, independent=True)
    return trials if needed <= _SUFFICIENT_FACTOR * budget.pilots.spent else None


def _learned(budget: PilotBudget, start: Cloud, first: Proposal | None) -> Products | None:
    """Step from some points of the integral, or from a `first` product. `None` if none suits."""
    target = budget.target
    unit = max(_LEAST_UNIT, _UNIT_SHARE * budget.pilots.spent)
    draws: list[tuple[Proposal, int, Sample]] = []
    cloud = start
    for step, (units, wide) in enumerate(_STEPS):
        if budget.room < _LEAST_UNIT:
            break
        count = budget.affordable(units * unit)
        proposal = first if first and not draws else fit_products(cloud).defended(wide)
        sample = budget.pilots.sample(proposal, count)
        hits = sample.take(target.is_hit(sample))
        if len(hits) < LEAST_HITS:
            return None
        draws = [*draws, (proposal, count, hits)][-_POOLED_STEPS:]
        hits = Sample.join([own for _, _, own in draws])
        # This is the balance heuristic: a point that one step seldom gives, another may give often.
        log_density = log_sum_exp(np.array([np.log(n) - q.log_weight(hits.z) for q, n, _ in draws]))
        weights, power = tempered(target.log_height(hits) - log_density, _KEPT_SHARE * len(hits))
        latest = Cloud(hits.z, weights)
        cloud = Cloud.join([latest, start], np.array([1 - _START_SHARE, _START_SHARE]))
        if step >= _POOLED_STEPS - 1 and power < _LEAST_POWER:
            return None
        if power == 1 and latest.size > _AMPLE_HITS:
            break
    return fit_products(cloud) if draws else None
