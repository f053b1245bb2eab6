"""Fit a mixture with t tails to a cloud, by expectation–maximization (EM; Cappé et al. 2008).

A component is a `Triangular` map. It is either a normal law, or bent by conditionals. Every choice,
of a component's form and of the number of components, goes by penalized likelihood.

The points of a cloud may be correlated. So `size` says how many independent points a cloud is
worth, which may be less than its effective size. Log-likelihoods and costs are for one point.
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

# The total log-likelihood that a parameter must bring. It is above Akaike's 1, because particles
# are correlated.
_PARAMETER_PENALTY = 1.5
# The steps of EM that follow a new start.
_EM_STEPS = 3
# The search for the number of components ends when this number of doublings in a row gain nothing.
_MOST_FAILED_DOUBLINGS = 2
# The fewest independent points to which a component is fitted. A bent map needs twice as many.
_LEAST_COMPONENT_SIZE = 12
# The fit of a component ignores the points in which it has no more than this share.
_LEAST_RESPONSIBILITY = 0.01
# A component with no more than this share of the mass is dropped.
_NEGLIGIBLE_MASS = 1e-7
# The components of a mixture may bend if their number times the dimension is at most this.
_MOST_BENT_COORDINATES = 48
# The share of a defensive wide fit, where the fit that it defends has the share 1.
_WIDE_SHARE = 1 / 16
# A fit whose log-weights have less than about this variance needs no rival.
_GOOD_LOG_WEIGHT_VARIANCE = 0.1
# A mixture gets a rival from a new start if its components times the dimension are at most this. A
# larger mixture came from ascents, which no clustering would better.
_MOST_RIVALLED_COORDINATES = 256
# In more dimensions than this, a bent map takes far longer to fit than the points that it saves.
_LARGEST_BENT_DIMENSION = 128


class MixtureFit(NamedTuple):
    """A fitted mixture of triangular maps is kept with the penalties for its parameters.

    Attributes:
        maps: The components.
        masses: Each component's share of the target's mass.
        costs: Each component's penalty, in log-likelihood for one point of the whole cloud.
    """

    maps: tuple[Triangular, ...]
    masses: Array
    costs: Array

    @classmethod
    def of(cls, maps: tuple[Triangular, ...], masses: Array | None = None) -> "MixtureFit":
        """Mix maps that owe nothing to the points at hand, by default with even masses."""
        even = np.full(len(maps), 1 / len(maps))
        return cls(maps, even if masses is None else masses, np.zeros(len(maps)))

    @property
    def main(self) -> Triangular:
        """This is the component with the largest mass."""
        return self.maps[self.masses.argmax()]

    def proposal(self, coordinates: Coordinates, wide: "MixtureFit | None" = None) -> Transport:
        """Return the proposal that samples the fit, as a defensive mixture if `wide` is given."""
        maps = self.maps
        shares = np.maximum(self.masses**FLATTENING, LEAST_SHARE / len(maps))
        shares = shares / shares.sum()
        if wide:
            maps = maps + wide.maps
            shares = np.append(shares, _WIDE_SHARE * wide.masses)
        return Transport(coordinates, maps, shares / shares.sum())

    def log_parts(self, w: Array, tailed: bool = True) -> Array:
        """Return the log of each component's mass times its density at the points `w`.

        The shape is `(components, n)`. The densities have their t tails only if `tailed`.
        """
        return np.log(self.masses)[:, None] + log_densities(self.maps, w, tailed)


def fit_mixture(cloud: Cloud, size: float, rng: Generator) -> MixtureFit | None:
    """Fit one triangular map or any number of normals to a cloud that is worth `size` points.

    The result is `None` if the points bear no fit at all.
    """
    em = _Fitter(cloud, size / cloud.size)
    return max([em.single(bend=True), em.turned(), em.normals(rng)], key=em.score)


def refit_mixture(
    cloud: Cloud, size: float, heights: Array, rng: Generator, old: MixtureFit, stalled: bool
) -> MixtureFit:
    """Improve on an `old` fit, given a cloud and the target's log-densities `heights` there.

    The old fit is returned if no new one is better. Mixtures take long to fit, so an old fit of a
    single map gets a mixture for a rival only once it has `stalled`.
    """
    em = _Fitter(cloud, size / cloud.size)
    d = cloud.z.shape[1]
    count = len(old.maps)

    def judged(fit: MixtureFit | None) -> _Judged:
        if fit is None:
            return _Judged(-np.inf, np.inf, old)
        logs = log_sum_exp(fit.log_parts(cloud.z))
        log_weights = heights - logs
        misfit = log_misfit(cloud, log_weights)
        # Neither the likelihood nor the misfit minds a thin tail, which the variance does. So the
        # log of the mean weight is compared with the mean of the log-weights.
        tail = float(log_sum_exp(log_weights + np.log(cloud.weights)) - log_weights @ cloud.weights)
        likelihood = float(logs @ cloud.weights - fit.costs.sum())
        return _Judged(likelihood - misfit - tail, misfit + tail, fit)

    fits = [em.single(bend=True), em.turned()]
    if single := max(fits, key=em.score):
        starts = [each for each in (single.main, old.main) if each.conditionals]
        fits += [single._replace(maps=(regressed(each, cloud, heights),)) for each in starts]
    best = max(map(judged, [*fits, old, recentred(old, cloud)]), key=lambda each: each.merit)
    if best.misfit < np.log(_GOOD_LOG_WEIGHT_VARIANCE) / 2 or (count == 1 and not stalled):
        return best.fit

    # The rivals are one more step from the old mixture, and normals from a new start.
    shares = em.shares(old)
    new = em.normals(rng) if count * d <= _MOST_RIVALLED_COORDINATES else None
    most_bent = _MOST_BENT_COORDINATES / d
    fits = [em.step(shares, old, bend=1 < count <= most_bent), new]
    if new and len(new.maps) <= most_bent:
        fits.append(em.step(em.shares(new), new, bend=True))
    return max([best, *map(judged, fits)], key=lambda each: each.merit).fit


def recentred(fit: MixtureFit, cloud: Cloud) -> MixtureFit | None:
    """Move a fit of a single normal to the cloud's mean. Return `None` for any other fit.

    In many dimensions the mean is far from the mode, where Laplace's approximation puts a normal.
    """
    if len(fit.maps) > 1 or fit.main.conditionals:
        return None
    cost = _PARAMETER_PENALTY * cloud.mean.size / 2 / cloud.size
    return MixtureFit((Triangular(cloud.mean, fit.main.factor),), fit.masses, np.array([cost]))


class _Judged(NamedTuple):
    """This is a fit, judged against the target's log-densities."""

    merit: float  # the penalized log-likelihood less the misfit; the largest wins
    misfit: float  # about the log of the standard deviation of the log-weights, plus a tail's term
    fit: MixtureFit


class _Fitter(NamedTuple):
    """A fitter takes the steps of EM on one cloud. A fit that the points do not bear is `None`."""

    cloud: Cloud
    worth: float  # how many independent points one effective point is worth

    def shares(self, fit: MixtureFit, tailed: bool = True) -> Array:
        """Take the E step: return each component's share in each point, shape `(components, n)`."""
        return normalized(fit.log_parts(self.cloud.z, tailed).T).T

    def score(self, fit: MixtureFit | None) -> float:
        """Return the penalized log-likelihood of a fit."""
        if fit is None:
            return -np.inf
        likelihood = log_sum_exp(fit.log_parts(self.cloud.z)) @ self.cloud.weights
        return float(likelihood - fit.costs.sum())

    def single(self, bend: bool) -> MixtureFit | None:
        """Fit a single map, which is a normal unless it may `bend`."""
        return self.step(np.ones((1, len(self.cloud.z))), None, bend)

    def turned(self) -> MixtureFit | None:
        """Fit a single bent map on axes that follow the cloud's bends."""
        size = self.cloud.size * self.worth
        if self.cloud.distinct < _LEAST_COMPONENT_SIZE:
            return None
        found = fit_turned(self.cloud, size)
        if not found:
            return None
        turned, parameters = found
        return MixtureFit((turned,), np.ones(1), np.array([_PARAMETER_PENALTY * parameters / size]))

    def normals(self, rng: Generator) -> MixtureFit | None:
        """Fit a mixture of two or more normals, and double their number while that pays."""
        cloud = self.cloud
        size = cloud.size * self.worth
        whole = self.single(bend=False)
        whitened = whole.main.pull(cloud.z)[0] if whole else cloud.z
        best = None
        best_score = self.score(whole)
        count = 2
        failures = 0
        while failures < _MOST_FAILED_DOUBLINGS and count * _LEAST_COMPONENT_SIZE < size:
            fit = self.step(_nearest_seeds(whitened, cloud.weights, count, rng), None, bend=False)
            for _ in range(_EM_STEPS):
                if fit:
                    fit = self.step(self.shares(fit, tailed=False), None, bend=False)
            score = self.score(fit)
            # The first mixture is kept even if a single normal beats it.
            if score > best_score or count == 2:
                best = fit
                failures = 1 if score <= best_score else 0
                best_score = max(best_score, score)
            else:
                failures += 1
            count *= 2
        return best

    def step(self, shares: Array, old: MixtureFit | None, bend: bool) -> MixtureFit | None:
        """Take the M step: fit each component to the points, weighted by its row of `shares`.

        A component of an `old` fit stays as it is if it has too few points to do better.
        """
        found = []
        for k, mass in enumerate(shares @ self.cloud.weights):
            # An option is a map, with its cost for one of the component's own points.
            options = [(old.maps[k], old.costs[k] / max(mass, _NEGLIGIBLE_MASS))] if old else []
            weights = shares[k] * self.cloud.weights
            rows = np.flatnonzero(shares[k] > _LEAST_RESPONSIBILITY)
            if mass > _NEGLIGIBLE_MASS and weights[rows].any():
                part = Cloud(self.cloud.z[rows], weights[rows] / weights[rows].sum())
                options += _fit_component(part, part.size * self.worth, bend)
                if len(options) > 1:
                    maps, costs = zip(*options, strict=True)
                    scores = log_densities(maps, part.z) @ part.weights - costs
                    options = [options[scores.argmax()]]
            if mass > _NEGLIGIBLE_MASS and options:
                chosen, cost = options[0]
                found.append((chosen, mass, mass * cost))
        if not found:
            return None
        maps, masses, costs = zip(*found, strict=True)
        return MixtureFit(maps, np.array(masses) / sum(masses), np.array(costs))


def _fit_component(cloud: Cloud, size: float, bend: bool) -> list[tuple[Triangular, float]]:
    """Fit a normal and, if it may `bend`, a bent map. Return those that the points bear.

    Each map comes with its cost for one point.
    """
    if size < _LEAST_COMPONENT_SIZE or not np.ptp(cloud.z, axis=0).all():
        return []
    d = cloud.z.shape[1]
    found = []
    freedom = size - d - 2
    if freedom > d / 2:
        # The inverse of a sample covariance is too large by about size / freedom.
        factor = cloud.factor * np.sqrt(size / freedom)
        if abs(factor.diagonal()).min() > 0:
            cost = _PARAMETER_PENALTY * (d + 1) * (d + 2) / 2 / freedom
            found.append((Triangular(cloud.mean, factor), cost))
    # Copies of a few points would be fitted exactly, with scales of 0.
    bend = bend and cloud.distinct >= _LEAST_COMPONENT_SIZE
    if bend and size > 2 * _LEAST_COMPONENT_SIZE and d <= _LARGEST_BENT_DIMENSION:
        bent, parameters = fit_triangular(cloud, size)
        found.append((bent, _PARAMETER_PENALTY * parameters / size))
    return found


def _nearest_seeds(points: Array, weights: Array, count: int, rng: Generator) -> Array:
    """Choose up to `count` seeds as k-means++ does (Arthur and Vassilvitskii 2007).

    Returns:
        Shares of shape `(seeds, n)`, which are 1 for each point's nearest seed and otherwise 0.
    """
    distances: list[Array] = []  # squared, from each seed
    nearest = np.full(len(points), 1e300)
    while len(distances) < count and nearest @ weights > 0:
        chances = weights * nearest
        seed = points[rng.choice(len(points), p=chances / chances.sum())]
        distances.append(squared_norms(points - seed))
        nearest = np.minimum(nearest, distances[-1])
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)
