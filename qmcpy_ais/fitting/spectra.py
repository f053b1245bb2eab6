"""A periodizing density for each coordinate, and a lattice, from the spectra that they would give.

A shifted lattice rule errs by the Fourier coefficients on its dual lattice. Take their squares for
a product ∏ pⱼ(hⱼ) of one spectrum for each coordinate. Then, for any λ ≤ 1, a good rule of n points
has a squared error below ((∏ⱼ Σₕ pⱼ(h)^λ − 1) / n)^(1/λ) (Kuo 2003). That foretells the error at
any length, and each coordinate can take the density with the least sum.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Bits, Indices
from qmcpy_ais.kernels.fitted_cbc import fitted_vector
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.proposals import Chain, Normal, Proposal
from qmcpy_ais.proposals.cube_densities import Sine
from qmcpy_ais.proposals.densities import Periodizing, periodizing
from qmcpy_ais.proposals.density import Coordinatewise

# What a coordinate can take. The first is the baker transform, and the second leaves it as it is.
DENSITIES = (
    ("baker", 1.0),
    *(("normal", scale) for scale in (1.0, 1.4, 1.7, 2.0, 2.5, 3.2)),
    *(("sine", order) for order in (2, 4, 6)),
)
# A sine transform takes much more time than the others, and so must promise fewer points.
_LOG_COSTS = np.array([0.06 * (name == "sine") for name, _ in DENSITIES])
# The points of a period. Their frequencies reach far enough to show how the rest falls.
NODES = 64
# The bound holds for the mean over all vectors. A good one meets it on so many times fewer points,
# and one that is built for these spectra on that many.
_GOOD, _BUILT = 16, 64
# The values of λ. An error falls like n to the power −1/2λ.
_EXPONENTS = 1 / np.geomspace(1, 12, 28)
# Squared coefficients below this are rounding error. A sum of them resolves no less than that.
_ROUNDING, _RESOLVED = 1e-30, 1e-11
# The first half of the last octave has 1.4 times the second's power for a jump, and twice or more
# for a kink. Less power than that may be noise.
_JUMP, _NOISE = 1.7, 1e-22
# The mean's share of a spectrum counts as at least this, or an odd function would have no unit.
_LEAST_MEAN = 1 / 16
# log₂ of the longest lattice that is searched, and of the numbers in the tables of a search.
_LONGEST, _TABLES = 19, 22
# A search reads spectra as powers of this, so that other runs on like integrands find it cached.
_STEP = 2**0.25


@cache
def nodes() -> tuple[Array, Array]:
    """For each of `DENSITIES`, the z and the log-weights of one period."""
    u, rows = (np.arange(NODES)[:, None] + 0.25) / NODES, []
    for name, scale in DENSITIES:
        noise = normal_quantile(1 - abs(2 * u - 1) if name == "baker" else u)
        z, log_weight = (periodizing(name, 1, [0], scale) if scale > 1 else Chain(1)).push(noise)
        rows.append((z[:, 0], log_weight))
    return np.array(rows)[:, 0], np.array(rows)[:, 1]


def _beyond(power: Array, frequencies: Array) -> Array:
    """Spectra at higher frequencies, by the power law of their last two octaves."""
    top = NODES // 2
    low, high = (power[..., k // 2 : k].sum(-1, keepdims=True) for k in (top // 2, top))
    decay = np.clip(1 + np.log2(low / high), 1, 2 / _EXPONENTS[-1])
    level = high / ((np.arange(top // 2, top) / top) ** -decay).sum(-1, keepdims=True)
    return level * (frequencies / top) ** -decay


@lru_cache(maxsize=64)
def searched_vector(steps: bytes, exponent: float, m_min: int, m_max: int) -> Bits:
    """The vector for spectra that are given in `_STEP`s."""
    power = _STEP ** np.frombuffer(steps).reshape(-1, NODES // 2)
    power = np.hstack([power, _beyond(power, np.arange(NODES // 2, 2**m_max // 2 + 1))])
    # A coefficient that is small on these lines alone must not attract the dual lattice.
    return fitted_vector(np.maximum.accumulate(power[:, :0:-1], 1)[:, ::-1] ** exponent, m_min)


class Design(NamedTuple):
    """The densities for one length as indices of `DENSITIES`, log of their error, and its λ."""

    choice: Indices
    log_error: float
    exponent: float


@dataclass(frozen=True, eq=False)
class Spectra:
    """Of an integrand under `base`, along its input coordinates `dims`."""

    base: Proposal
    dims: tuple[int, ...]
    power: Array  # squared coefficients, by coordinate, density and frequency; the first is 1
    rest: float  # the relative variance from the other coordinates
    given: Bits | None  # a generating vector whose components in `dims` are to be replaced
    folding: bool  # whether a coordinate may take the baker transform

    @staticmethod
    def power_of(lines: Array) -> Array:
        """Of one coordinate, from weighted values at the `nodes` of some lines."""
        sizes = abs(lines).mean(2).max(1)
        scaled = lines[sizes > 0] / sizes[sizes > 0, None, None]
        squares = abs(np.fft.rfft(scaled)[..., :-1] / NODES) ** 2
        power = squares.sum(0) / max(len(scaled), 1)
        power /= max(np.median(power[:, 0]), _LEAST_MEAN)
        power[:, 0] = 1
        return np.where(power > _ROUNDING, power, _ROUNDING**3)

    @property
    def longest(self) -> int:
        """log₂ of the most points that it designs for."""
        return min(_LONGEST, _TABLES - (len(self.dims) - 1).bit_length())

    @property
    def has_jump(self) -> bool:
        """Whether the last octave of some coordinate stays flat under the wider densities."""
        low, high = (half.sum(-1) for half in np.split(self.power[:, 2:, NODES // 4 :], 2, -1))
        return bool((((low < _JUMP * high) & (high > _NOISE)).mean(1) > 1 / 2).any())

    @cached_property
    def _sums(self) -> Array:
        """Σ p^λ over the frequencies h ≠ 0 up to 2^m, by λ, coordinate, density and m."""
        edges, exponents = 2.0 ** np.arange(np.log2(NODES) - 1, 33), _EXPONENTS[:, None, None, None]
        octaves = _beyond(self.power, np.sqrt(2) * edges) ** exponents * edges
        head = (self.power[..., 1:] ** exponents).sum(-1, keepdims=True)
        return 2 * np.cumsum(np.concatenate([head, octaves], -1), -1)

    def design(self, m: int) -> Design:
        """The best for 2^m points."""
        logs = np.log1p(self._sums[..., m + 2 - NODES.bit_length()])
        choices = (logs + _LOG_COSTS)[..., not self.folding :].argmin(2) + (not self.folding)
        total = np.expm1(np.take_along_axis(logs, choices[..., None], 2).sum((1, 2)))
        log_errors = np.log(total / 2**m / (_GOOD if self.given is None else _BUILT)) / _EXPONENTS
        if self.rest:
            # The error from those falls like 1/n, and the variance of the weights multiplies it.
            log_variances = logs[0][np.arange(len(self.dims)), choices].sum(1)
            log_errors = np.logaddexp(log_errors, np.log(self.rest / 4**m) + log_variances)
        best = int(log_errors.argmin())
        return Design(choices[best], log_errors[best] / 2, _EXPONENTS[best])

    def proposal(self, design: Design) -> Proposal:
        """The base behind these densities."""
        names, scales = (np.array(each)[design.choice] for each in zip(*DENSITIES, strict=True))
        d, dims, steps = self.base.d, np.array(self.dims), list[Proposal]()
        if not (periodic := tuple(dims[names != "baker"].tolist())):
            return self.base
        if (sine := names == "sine").any():
            steps.append(Coordinatewise(d, tuple(dims[sine].tolist()), Sine(scales[sine])))
        every = np.ones(d)
        every[dims[~sine]] = scales[~sine]
        steps += [Normal(d, scale=every)] * bool(every.max() > 1)
        return Chain.of(Periodizing(d, periodic, Chain(d, tuple(steps))), self.base)

    def vector(self, design: Design, m_min: int, m_max: int) -> Bits | None:
        """One that is good for these densities from 2^m_min to 2^m_max points, if one is wanted."""
        if self.given is None:
            return None
        power = self.power[range(len(self.dims)), design.choice]
        steps = np.rint(np.log(power) / np.log(_STEP)) + 0.0  # no negative zeros
        # The true error has λ = 1. Where that would sink below rounding, a smaller one bounds it.
        exponent = round(np.log(_RESOLVED) / min(2 * design.log_error, np.log(_RESOLVED)), 2)
        vector = self.given.copy()
        vector[list(self.dims)] = searched_vector(steps.tobytes(), exponent, m_min, m_max)
        return vector
