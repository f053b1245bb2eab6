"""Choose a periodizing density for each coordinate, and a lattice, from the spectra they give.

A shifted lattice rule errs by the Fourier coefficients on its dual lattice. Take their squares for
a product ∏ pⱼ(hⱼ) of one spectrum for each coordinate. Then, for any λ ≤ 1, a good rule of n points
has a squared error below ((∏ⱼ Σₕ pⱼ(h)^λ − 1) / n)^(1/λ) (Kuo 2003). This bound foretells the error
for any number of points, and each coordinate can take the density with the least sum.

The power at a frequency is the square of the Fourier coefficient's size.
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

# The densities that a coordinate can take, each with its scale or order. The first is the baker
# transform, and the second leaves the coordinate as it is.
DENSITIES = (
    ("baker", 1.0),
    *(("normal", scale) for scale in (1.0, 1.4, 1.7, 2.0, 2.5, 3.2)),
    *(("sine", order) for order in (2, 4, 6)),
)
# Each density's handicap, in the log of the number of points. A sine transform takes much more time
# than the others, and so must promise fewer points.
_LOG_COSTS = np.array([0.06 if name == "sine" else 0.0 for name, _ in DENSITIES])
# The number of points in one period. Their frequencies reach far enough to show how the rest of a
# spectrum falls.
NODES = 64
# The bound holds for the mean over all generating vectors. A good vector meets it with fewer
# points, by this factor.
_GOOD_VECTOR_SAVING = 16
# The same factor for a vector that is built for the measured spectra.
_BUILT_VECTOR_SAVING = 64
# The values of λ that are tried. The error falls like n to the power −1/(2λ).
_EXPONENTS = 1 / np.geomspace(1, 12, 28)
# A power below this is rounding error.
_ROUNDING_POWER = 1e-30
# The least sum of powers that the search for a vector can resolve.
_LEAST_RESOLVED_SUM = 1e-11
# The first half of the last octave has 1.4 times the second half's power for a jump, and twice or
# more for a kink. A ratio below this one is taken for a jump.
_JUMP_RATIO = 1.7
# Less power than this in the second half of the last octave may be noise, and shows no jump.
_NOISE_POWER = 1e-22
# A spectrum is divided by the power of the mean, but by no less than this. Otherwise an odd
# function, whose mean is 0, would have no unit.
_LEAST_MEAN_POWER = 1 / 16
# log₂ of the most points of a lattice for which a vector is searched.
_LOG2_MOST_POINTS = 19
# log₂ of the most numbers in the tables of such a search: the points times the coordinates.
_LOG2_MOST_TABLE_ENTRIES = 22
# A search reads spectra rounded to whole powers of this number, so that other runs on similar
# integrands find its result in the cache.
_POWER_STEP = 2**0.25


@cache
def nodes() -> tuple[Array, Array]:
    """Return the points z and the log-weights of one period of each of the `DENSITIES`.

    Both have shape `(len(DENSITIES), NODES)`.
    """
    u = (np.arange(NODES)[:, None] + 0.25) / NODES
    rows = []
    for name, scale in DENSITIES:
        noise = normal_quantile(1 - abs(2 * u - 1) if name == "baker" else u)
        density = periodizing(name, 1, [0], scale) if scale > 1 else Chain(1)
        z, log_weight = density.push(noise)
        rows.append((z[:, 0], log_weight))
    return np.array(rows)[:, 0], np.array(rows)[:, 1]


def _extrapolated(power: Array, frequencies: Array) -> Array:
    """Extend spectra to higher `frequencies`, by the power law of their last two octaves."""
    top = NODES // 2
    low, high = (power[..., k // 2 : k].sum(-1, keepdims=True) for k in (top // 2, top))
    decay = np.clip(1 + np.log2(low / high), 1, 2 / _EXPONENTS[-1])
    level = high / ((np.arange(top // 2, top) / top) ** -decay).sum(-1, keepdims=True)
    return level * (frequencies / top) ** -decay


@lru_cache(maxsize=64)
def searched_vector(steps: bytes, exponent: float, m_min: int, m_max: int) -> Bits:
    """Search a generating vector that suits some spectra, from 2^m_min to 2^m_max points.

    Args:
        steps: The logs of the spectra to the base `_POWER_STEP`. They are the bytes of an array of
            shape `(coordinates, NODES // 2)`, since the cache needs a key that it can hash.
        exponent: The λ to which the spectra are raised.
        m_min: log₂ of the fewest points.
        m_max: log₂ of the most points.
    """
    power = _POWER_STEP ** np.frombuffer(steps).reshape(-1, NODES // 2)
    power = np.hstack([power, _extrapolated(power, np.arange(NODES // 2, 2**m_max // 2 + 1))])
    # A coefficient that is small on the measured lines alone must not attract the dual lattice. So
    # each frequency from 1 on takes the largest power at or above it.
    envelope = np.maximum.accumulate(power[:, :0:-1], 1)[:, ::-1]
    return fitted_vector(envelope**exponent, m_min)


class Design(NamedTuple):
    """A design is the choice of densities for one number of points.

    Attributes:
        choice: For each coordinate, an index into `DENSITIES`.
        log_error: The log of the relative error that the bound foretells.
        exponent: The λ that gives this bound.
    """

    choice: Indices
    log_error: float
    exponent: float


@dataclass(frozen=True, eq=False)
class Spectra:
    """These are the spectra of an integrand under a proposal, along some input coordinates.

    Attributes:
        base: The proposal.
        dims: The coordinates of its input along which the spectra were measured.
        power: The spectra, of shape `(len(dims), len(DENSITIES), NODES // 2)`. The power at
            frequency 0 is 1.
        rest: The relative variance that comes from the other coordinates.
        given: A generating vector whose components in `dims` are to be replaced, or `None` if no
            vector is to be built.
        folding: Whether a coordinate may take the baker transform.
    """

    base: Proposal
    dims: tuple[int, ...]
    power: Array
    rest: float
    given: Bits | None
    folding: bool

    @staticmethod
    def power_of(lines: Array) -> Array:
        """Return one coordinate's entry of `power`, as a mean over some lines along it.

        Args:
            lines: The weighted values at the `nodes`, of shape `(count, len(DENSITIES), NODES)`.
        """
        sizes = abs(lines).mean(2).max(1)
        scaled = lines[sizes > 0] / sizes[sizes > 0, None, None]
        squares = abs(np.fft.rfft(scaled)[..., :-1] / NODES) ** 2
        power = squares.sum(0) / max(len(scaled), 1)
        power /= max(np.median(power[:, 0]), _LEAST_MEAN_POWER)
        power[:, 0] = 1
        # Rounding error counts as all but 0. It stays positive for the sake of ratios and logs.
        return np.where(power > _ROUNDING_POWER, power, _ROUNDING_POWER**3)

    @property
    def longest(self) -> int:
        """This is log₂ of the most points for which a design is made."""
        log2_coordinates = (len(self.dims) - 1).bit_length()
        return min(_LOG2_MOST_POINTS, _LOG2_MOST_TABLE_ENTRIES - log2_coordinates)

    @property
    def has_jump(self) -> bool:
        """Tell whether some coordinate's last octave is flat under most of the wider densities."""
        last_octave = self.power[:, 2:, NODES // 4 :]
        low, high = (half.sum(-1) for half in np.split(last_octave, 2, -1))
        is_flat = (low < _JUMP_RATIO * high) & (high > _NOISE_POWER)
        return bool((is_flat.mean(1) > 1 / 2).any())

    @cached_property
    def _sums(self) -> Array:
        """These are the sums Σ p(h)^λ over the frequencies 0 < |h| < 2^m.

        The axes are λ, the coordinate, the density, and m from log₂(NODES / 2) on.
        """
        exponents = _EXPONENTS[:, None, None, None]
        # An octave beyond the measured ones counts as its length times the term in its middle.
        starts = 2.0 ** np.arange(np.log2(NODES) - 1, 33)
        octaves = _extrapolated(self.power, np.sqrt(2) * starts) ** exponents * starts
        measured = (self.power[..., 1:] ** exponents).sum(-1, keepdims=True)
        return 2 * np.cumsum(np.concatenate([measured, octaves], -1), -1)

    def design(self, m: int) -> Design:
        """Return the design with the least foretold error for 2^m points."""
        logs = np.log1p(self._sums[..., m + 2 - NODES.bit_length()])
        first = 0 if self.folding else 1  # the baker transform is density 0
        choices = (logs + _LOG_COSTS)[..., first:].argmin(2) + first  # by λ and coordinate
        total = np.expm1(np.take_along_axis(logs, choices[..., None], 2).sum((1, 2)))
        saving = _GOOD_VECTOR_SAVING if self.given is None else _BUILT_VECTOR_SAVING
        log_squared_errors = np.log(total / 2**m / saving) / _EXPONENTS
        if self.rest:
            # The error from the other coordinates falls like 1/n, and the variance of the weights
            # multiplies its square.
            log_variances = logs[0][np.arange(len(self.dims)), choices].sum(1)
            from_others = np.log(self.rest / 4**m) + log_variances
            log_squared_errors = np.logaddexp(log_squared_errors, from_others)
        best = int(log_squared_errors.argmin())
        return Design(choices[best], log_squared_errors[best] / 2, _EXPONENTS[best])

    def proposal(self, design: Design) -> Proposal:
        """Return the proposal that applies a design's densities, and then `base`."""
        names, scales = (np.array(each)[design.choice] for each in zip(*DENSITIES, strict=True))
        d = self.base.d
        dims = np.array(self.dims)
        periodic = tuple(dims[names != "baker"].tolist())
        if not periodic:
            return self.base
        steps: list[Proposal] = []
        is_sine = names == "sine"
        if is_sine.any():
            steps.append(Coordinatewise(d, tuple(dims[is_sine].tolist()), Sine(scales[is_sine])))
        normal_scales = np.ones(d)
        normal_scales[dims[~is_sine]] = scales[~is_sine]
        if normal_scales.max() > 1:
            steps.append(Normal(d, scale=normal_scales))
        return Chain.of(Periodizing(d, periodic, Chain(d, tuple(steps))), self.base)

    def vector(self, design: Design, m_min: int, m_max: int) -> Bits | None:
        """Return a generating vector that suits a design from 2^m_min to 2^m_max points.

        The result is `None` if no vector is `given`.
        """
        if self.given is None:
            return None
        power = self.power[range(len(self.dims)), design.choice]
        # Adding 0 turns −0 into 0, whose bytes differ.
        steps = np.rint(np.log(power) / np.log(_POWER_STEP)) + 0.0
        # The true error has λ = 1. Where it would sink below rounding, a smaller λ bounds it.
        log_resolved = np.log(_LEAST_RESOLVED_SUM)
        exponent = round(log_resolved / min(2 * design.log_error, log_resolved), 2)
        vector = self.given.copy()
        vector[list(self.dims)] = searched_vector(steps.tobytes(), exponent, m_min, m_max)
        return vector
