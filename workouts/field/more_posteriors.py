"""Posteriors that were written to test the default, and not to tune it.

Each has two parameters whose marginal density is known, so a grid in those gives the references.
"""

import numpy as np
import qmcpy as qp
from scipy import special, stats

import qmcpy_ais as qa
from workouts.field.case import Case
from workouts.field.posteriors import log_normal

NODES, WEIGHTS = special.roots_hermitenorm(60)


def case(name, kind, make, log_marginal, box, cells=400):
    """`make(S, g)` builds the integrand, and `g` reads its first two coordinates."""
    edges = [np.linspace(*ends, cells + 1) for ends in box]
    grid = np.array(np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges))).reshape(2, -1)
    logs = log_marginal(*grid) + np.log(np.ptp(box, axis=1).prod() / cells**2)
    masses = special.softmax(logs)
    mean = grid @ masses
    sd = np.sqrt(grid**2 @ masses - mean**2)

    def build(S):
        return make(S, lambda x: x[:, :2] / sd)

    source, log_evidence = "A grid in two parameters.", special.logsumexp(logs)
    return Case(name, kind, build, mean / sd, source, abs_tol=0.03, log_evidence=log_evidence)


def free(d, log_density):
    return lambda S, g: qa.Posterior(S(d), log_density, g=g)


def planar(name, kind, log_density, box):
    return case(name, kind, free(2, lambda x: log_density(*x.T)), log_density, box)


def ranging():
    """A place from its distances to two beacons, one of them measured badly."""

    def log_density(x, y):
        return log_normal(np.hypot(x, y), 3, 0.05) + log_normal(np.hypot(x - 2, y - 1), 2.5, 1)

    return planar("ranging", "ridge: a closed ring", log_density, [(-3.4, 3.4)] * 2)


def gain_and_signal():
    """Only the product of the two is measured."""

    def log_density(a, b):
        return log_normal(a * b, 1.5, 0.15) + log_normal(a, 0.4, 1.5) + log_normal(b, 0, 1.5)

    return planar("gain_and_signal", "ridge: two hyperbolas", log_density, [(-8, 8)] * 2)


def two_clumps():
    """The location and log scale of a Cauchy law, from data in two clumps."""
    y = np.array([-4.1, -3.9, -4.3, 3.2, 3.6, 3.1, 3.3])

    def log_density(place, log_scale):
        fit = stats.cauchy.logpdf(y, place[:, None], np.exp(log_scale)[:, None]).sum(1)
        return fit + log_normal(place, 0, 5) + log_normal(log_scale, -1, 1)

    return planar("two_clumps", "modes: two joined funnels", log_density, [(-16, 16), (-5, 4)])


def orbit():
    """A frequency and a log noise on intervals, and two amplitudes, from twelve uneven times."""
    rng = np.random.RandomState(11)
    t = np.sort(rng.uniform(0, 10, 12))
    y = np.sin(2.7 * t + 1) + 0.7 * rng.randn(12)
    box = [(0.5, 8), (-2, 1)]

    def log_weight(x):
        curve = x[:, 2:3] * np.cos(x[:, :1] * t) + x[:, 3:] * np.sin(x[:, :1] * t)
        return log_normal(y, curve, np.exp(x[:, 1:2])).sum(1)

    def log_marginal(frequency, log_noise):
        waves = np.stack([f(frequency[:, None] * t) for f in (np.cos, np.sin)], axis=1)
        waves, scaled = waves / np.exp(log_noise)[:, None, None], y / np.exp(log_noise)[:, None]
        gram, pull = np.eye(2) + waves @ waves.swapaxes(1, 2), waves @ scaled[..., None]
        gain = (pull * np.linalg.solve(gram, pull)).sum((1, 2)) - np.linalg.slogdet(gram)[1]
        return log_normal(scaled, 0, 1).sum(1) - t.size * log_noise + gain / 2 - np.log(22.5)

    laws = [stats.uniform(low, high - low) for low, high in box] + [stats.norm()] * 2

    def make(S, g):
        return qa.SelfNormalized(qp.SciPyWrapper(S(4), laws), g, log_weight)

    return case("orbit", "modes: aliases of unequal mass", make, log_marginal, box, 250)


def clinics():
    """The mean and log spread of eleven clinics' log odds, and those log odds themselves."""
    treated = np.array([20, 14, 31, 9, 25, 40, 18, 12, 27, 22, 16])
    cured = np.array([5, 2, 13, 1, 4, 17, 3, 5, 6, 10, 2])

    def log_prior(mean, log_spread):
        return log_normal(mean, 0, 2) + log_normal(log_spread, -0.7, 1)

    def log_binomial(odds):
        return cured * odds - treated * np.logaddexp(0, odds)

    def log_density(x):
        groups = log_binomial(x[:, 2:]) + log_normal(x[:, 2:], x[:, :1], np.exp(x[:, 1:2]))
        return log_prior(*x.T[:2]) + groups.sum(1)

    def log_marginal(mean, log_spread):
        odds = (mean[:, None] + np.exp(log_spread)[:, None] * NODES)[..., None]
        groups = special.logsumexp(log_binomial(odds), 1, (WEIGHTS / WEIGHTS.sum())[:, None])
        return log_prior(mean, log_spread) + groups.sum(1)

    kind, box = "hierarchy: centred, binomial", [(-3, 1), (-5.5, 1.2)]
    return case("clinics", kind, free(13, log_density), log_marginal, box, 60)


def local_level():
    """The log step and log noise of a random walk that is read fifteen times, and its levels."""
    rng = np.random.RandomState(12)
    y = np.cumsum(0.6 * rng.randn(15)) + 0.5 * rng.randn(15)

    def log_density(x):
        steps, scales = np.diff(x[:, 2:], prepend=0), np.exp(x[:, :2])
        walk = log_normal(steps, 0, scales[:, :1]) + log_normal(y, x[:, 2:], scales[:, 1:])
        return log_normal(x[:, :2], -0.5, 0.7).sum(1) + walk.sum(1)

    def log_marginal(log_step, log_noise):
        rates, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, 16)] * 2))
        sd = np.sqrt(np.exp(2 * log_step)[:, None] * rates + np.exp(2 * log_noise)[:, None])
        prior = log_normal(log_step, -0.5, 0.7) + log_normal(log_noise, -0.5, 0.7)
        return prior + log_normal(y @ axes, 0, sd).sum(1)

    kind = "hierarchy: a chain between two scales"
    return case("local_level", kind, free(17, log_density), log_marginal, [(-4.5, 2)] * 2, 100)


def permeability():
    """A field of 150 normal terms, from two readings that are not linear in two of its averages."""
    axes = np.linalg.qr(np.random.RandomState(13).randn(150, 2))[0]

    def log_weight(u, v):
        return log_normal(np.exp(u) + v, 2.5, 0.1) + log_normal(v + 0.3 * u**2, 0.8, 0.3)

    def log_marginal(u, v):
        return log_weight(u, v) + log_normal(u, 0, 1) + log_normal(v, 0, 1)

    def make(S, g):
        prior = qp.Gaussian(S(150))
        return qa.SelfNormalized(prior, lambda z: g(z @ axes), lambda z: log_weight(*(z @ axes).T))

    kind = "inverse problem: 150 dimensions, bent in two"
    return case("permeability", kind, make, log_marginal, [(-4, 2), (-2, 3.5)])


CASES = [
    each()
    for each in (ranging, gain_and_signal, two_clumps, orbit, clinics, local_level, permeability)
]
