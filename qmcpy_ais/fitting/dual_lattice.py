"""Foresee the error of a good lattice rule, for an integrand whose spectrum is a product.

A shifted lattice rule errs by the Fourier coefficients on its dual lattice (Sloan and Joe 1994),
which holds one frequency in n. A good rule keeps it clear of the strongest frequencies, up to some
multiple of n of them. So its squared error is about 1/n of the power that lies beyond those.

The power at a frequency is the square of the Fourier coefficient's size.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qmcpy_ais.arrays import Array, Indices

# The frequencies that a good rule avoids, for each of its points.
_AVOIDED = 10
# Frequencies are counted in bins of the log of their power. This is the number of bins, each of
# width 1.
_BINS = 112
# Frequencies beyond the measured ones are taken in bands, which start at these multiples of those.
_BAND_STARTS = 2.0 ** np.arange(0, 20, 1 / 2)
# The ratio of a band's end to its start.
_BAND_RATIO = _BAND_STARTS[1]
# An extrapolated spectrum falls at most like the frequency to minus this power.
FASTEST_DECAY = 24
# The values of λ that `ProductSpectrum.choices` tries.
_EXPONENTS = 1 / np.geomspace(1, FASTEST_DECAY / 2, 14)


def extrapolated(power: Array, frequencies: Array, fastest: Array | float = FASTEST_DECAY) -> Array:
    """Extend spectra to higher `frequencies`, by the power law of their last two octaves."""
    top = power.shape[-1]
    low, high = (power[..., k // 2 : k].sum(-1, keepdims=True) for k in (top // 2, top))
    decay = np.clip(1 + np.log2(low / high), 1, fastest)
    level = high / ((np.arange(top // 2, top) / top) ** -decay).sum(-1, keepdims=True)
    return level * (frequencies / top) ** -decay


@dataclass(frozen=True, eq=False)
class ProductSpectrum:
    """This is the spectrum `level` · ∏ⱼ pⱼ(|hⱼ|), with several options for each factor.

    Attributes:
        power: The factors, of shape `(coordinates, options, frequencies)`. Each starts at 1.
        fastest: The power of the frequency at which each factor falls at most, beyond those.
        level: The constant.
    """

    power: Array
    fastest: Array
    level: float = 1.0

    def choices(self, log_costs: Array) -> Indices:
        """Return some promising choices of an option for each coordinate, one in each row.

        For any λ ≤ 1, a good rule has a squared error below (∏ⱼ Σₕ pⱼ(h)^λ / n)^(1/λ) (Kuo 2003).
        That bound is too loose to choose λ by, but for each λ it settles every coordinate alone.

        Args:
            log_costs: The handicap of each option, in the log of the number of points.
        """
        power, counts = self._bands
        sums = np.exp(_EXPONENTS[:, None, None, None] * np.log(power)) @ counts
        return np.asarray((np.log(sums) + log_costs).argmin(2))

    def total(self, choice: Indices) -> float:
        """Return the power of all frequencies together, which is the integrand's mean square."""
        power, counts = self._bands
        return self.level * float(np.prod(power[range(len(choice)), choice] @ counts))

    def squared_errors(self, choice: Indices, lengths: Array) -> Array:
        """Return the squared error of a good rule of each length, under a choice of options."""
        log_tops, histograms = self._histograms
        chosen = range(len(choice)), choice
        # The log of a product is a sum, so its histogram is a convolution.
        counts = np.ones(1)
        for histogram in histograms[chosen]:
            counts = np.convolve(counts, histogram)[:_BINS]
        powers = self.level * np.exp(log_tops[chosen].sum() - np.arange(_BINS))
        beyond = np.clip(counts.cumsum() - _AVOIDED * lengths[:, None], 0, counts)
        return (beyond @ powers + powers[-1]) / lengths

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """These are each factor's power in each band, and the frequencies that a band holds."""
        measured = self.power.shape[-1]
        starts = measured * _BAND_STARTS
        further = extrapolated(self.power, np.sqrt(_BAND_RATIO) * starts, self.fastest[..., None])
        power = np.maximum(np.concatenate([self.power, further], -1), np.finfo(float).tiny)
        # Every frequency but 0 has two signs.
        return power, np.hstack([1, np.full(measured - 1, 2), 2 * (_BAND_RATIO - 1) * starts])

    @cached_property
    def _histograms(self) -> tuple[Array, Array]:
        """These are the log of each factor's greatest power, and its counts in the bins below."""
        power, counts = self._bands
        log_tops = np.log(power.max(-1))
        bins, part = np.divmod(np.minimum(log_tops[..., None] - np.log(power), _BINS), 1)
        # Each band is shared between two bins. The last two bins take all that is too weak.
        width, size = _BINS + 2, log_tops.size * (_BINS + 2)
        places = (bins.astype(int) + np.arange(0, size, width).reshape(*log_tops.shape, 1)).ravel()
        lower = np.bincount(places, ((1 - part) * counts).ravel(), size)
        upper = np.bincount(places + 1, (part * counts).ravel(), size)
        return log_tops, np.add(lower, upper, dtype=float).reshape(*log_tops.shape, width)[
            ..., :_BINS
        ]
