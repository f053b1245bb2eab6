"""A mixture with t tails for a cloud, by expectation–maximization (Cappé et al. 2008).

Every choice, of a component's form and of their number, goes by penalized likelihood.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.weights import normalized
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.fitting.components import FLATTENING, LEAST_SHARE
from qmcpy_ais.fitting.regression import log_misfit, regressed
from qmcpy_ais.fitting.triangular import fit_triangular, fit_turned
from qmcpy_ais.proposals.base import log_sum_exp, squared_norms
from qmcpy_ais.proposals.transport import Coordinates, Transport, log_densities
from qmcpy_ais.proposals.triangular import Triangular

# The log-likelihood that a parameter must bring: above Akaike's 1, as particles are correlated.
_PENALTY = 1.5
# Steps from a new start, and the doublings of the components that may fail before the search ends.
_STEPS, _PATIENCE = 3, 2
# A fit takes so many effective points, and ignores those that belong to it less than this.
_LEAST_SIZE, _FOREIGN = 12, 0.01
# A component with less of the mass is dropped.
_NEGLIGIBLE = 1e-7
# Several components may bend if they have so many coordinates in all. A wide fit gets this share.
_MOST_BENT, _DEFENCE = 48, 1 / 16
# A single map whose log-weights have this variance needs no rival.
_CLOSE = 0.1
# A mixture with more coordinates in all came from ascents, which no clustering would better.
_MOST_RIVALLED = 256
# In more dimensions a triangular map takes far longer to fit than the points that it saves.
_LARGEST_BENT = 128


class MixtureFit(NamedTuple):
    """Components, their masses, and what each has cost in log-likelihood by being fitted."""

    maps: tuple[Triangular, ...]
    masses: Array
    costs: Array

    @classmethod
    def of(cls, maps: tuple[Triangular, ...], masses: Array | None = None) -> "MixtureFit":
        """Of maps that owe nothing to the points at hand; by default with even masses."""
        even = np.full(len(maps), 1 / len(maps))
        return cls(maps, even if masses is None else masses, np.zeros(len(maps)))

    @property
    def main(self) -> Triangular:
        return self.maps[self.masses.argmax()]

    def proposal(self, coordinates: Coordinates, wide: "MixtureFit | None" = None) -> Transport:
        """As a defensive mixture, if a `wide` fit is given."""
        shares = np.maximum(self.masses**FLATTENING, LEAST_SHARE / len(self.maps))
        maps, shares = self.maps, shares / shares.sum()
        if wide:
            maps, shares = maps + wide.maps, np.append(shares, _DEFENCE * wide.masses)
        return Transport(coordinates, maps, shares / shares.sum())

    def log_parts(self, w: Array, tailed: bool = True) -> Array:
        """log of each component's mass times its density; shape `(components, n)`."""
        return np.log(self.masses)[:, None] + log_densities(self.maps, w, tailed)


def fit_mixture(cloud: Cloud, size: float, rng: Generator) -> MixtureFit | None:
    """For a cloud that is worth `size` points: one triangular map, or any number of normals."""
    em = _Steps(cloud, size / cloud.size)
    return max([em.single(bend=True), em.turned(), em.normals(rng)], key=em.score)


def refit_mixture(
    cloud: Cloud, size: float, heights: Array, rng: Generator, old: MixtureFit, stalled: bool
) -> MixtureFit:
    """The same where the target's log-densities are known, and an old fit.

    Mixtures take long to fit, so a single map has none for a rival until it has `stalled`.
    """
    em, d, count = _Steps(cloud, size / cloud.size), cloud.z.shape[1], len(old.maps)

    def judged(fit: MixtureFit | None) -> _Judged:
        if fit is None:
            return _Judged(-np.inf, np.inf, old)
        logs = log_sum_exp(fit.log_parts(cloud.z))
        misfit, weights = log_misfit(cloud, heights - logs), heights - logs
        # Neither the likelihood nor the misfit minds a thin tail, which the variance does.
        tail = float(log_sum_exp(weights + np.log(cloud.weights)) - weights @ cloud.weights)
        return _Judged(
            float(logs @ cloud.weights - fit.costs.sum()) - misfit - tail, misfit + tail, fit
        )

    fits = [em.single(bend=True), em.turned()]
    if single := max(fits, key=em.score):
        starts = [each for each in (single.main, old.main) if each.conditionals]
        fits += [single._replace(maps=(regressed(each, cloud, heights),)) for each in starts]
    best = max(map(judged, [*fits, old, recentred(old, cloud)]), key=lambda each: each.worth)
    if best.misfit < np.log(_CLOSE) / 2 or (count == 1 and not stalled):
        return best.fit
    shares, new = em.shares(old), em.normals(rng) if count * d <= _MOST_RIVALLED else None
    fits = [em.step(shares, old, 1 < count <= _MOST_BENT / d), new]
    if new and len(new.maps) <= _MOST_BENT / d:
        fits.append(em.step(em.shares(new), new, True))
    return max([best, *map(judged, fits)], key=lambda each: each.worth).fit


def recentred(fit: MixtureFit, cloud: Cloud) -> MixtureFit | None:
    """A single normal at the cloud's mean. In many dimensions that is far from the mode."""
    if len(fit.maps) > 1 or fit.main.conditionals:
        return None
    cost = _PENALTY * cloud.mean.size / 2 / cloud.size
    return MixtureFit((Triangular(cloud.mean, fit.main.factor),), fit.masses, np.array([cost]))


class _Judged(NamedTuple):
    worth: float
    misfit: float
    fit: MixtureFit


class _Steps(NamedTuple):
    cloud: Cloud
    worth: float  # of an effective point, in independent ones

    def shares(self, fit: MixtureFit, tailed: bool = True) -> Array:
        """The E step: each component's share in each point."""
        return normalized(fit.log_parts(self.cloud.z, tailed).T).T

    def score(self, fit: MixtureFit | None) -> float:
        if fit is None:
            return -np.inf
        likelihood = log_sum_exp(fit.log_parts(self.cloud.z)) @ self.cloud.weights
        return float(likelihood - fit.costs.sum())

    def single(self, bend: bool) -> MixtureFit | None:
        return self.step(np.ones((1, len(self.cloud.z))), None, bend)

    def turned(self) -> MixtureFit | None:
        """A single map on axes of its own."""
        if not (found := fit_turned(self.cloud, size := self.cloud.size * self.worth)):
            return None
        return MixtureFit(found[:1], np.ones(1), np.array([_PENALTY * found[1] / size]))

    def normals(self, rng: Generator) -> MixtureFit | None:
        """Of two or more, whose number doubles while that pays."""
        cloud, whole, best = self.cloud, self.single(bend=False), None
        count, failed, most = 1, 0, self.score(whole)
        white = whole.main.pull(cloud.z)[0] if whole else cloud.z
        while failed < _PATIENCE and (count := 2 * count) * _LEAST_SIZE < cloud.size * self.worth:
            fit = self.step(_k_means(white, cloud.weights, count, rng), None, False)
            for _ in range(_STEPS):
                fit = fit and self.step(self.shares(fit, tailed=False), None, False)
            failed += 1
            if (score := self.score(fit)) > most or count == 2:
                best, failed, most = fit, int(score <= most), max(most, score)
        return best

    def step(self, shares: Array, old: MixtureFit | None, bend: bool) -> MixtureFit | None:
        """The M step. A component that has too few points to do better stays as it is."""
        found = []
        for k, mass in enumerate(shares @ self.cloud.weights):
            own = [(old.maps[k], old.costs[k] / max(mass, _NEGLIGIBLE))] if old else []
            weights = shares[k] * self.cloud.weights
            rows = np.flatnonzero(shares[k] > _FOREIGN)
            if mass > _NEGLIGIBLE and weights[rows].any():
                part = Cloud(self.cloud.z[rows], weights[rows] / weights[rows].sum())
                own += _fits(part, part.size * self.worth, bend)
                if len(own) > 1:
                    maps, costs = zip(*own, strict=True)
                    own = [own[(log_densities(maps, part.z) @ part.weights - costs).argmax()]]
            found += [(each, mass, mass * cost) for each, cost in own if mass > _NEGLIGIBLE]
        if not found:
            return None
        maps, masses, costs = zip(*found, strict=True)
        return MixtureFit(maps, np.array(masses) / sum(masses), np.array(costs))


def _fits(cloud: Cloud, size: float, bend: bool) -> list[tuple[Triangular, float]]:
    """A normal and a triangular map, as far as the points bear them; and their costs a point."""
    d, found = cloud.z.shape[1], []
    if size < _LEAST_SIZE or not np.ptp(cloud.z, axis=0).all():
        return []
    if (free := size - d - 2) > d / 2:
        factor = cloud.factor * np.sqrt(size / free)
        if abs(factor.diagonal()).min() > 0:
            found.append((Triangular(cloud.mean, factor), _PENALTY * (d + 1) * (d + 2) / 2 / free))
    if bend and size > 2 * _LEAST_SIZE and d <= _LARGEST_BENT:
        bent, count = fit_triangular(cloud, size)
        found.append((bent, _PENALTY * count / size))
    return found


def _k_means(points: Array, weights: Array, count: int, rng: Generator) -> Array:
    """Each point's nearest of `count` seeds, chosen as by Arthur and Vassilvitskii (2007)."""
    distances, nearest = list[Array](), np.full(len(points), 1e300)
    while len(distances) < count and nearest @ weights > 0:
        chances = weights * nearest
        seed = points[rng.choice(len(points), p=chances / chances.sum())]
        distances.append(squared_norms(points - seed))
        nearest = np.minimum(nearest, distances[-1])
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)
