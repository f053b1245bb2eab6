"""Smooth densities of any shape along single axes."""

import numpy as np
from scipy.special import ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.proposals import Chain, Proposal, Spline, Turn

# Splines take time a point, so only so many axes get one. The rest is their resolution.
MOST_SPLINES, _EDGE, _KNOTS, _BINS = 32, 4.5, 37, 48
# The share of a smooth density that stays wide: over all its axes, and at least on each.
_DEFENCE, _LEAST_DEFENCE = 0.03, 0.02


def fit_spline(cloud: Cloud, d: int) -> Spline:
    """A smooth density for each column of a cloud, as a map of the leading axes of `d`.

    It is a kernel estimate, drawn in so that it keeps the cloud's variance, with a little of a
    law as wide as the nominal one to bound the weights.
    """
    k = cloud.z.shape[1]
    # Narrower knots would round to one number.
    scale = np.maximum(np.linalg.norm(cloud.spread, axis=0), 1e-12 + 1e-10 * abs(cloud.mean))
    standard = np.clip((cloud.z - cloud.mean) / scale, -6, 6 - 1e-9)
    bins = ((standard + 6) * (_BINS / 12)).astype(int) + _BINS * np.arange(k)
    masses = np.bincount(bins.ravel(), np.repeat(cloud.weights, k), k * _BINS).reshape(k, _BINS)
    # Wiggles cost a point set more than bias does, so smooth more than for a density estimate.
    width = min(1.3 * cloud.size**-0.2 * k**0.15, 1.0)
    centres = ((np.arange(_BINS) + 0.5) * (12 / _BINS) - 6) * np.sqrt(1 - width**2)
    defence = max(_DEFENCE / k, _LEAST_DEFENCE)
    noise, maps = np.linspace(-_EDGE, _EDGE, _KNOTS), []
    for row, nominal in zip(masses, np.maximum(1 / scale, 1.5), strict=True):
        shares = np.append((1 - defence) * row[row > 0], [defence / 2] * 2)
        widths = np.append(np.full(shares.size - 2, 1.1 * width), [min(nominal, 3), nominal])
        maps.append(_quantiles(noise, shares, np.append(centres[row > 0], [0, 0]), widths))
    knots, slopes = np.array(maps).swapaxes(0, 1) * scale[:, None]
    return Spline(d, _EDGE, cloud.mean[:, None] + knots, slopes)


def per_axis(cloud: Cloud) -> Proposal | None:
    """A smooth density along each of the integrand's own axes that is clearly not nominal."""
    d, z = cloud.z.shape[1], cloud.z
    hermite = np.array([z, (z * z - 1) / np.sqrt(2), z * (z * z - 3) / np.sqrt(6)])
    scores = cloud.size * ((cloud.weights @ hermite) ** 2).sum(0)
    order = np.argsort(-scores, kind="stable")[:MOST_SPLINES]
    chosen = np.sort(order[scores[order] > 10 + 2 * np.log(d)])  # beyond chance in any of d
    spline = fit_spline(Cloud(z[:, chosen], cloud.weights), d) if chosen.size else None
    return spline and Chain.of(spline, Turn.bringing_forward(d, chosen))


def _quantiles(noise: Array, shares: Array, centres: Array, widths: Array) -> tuple[Array, Array]:
    """The map from noise to a mixture of normals on the line, the widest last; and its slope."""
    wide = widths[-1]
    reach = np.arcsinh(5 * wide + 6)
    grid = np.sinh(np.linspace(-reach, reach, 97))
    standard = (grid[:, None] - centres) / widths
    tails = ndtr(standard * np.where(grid > 0, -1, 1)[:, None]) @ shares
    scores = normal_quantile(np.clip(tails, 1e-300, 1 - 1e-16)) * np.where(grid > 0, -1, 1)
    knots = np.interp(noise, np.maximum.accumulate(scores), grid) + 1e-3 * noise
    # Slopes from the knots themselves keep the density smooth; their errors cost no bias.
    secants = np.diff(knots) / (noise[1] - noise[0])
    inner = np.sqrt(secants[1:] * secants[:-1])
    return knots, np.concatenate([[max(secants[0], wide)], inner, [max(secants[-1], wide)]])
