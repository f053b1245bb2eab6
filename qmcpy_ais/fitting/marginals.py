"""Fit smooth densities of any shape along single axes, as splines from normal noise."""

import numpy as np
from scipy.special import ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.fitting.cloud import Cloud
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.proposals import Chain, Proposal, Spline, Turn

# The most axes that get a spline, since each spline takes time at every point.
MOST_SPLINES = 32
# The outermost knots of a spline lie at this value of the noise, on either side of 0.
_OUTERMOST_KNOT = 4.5
# The number of knots of a spline.
_KNOTS = 37
# The number of bins in which the points are gathered for a kernel estimate.
_BINS = 48
# Those bins reach this number of standard deviations to either side of the cloud's mean.
_BINS_REACH = 6
# The share of a smooth density that stays wide, summed over all its axes.
_TOTAL_WIDE_SHARE = 0.03
# The least share that stays wide on each axis.
_LEAST_WIDE_SHARE = 0.02
# The number of points at which a distribution function is tabulated, in order to invert it.
_GRID_POINTS = 97


def fit_spline(cloud: Cloud, d: int) -> Spline:
    """Fit a smooth density to each column of a cloud, as a map of the leading axes out of `d`.

    The density is a kernel estimate, drawn in so that it keeps the cloud's variance. A little of a
    law that is at least as wide as the nominal one is mixed in, to bound the weights.
    """
    k = cloud.z.shape[1]
    # Narrower knots would round to one number.
    scale = np.maximum(np.linalg.norm(cloud.spread, axis=0), 1e-12 + 1e-10 * abs(cloud.mean))
    # From here on, lengths are in units of each column's scale.
    standard = np.clip((cloud.z - cloud.mean) / scale, -_BINS_REACH, _BINS_REACH - 1e-9)
    span = 2 * _BINS_REACH
    bins = ((standard + _BINS_REACH) * (_BINS / span)).astype(int) + _BINS * np.arange(k)
    masses = np.bincount(bins.ravel(), np.repeat(cloud.weights, k), k * _BINS).reshape(k, _BINS)
    # Wiggles cost a point set more than bias does, so smooth more than for a density estimate.
    bandwidth = min(1.3 * cloud.size**-0.2 * k**0.15, 1.0)
    centres = ((np.arange(_BINS) + 0.5) * (span / _BINS) - _BINS_REACH) * np.sqrt(1 - bandwidth**2)
    wide_share = max(_TOTAL_WIDE_SHARE / k, _LEAST_WIDE_SHARE)
    noise = np.linspace(-_OUTERMOST_KNOT, _OUTERMOST_KNOT, _KNOTS)
    maps = []
    for row, widest in zip(masses, np.maximum(1 / scale, 1.5), strict=True):
        # The mixture has a kernel for each bin that holds points, and then two wide normals.
        shares = np.append((1 - wide_share) * row[row > 0], [wide_share / 2] * 2)
        widths = np.append(np.full(shares.size - 2, 1.1 * bandwidth), [min(widest, 3), widest])
        maps.append(_knots_and_slopes(noise, shares, np.append(centres[row > 0], [0, 0]), widths))
    knots, slopes = np.array(maps).swapaxes(0, 1) * scale[:, None]
    return Spline(d, _OUTERMOST_KNOT, cloud.mean[:, None] + knots, slopes)


def per_axis(cloud: Cloud) -> Proposal | None:
    """Fit a smooth density along each of the integrand's own axes that is clearly not nominal.

    The result is `None` if there is no such axis.
    """
    z = cloud.z
    d = z.shape[1]
    # Under the nominal law these Hermite polynomials have mean 0 and variance 1, so that a score is
    # about χ² with 3 degrees of freedom.
    hermite = np.array([z, (z * z - 1) / np.sqrt(2), z * (z * z - 3) / np.sqrt(6)])
    scores = cloud.size * ((cloud.weights @ hermite) ** 2).sum(0)
    beyond_chance = 10 + 2 * np.log(d)  # for the largest of d scores
    order = np.argsort(-scores, kind="stable")[:MOST_SPLINES]
    chosen = np.sort(order[scores[order] > beyond_chance])
    if not chosen.size:
        return None
    spline = fit_spline(Cloud(z[:, chosen], cloud.weights), d)
    return Chain.of(spline, Turn.bringing_forward(d, chosen))


def _knots_and_slopes(
    noise: Array, shares: Array, centres: Array, widths: Array
) -> tuple[Array, Array]:
    """Tabulate the increasing map from normal noise to a mixture of normals on the line.

    The mixture's widest normal must come last.

    Returns:
        The values and the slopes of the map at the evenly spaced values `noise`.
    """
    widest = widths[-1]
    # The grid is fine near 0, and yet reaches far into the tails of the widest normal.
    reach = np.arcsinh(5 * widest + _BINS_REACH)
    grid = np.sinh(np.linspace(-reach, reach, _GRID_POINTS))
    standard = (grid[:, None] - centres) / widths
    # Above 0 the upper tail is taken, which keeps its digits there.
    signs = np.where(grid > 0, -1, 1)
    tails = ndtr(standard * signs[:, None]) @ shares
    scores = normal_quantile(np.clip(tails, 1e-300, 1 - 1e-16)) * signs
    knots = np.interp(noise, np.maximum.accumulate(scores), grid) + 1e-3 * noise
    # Slopes from the knots themselves keep the density smooth; their errors cost no bias.
    secants = np.diff(knots) / (noise[1] - noise[0])
    inner = np.sqrt(secants[1:] * secants[:-1])
    return knots, np.concatenate([[max(secants[0], widest)], inner, [max(secants[-1], widest)]])
