"""A QMCPy lattice whose generating vector is built on the spot (Cools, Kuo and Nuyens 2006)."""

from typing import Any, Literal

import numpy as np
import qmcpy as qp
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array
from qmcpy_ais.checks import ParameterError, as_choice, as_count, as_vector
from qmcpy_ais.kernels.cbc import cbc_vector
from qmcpy_ais.kernels.points import rank_one_points

# log₂ of the length of the sequence, unless `m_max` is given. QMCPy's CubQMCLatticeG asks for up to
# 2^30 points by default, and loses its result if refused.
_LOG2_SEQUENCE_POINTS = 30
# The largest `m_max`. The search needs about 40 bytes for each point of the largest rule.
_LOG2_MOST_SEARCHED_POINTS = 26
# The largest log of the product of 1 + weight over the coordinates. A larger one could overflow.
_LOG_LARGEST_WEIGHT_PRODUCT = 100
# The orders of points that `qp.Lattice` takes, with their synonyms.
_ORDERS = ("radical inverse", "natural", "gray", "gray code", "linear")


class CBCLattice(qp.Lattice):
    r"""A lattice sequence built component by component for this dimension and smoothness.

    Point $i$ is $\{\phi(i)\,z + \Delta\}$, with $\phi$ the radical inverse in base 2. The vector
    $z$ keeps the worst-case error small, at every power of 2 from `2**m_min` to `2**m_max`, for
    periodic functions whose Fourier coefficients fall like
    $\prod_{j: h_j \ne 0} \sqrt{\gamma_j}\,/\,|h_j|^\alpha$.

    Args:
        dimension: The number of coordinates.
        replications: The number of independent shifts.
        seed: Seeds the shifts. The vector does not depend on it.
        randomize: `"SHIFT"` or `"FALSE"`, as for `qp.Lattice`.
        order: `"RADICAL INVERSE"`, `"GRAY"` or `"LINEAR"`, as for `qp.Lattice`.
        weights: $\gamma_j$, how much each coordinate matters: one number or `dimension` of them.
            The default is $1/j^2$.
        smoothness: $\alpha$, from 1 to 4.
        m_min: The search starts at `2**m_min` points: by default 2⁸, or `2**m_max` if fewer.
        m_max: The search, and the sequence, end at `2**m_max` points, at most 2²⁶. By default
            the search ends at 2²⁰ (sooner above 16 dimensions, down to 2¹⁶), and the sequence
            goes on to 2³⁰ with digits that were not searched.

    Examples:
        >>> lattice = CBCLattice(2, randomize=False, m_max=3)
        >>> lattice(4, warn=False)
        array([[0.  , 0.  ],
               [0.5 , 0.5 ],
               [0.25, 0.25],
               [0.75, 0.75]])
        >>> CBCLattice(3, replications=4, seed=7)(8).shape
        (4, 8, 3)
    """

    def __init__(
        self,
        dimension: int = 1,
        replications: int | None = None,
        seed: int | np.random.SeedSequence | None = None,
        *,
        randomize: Literal["SHIFT", "TRUE", "FALSE", "NONE", "NO"] | bool | None = "SHIFT",
        order: Literal[
            "RADICAL INVERSE", "NATURAL", "GRAY", "GRAY CODE", "LINEAR"
        ] = "RADICAL INVERSE",
        weights: ArrayLike | None = None,
        smoothness: int = 2,
        m_min: int | None = None,
        m_max: int | None = None,
    ) -> None:
        d = as_count("dimension", dimension)
        replications, shifts = as_shifts(replications, randomize)
        ordering = as_choice("order", str(order).replace("_", " "), _ORDERS)
        self._options: dict[str, Any] = {"weights": weights, "m_min": m_min, "m_max": m_max}
        self.smoothness = as_count("smoothness", smoothness, most=4)
        self.m_max = as_count(
            "m_max", _affordable(d) if m_max is None else m_max, most=_LOG2_MOST_SEARCHED_POINTS
        )
        self.m_min = as_count(
            "m_min", min(8, self.m_max) if m_min is None else m_min, least=0, most=self.m_max
        )
        gammas = None if weights is None else _as_weights(weights, d)
        vector = cbc_vector(d, self.m_min, self.m_max, gammas, self.smoothness)
        m_limit = _LOG2_SEQUENCE_POINTS if m_max is None else self.m_max
        vector %= np.uint64(2**m_limit)
        super().__init__(d, replications, seed, shifts, vector, ordering, m_limit)
        self.gen_vec_source = "CBC"
        self.parameters += ["smoothness", "m_min", "m_max"]

    def _gen_samples(self, n_min: int, n_max: int, return_binary: bool, warn: bool) -> Array:
        if return_binary or self.order != "RADICAL INVERSE" or self.randomize == "FALSE":
            return super()._gen_samples(n_min, n_max, return_binary, warn)
        points = np.empty((self.replications, n_max - n_min, self.d))
        unfolded = np.zeros(self.d, dtype=np.uint64)
        for shift, out in zip((self.shift * 2.0**64).astype(np.uint64), points, strict=True):
            rank_one_points(self.gen_vec[0], shift, unfolded, True, n_min, out)
        return points

    def _spawn(self, child_seed: np.random.SeedSequence, dimension: int) -> "CBCLattice":
        options = dict(self._options)
        weights = options["weights"]
        if np.ndim(weights):  # further coordinates take the last weight
            options["weights"] = np.take(weights, range(dimension), mode="clip")
        return CBCLattice(
            dimension,
            None if self.no_replications else self.replications,
            child_seed,
            randomize=self.randomize,
            order=self.order,
            smoothness=self.smoothness,
            **options,
        )


def as_shifts(
    replications: int | None, randomize: object
) -> tuple[int | None, Literal["SHIFT", "FALSE"]]:
    """Check `replications`, and `randomize` in any spelling that `qp.Lattice` takes.

    Returns:
        The number of replications, and `"SHIFT"` or `"FALSE"`.
    """
    count = None if replications is None else as_count("replications", replications)
    choice = as_choice("randomize", str(randomize), ("shift", "true", "false", "none", "no"))
    if choice in ("shift", "true"):
        return count, "SHIFT"
    if count not in (None, 1):
        raise ParameterError(
            f"replications={count} would all be the same without a shift. Give randomize='SHIFT'."
        )
    return count, "FALSE"


def _affordable(d: int) -> int:
    """Return the largest `m_max` whose search takes a fraction of a second in `d` dimensions."""
    return min(max(24 - (d - 1).bit_length(), 16), 20)


def _as_weights(weights: ArrayLike, d: int) -> Array:
    """Check the coordinates' weights, and return one for each coordinate."""
    gammas = as_vector("weights", weights, d)
    if (gammas < 0).any():
        raise ParameterError(f"weights holds {gammas.min():g}. Give numbers that are 0 or more.")
    if np.log1p(gammas).sum() > _LOG_LARGEST_WEIGHT_PRODUCT:
        raise ParameterError(
            f"weights are too large for {d} coordinates: the product of 1 + weights passes e^100. "
            "Give smaller ones, or ones that fall off as the default 1/j^2 does."
        )
    return gammas
