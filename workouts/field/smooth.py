"""Smooth integrals of few variables with exact values, for lattice rules.

All three lists have been in view while the choice of a rule was developed.
"""

import numpy as np
import qmcpy as qp
from scipy import integrate, stats
from scipy.special import beta, digamma, exp1, gamma, ndtr, ndtri


def cube(d, g):
    return lambda S: qp.CustomFun(qp.Uniform(S(d)), g)


def normal(d, g):
    return lambda S: qp.CustomFun(qp.Gaussian(S(d), decomp_type="Cholesky"), g)


def keister(d):
    return lambda S: qp.Keister(S(d)), qp.Keister.get_exact_value(d)


def geometric_asian(d):
    t = np.arange(1, d + 1) / d
    mean, sd = np.log(30 / 35) - t.mean() / 8, np.sqrt(np.minimum.outer(t, t).mean()) / 2
    price = 35 * (np.exp(mean + sd**2 / 2) * ndtr(mean / sd + sd) - ndtr(mean / sd))
    options = {"asian_mean": "GEOMETRIC", "asian_mean_quadrature_rule": "RIGHT"}
    return lambda S: qp.FinancialOption(S(d), **options), price


def singular_faces(x):
    return np.log(x[..., 0]) * np.log1p(-x[..., 1]) / np.sqrt(x[..., 2])


def two_ridges(z):
    return np.cos(z.sum(-1) / 8**0.5) + np.exp((z[..., 0] - z[..., 7]) / 8**0.5)


RATES, RIDGE = 1 / np.arange(1.0, 7), 0.6 ** np.arange(39.0, -1, -1)
FIELD = {
    "keister6": keister(6),
    "exponential6": (cube(6, lambda x: np.exp(x @ RATES)), np.prod(np.expm1(RATES) / RATES)),
    "oscillatory5": (cube(5, lambda x: np.cos(x.sum(-1))), np.cos(2.5) * (2 * np.sin(0.5)) ** 5),
    "corner_peak4": (cube(4, lambda x: (1 + x.sum(-1)) ** -5.0), 1 / 120),
    "singular_faces3": (cube(3, singular_faces), 2.0),
    "two_ridges8": (normal(8, two_ridges), np.exp(-0.5) + np.exp(0.125)),
    "one_ridge40": (normal(40, lambda z: np.cos(z @ RIDGE)), np.exp(-RIDGE @ RIDGE / 2)),
    "geometric_asian16": geometric_asian(16),
}


def gaussian_peak():
    """Genz's, off the centre of the cube and with unequal widths."""
    a, w = np.array([2.2, 1.8, 1.4, 1.0, 0.6]), np.array([0.3, 0.8, 0.45, 0.1, 0.6])
    value = np.prod(np.sqrt(np.pi) / a * (ndtr(2**0.5 * a * (1 - w)) - ndtr(-(2**0.5) * a * w)))
    return cube(5, lambda x: np.exp(-((a * (x - w)) ** 2).sum(-1))), value


def diffusion():
    """1 / (1 + a·x), as the solution of a diffusion equation depends on its random coefficient."""
    a = 1.5 / np.arange(1, 10) ** 2

    def transform(t):
        return np.exp(-t) * np.prod(-np.expm1(-t * a) / (t * a))

    value = integrate.quad(transform, 0, 45, epsabs=0, epsrel=2e-14)[0]
    return cube(9, lambda x: 1 / (1 + x @ a)), value


def dirichlet_moment():
    """Powers of x and 1 − x, with an infinite slope or value on some faces."""
    p, q = np.array([-0.3, 0.5, 1.5, 0.2]), np.array([0.5, 1.0, 0.3, 2.5])
    return cube(4, lambda x: (x**p * (1 - x) ** q).prod(-1)), beta(p + 1, q + 1).prod()


def waves():
    """A sum of two plane waves on the cube, which is no product."""
    k = np.array([[2.5, 1.7, 1.1, 0.8, 0.4, 0.3, 0.1], [-0.6, 1.2, 2.0, -0.3, 0.7, 0.2, 0.5]])
    value = 2 + (np.expm1(1j * k) / (1j * k)).prod(1).imag.sum()
    return cube(7, lambda x: 2 + np.sin(x @ k.T).sum(-1)), value


def two_probits():
    """The chance of two answers in a probit model with 8 random effects."""
    a, b = np.linspace(0.6, 0.1, 8), 0.4 * np.cos(np.arange(8.0))
    b -= a * (a @ b) / (a @ a)
    value = ndtr(0.4 / np.sqrt(1 + a @ a)) * ndtr(-0.7 / np.sqrt(1 + b @ b))
    return normal(8, lambda z: ndtr(0.4 + z @ a) * ndtr(z @ b - 0.7)), value


def quadratic_bond():
    """A zero-coupon bond when the rate is the square of a Gaussian process at 6 dates."""
    t = np.arange(1, 7) / 6
    covariance, mean = 0.5 * np.minimum.outer(t, t), np.full(6, 0.4)
    matrix = np.eye(6) + covariance / 3
    value = np.exp(-mean @ np.linalg.solve(matrix, mean) / 6) / np.sqrt(np.linalg.det(matrix))

    def build(S):
        process = qp.Gaussian(S(6), mean=mean, covariance=covariance)
        return qp.CustomFun(process, lambda x: np.exp(-(x**2).mean(-1)))

    return build, value


def portfolio_moment():
    """The second moment of the sum of 10 lognormal prices with a common factor."""
    covariance = np.outer(vol := np.linspace(0.15, 0.4, 10), vol) * (0.6 + 0.4 * np.eye(10))
    means = np.exp(vol**2 / 2)

    def build(S):
        returns = qp.Gaussian(S(10), covariance=covariance)
        return qp.CustomFun(returns, lambda x: np.exp(x).sum(-1) ** 2)

    return build, means @ np.exp(covariance) @ means


def mixed_marginals():
    """Powers and a log of gamma, Weibull, beta and lognormal inputs."""
    laws = [stats.gamma(2.5), stats.weibull_min(1.5), stats.beta(2, 3), stats.lognorm(0.4)]

    def g(x):
        return np.log(x[..., 0]) * np.sqrt(x[..., 1]) + x[..., 2] ** 2 * x[..., 0] / x[..., 3]

    value = digamma(2.5) * gamma(4 / 3) + 0.2 * 2.5 * np.exp(0.08)
    return lambda S: qp.CustomFun(qp.SciPyWrapper(S(4), laws), g), value


FURTHER = {
    "gaussian_peak5": gaussian_peak(),
    "diffusion9": diffusion(),
    "dirichlet_moment4": dirichlet_moment(),
    "waves7": waves(),
    "two_probits8": two_probits(),
    "quadratic_bond6": quadratic_bond(),
    "portfolio_moment10": portfolio_moment(),
    "mixed_marginals4": mixed_marginals(),
}


def product_peak():
    """Genz's, with unequal widths."""
    a, w = np.array([3, 2.5, 2, 1.5, 1, 0.5]), np.array([0.7, 0.2, 0.55, 0.9, 0.35, 0.4])
    value = np.prod((np.arctan(a * (1 - w)) + np.arctan(a * w)) / a)
    return cube(6, lambda x: (1 / (1 + (a * (x - w)) ** 2)).prod(-1)), value


def beam_deflection():
    """At mid-span under a spread load and a point load, with each input uniform on a range."""
    low, high = np.array([[2, 5, 3, 8, 0.1, 0.2], [6, 20, 5, 14, 0.2, 0.4]])
    terms = [(60 / 384, [1, 0, 4, -1, -1, -3]), (12 / 48, [0, 1, 3, -1, -1, -3])]

    def moment(a, b, k):
        return (np.log(b / a) if k == -1 else (b ** (k + 1) - a ** (k + 1)) / (k + 1)) / (b - a)

    def g(x):
        load, force, span, modulus, width, depth = np.moveaxis(low + (high - low) * x, -1, 0)
        return (5 * load * span / 384 + force / 48) * span**3 * 12 / (modulus * width * depth**3)

    return cube(6, g), sum(c * np.prod(list(map(moment, low, high, k))) for c, k in terms)


def coupon_bond():
    """Eight yearly coupons and the principal, under a short rate that reverts to its mean."""
    years = np.arange(8)
    rates = 0.015 * np.tril(0.8 ** abs(years[:, None] - years))
    loadings, flows = rates.cumsum(0), (0.05 + (years == 7)) * np.exp(-0.03 * (years + 1))
    value = flows @ np.exp((loadings**2).sum(1) / 2)
    return normal(8, lambda z: np.exp(-z @ loadings.T) @ flows), value


def orthant():
    """That 6 normals with correlation 1/2 are all negative, by Genz's separation of variables."""
    factor = np.linalg.cholesky((1 + np.eye(6)) / 2)

    def g(x):
        z, chances = np.zeros((*x.shape[:-1], 6)), [np.full(x.shape[:-1], 0.5)]
        for j in range(5):
            z[..., j] = ndtri(np.clip(x[..., j] * chances[j], 1e-300, 1 - 1e-16))
            chances.append(ndtr(-z @ factor[j + 1] / factor[j + 1, j + 1]))
        return np.prod(chances, 0)

    return cube(5, g), 1 / 7


def channel_capacity():
    """log(1 + a·x) for the exponential gains of 4 fading paths, by partial fractions."""
    a = np.array([4, 2, 1, 0.5])
    shares = [np.prod(each / (each - a[a != each])) for each in a]
    value = shares @ (np.exp(1 / a) * exp1(1 / a))

    def build(S):
        return qp.CustomFun(qp.SciPyWrapper(S(4), [stats.expon()] * 4), lambda x: np.log1p(x @ a))

    return build, value


def regression_evidence():
    """The marginal likelihood of 12 observations in a linear model with 7 coefficients."""
    t = np.linspace(-1, 1, 12)
    design, y = np.cos(np.outer(np.arccos(t), np.arange(7))) / np.arange(1, 8), np.sin(2 * t) + t**2
    value = stats.multivariate_normal(cov=np.eye(12) + design @ design.T).pdf(y) * (2 * np.pi) ** 6
    return normal(7, lambda z: np.exp(-((z @ design.T - y) ** 2).sum(-1) / 2)), value


def lorentzian():
    """1 / (1 + |z|²/4) of 4 normals: radial, with poles near the real axes."""
    return normal(4, lambda z: 1 / (1 + (z**2).sum(-1) / 4)), 2 - 4 * np.exp(2) * exp1(2)


def fourth_moment():
    """That of a weighted sum of 10 uniforms, from its cumulants."""
    a = 1 / np.arange(1, 11)
    mean, variance, fourth = a.sum() / 2, a @ a / 12, -(a**4).sum() / 120
    value = fourth + 3 * variance**2 + 6 * variance * mean**2 + mean**4
    return cube(10, lambda x: (x @ a) ** 4), value


HELD_OUT = {
    "product_peak6": product_peak(),
    "beam_deflection6": beam_deflection(),
    "coupon_bond8": coupon_bond(),
    "orthant5": orthant(),
    "channel_capacity4": channel_capacity(),
    "regression_evidence7": regression_evidence(),
    "lorentzian4": lorentzian(),
    "fourth_moment10": fourth_moment(),
}
