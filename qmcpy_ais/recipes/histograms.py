"""A product of histograms, fitted by cross-entropy steps (Rubinstein 1999).

It can cover more regions than any list of components, such as all the ways in which k parts of n
can fail.
"""

from dataclasses import dataclass, replace

import numpy as np

from qmcpy_ais.estimation.forecast import MONTE_CARLO_RATE
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.weights import tempered
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import Components
from qmcpy_ais.fitting.histograms import Products, fit_products, is_product
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.detection import Effort
from qmcpy_ais.pilots.findings import Findings
from qmcpy_ais.pilots.incumbent import Incumbent
from qmcpy_ais.pilots.offers import Check, Offer, Sequel
from qmcpy_ais.pilots.ranking import TRIAL_COPIES, Ranking
from qmcpy_ais.pilots.target import LEAST_HITS
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.proposals.base import log_sum_exp
from qmcpy_ais.searches.cross_entropy import refine

# Components that have cost this many evaluations may be a few of very many. The checks of a product
# may cost about as much again.
_COSTLY_EVALUATIONS = 2**15
# This many components stay, for later searches, if a product covers the integral.
_KEPT_COMPONENTS = 2
# A product covers the integral if it needs at most this many times the run's evaluations so far.
_SUFFICIENT_FACTOR = 6
# The effort of each search beside a product.
_EFFORTS = (Effort.CHEAP, Effort.LAST)
# Its trial after those is this many times as long as the one before.
_LONGER_TRIAL = 4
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


def histograms(incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer | None:
    """Fit a product once the components have proved costly, and let a sequel check it."""
    covering, in_use = findings.covering, is_product(incumbent.proposal)
    if not (covering and covering.yardsticks and findings.leads) or findings.is_covered:
        return None
    if budget.pilots.spent - covering.began <= _COSTLY_EVALUATIONS and not in_use:
        return None
    own = budget.part()
    if not findings.rare or own.room < _COSTLY_EVALUATIONS / 2:
        return Offer()
    cloud = findings.as_regions(budget).cloud()
    products = cloud and _learned(own, cloud, incumbent.proposal if in_use else None)
    if not products:
        return Offer()
    proposal = products.defended(_FINAL_WIDE_COORDINATES)
    sequel = ProductCheck(proposal, products.undefended(), findings.components, findings.leads)
    return Offer(proposal, sequel=sequel)


@dataclass(frozen=True, eq=False)
class ProductCheck(Sequel):
    """A product covers the integral if it suffices before and after two searches beside it.

    Otherwise it stays an ordinary candidate, and the components go on.

    Attributes:
        proposal: The product.
        reach: The same without its defence: what a search may take it to cover.
        components: The components of the round so far.
        leads: Its leads.
        searches: How many searches there have been.
    """

    proposal: Proposal
    reach: Proposal
    components: Components
    leads: Components
    searches: int = 0

    def __call__(self, incumbent: Incumbent, findings: Findings, budget: PilotBudget) -> Offer:
        ranking = findings.ranking
        if self.searches == len(_EFFORTS):
            n = _LONGER_TRIAL * ranking.n
            if n * TRIAL_COPIES <= budget.room:
                ranking = ranking.without(self.proposal).trying(budget, self.proposal, n)
                findings = replace(findings, ranking=ranking)
                if _suffices(self.proposal, ranking, budget):
                    return Offer(findings=replace(findings, is_covered=True).without_clouds())
        elif self.searches or _suffices(self.proposal, ranking, budget):
            # Only its own steps show whether a lead comes to a region that the product lacks.
            for leads in (self.leads, findings.leads) if self.searches else ():
                refine(budget.part().at_most(_COSTLY_EVALUATIONS), leads[:_KEPT_COMPONENTS])
            limit = ranking.detection_limit(budget, self.proposal, self.reach)
            return Offer(
                findings=replace(findings, components=self.components[:_KEPT_COMPONENTS]),
                check=Check(limit, _EFFORTS[self.searches]),
                sequel=replace(self, searches=self.searches + 1),
            )
        return Offer(findings=replace(findings, components=self.components, leads=self.leads))


def _suffices(product: Proposal, ranking: Ranking, budget: PilotBudget) -> bool:
    """Whether a product's trial foretells little work, even at the rate of IID points."""
    pilots, tried = budget.pilots, ranking.of(product)
    if pilots.spending or not tried:
        return False
    # Components that miss most of the integral have set the ranking too fine a tolerance.
    alone = Ranking(ranking.n).adding(pilots, replace(tried, rate=MONTE_CARLO_RATE))
    return alone.work(pilots) <= _SUFFICIENT_FACTOR * pilots.spent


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
