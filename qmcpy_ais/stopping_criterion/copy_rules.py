"""Applying a copy rule to an integrand, with the error estimate of Sloan and Joe (1994)."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Bits, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.estimation.important_points import ValueRange
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.kernels.copy_rule import copy_rule_points, copy_rule_vector
from qmcpy_ais.model.calls import Flagged
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.problem import Problem, weighed
from qmcpy_ais.model.reading import read_integrand
from qmcpy_ais.proposals import Chain, Proposal
from qmcpy_ais.proposals.densities import periodizing

# The order of the sine transform. Its weight is then 1 − cos(2πu), so the weights of the two copies
# in each direction add up to 2, and a constant is integrated exactly in any dimension.
SINE_ORDER = 2
# The sine transform takes a coordinate that is this near to a face to within 1e-14 of it.
_FACE_DISTANCE = 1e-5
# The most floats in a chunk of points or of values.
_CHUNK_NUMBERS = 2**16
# A chunk may always hold this number of points, however many outputs there are.
_LEAST_CHUNK_POINTS = 64
# The rounding error of a rule, relative to the mean of |f|.
_ROUNDING = 16 * np.finfo(float).eps
# The weight of each coordinate under the sine transform adds this to that relative error.
_WEIGHT_ROUNDING = 4 * np.finfo(float).eps


class Rule(NamedTuple):
    """The result of the copy rule of one size. Each array has an entry for each output.

    Attributes:
        m: The prime that sets the size, which is 2^d·m points.
        value: The rule's estimate Q.
        error: Sloan and Joe's estimate E of its error.
        rounding: A bound on its rounding error, which is 0 only if every value was 0.
        plain: The range of the integrand's values.
        weighted: Their range under the weights of the transform.
    """

    m: int
    value: Array
    error: Array
    rounding: Array
    plain: ValueRange
    weighted: ValueRange


def periodized_coordinates(integrand: Any, problem: Problem) -> frozenset[int]:
    """Return the coordinates that a wrapper has periodized, given the integrand's problem."""
    # A baseline hides a wrapper's proposal from the problem's space.
    return integrand._periodic if isinstance(integrand, Reweighted) else problem.space.periodic


class CopyRules:
    """The rules of all sizes for an integrand on an `EmbeddedLattice`, under one `ptransform`."""

    def __init__(self, integrand: Any, ptransform: str) -> None:
        self._sampler = integrand.discrete_distrib
        self._outputs = math.prod(integrand.d_indv)
        self._sine: Proposal = Chain(integrand.d)
        if ptransform != "SINE":
            f = functools.partial(integrand.f, periodization_transform=ptransform)
            self._f = Flagged(f, integrand.d_indv, None)
            self._problem = None
            return
        self._problem = read_integrand(integrand, warn=False)
        treated = periodized_coordinates(integrand, self._problem)
        others = [j for j in range(integrand.d) if j not in treated]
        self._sine = periodizing("sine", integrand.d, others, SINE_ORDER)

    @quietly
    def apply(self, m: int) -> Rule:
        """Apply the copy rule of 2^d·m points."""
        d = self._sampler.d
        means, low, high = self._means(copy_rule_vector(d, m), m, 0, m << d)
        error = np.hypot.reduce(abs(means[:, 2:]), axis=1) / math.sqrt(d)
        plain = ValueRange(Chain(d), 0.0, 0.0, low[0], high[0])
        weighted = ValueRange(self._sine, 0.0, 0.0, low[1], high[1])
        rounding = (_ROUNDING + _WEIGHT_ROUNDING * len(self._sine.periodic)) * means[:, 1]
        return Rule(m, means[:, 0], error, rounding, plain, weighted)

    def _means(self, vector: Bits, m: int, start: int, stop: int) -> tuple[Array, Array, Array]:
        """Return what a range of points adds to Q, to the mean of |f| and to each Q_j − Q.

        That has the shape `(outputs, 2 + d)`. The least and the greatest values follow it, each
        with a row before weighing and a row after. Halving the range bounds the memory, and makes
        the sum pairwise.
        """
        d = self._sampler.d
        if stop - start > max(_CHUNK_NUMBERS // max(d, self._outputs), _LEAST_CHUNK_POINTS):
            middle = (start + stop) // 2
            a, b = self._means(vector, m, start, middle), self._means(vector, m, middle, stop)
            return a[0] + b[0], np.fmin(a[1], b[1]), np.fmax(a[2], b[2])
        points = np.empty((stop - start, d))
        copy_rule_points(vector, m, self._sampler.shift[0], start, points)
        plain, weighted = self._evaluate(points)
        self._check_finite(weighted, points)
        terms = weighted / (m << d)
        copies = np.arange(start // m, (stop - 1) // m + 1)
        sums = np.add.reduceat(terms, np.maximum(copies * m - start, 0), axis=1)
        # Q_j counts a copy twice if bit j of its number is 0, and otherwise leaves it out.
        signs = 1 - 2 * (copies[:, None] >> np.arange(d) & 1)
        means = np.column_stack([sums.sum(1), abs(terms).sum(1), sums @ signs])
        both = np.array([plain, weighted])
        return means, np.fmin.reduce(both, axis=2), np.fmax.reduce(both, axis=2)

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the plain and the weighted values at points of the cube, shape `(outputs, n)`."""
        wanted = np.ones(self._outputs, dtype=bool)
        if self._problem is None:
            values = self._f(points, wanted).values.astype(float)
            return values, values
        x, log_weight, log_factor = self._problem.space.through(self._sine, points)
        plain = weighed(respond_counting(self._problem, x, wanted), log_factor)
        weighted = plain * np.exp(log_weight)
        if not np.isfinite(weighted).all():
            # A formula such as x / (exp(x) − 1) fails by rounding there, and the weight is nil.
            gaps = np.minimum(points, 1 - points)[:, sorted(self._sine.periodic)]
            lost = ~np.isfinite(weighted) & (gaps < _FACE_DISTANCE).any(1)
            plain[lost] = np.nan
            weighted[lost] = 0.0
        return plain, weighted

    def _check_finite(self, values: Array, points: Array) -> None:
        """Refuse NaN and inf, and name the first point that has given one."""
        if np.isfinite(values).all():
            return
        output, row = np.argwhere(~np.isfinite(values))[0]
        shifted = self._sampler.randomize == "SHIFT"
        raise ParameterError(
            f"The integrand is {values[output, row]} at the point {points[row].tolist()} of "
            "the rule, before any transform. Make it finite wherever the measure can go (np.where "
            "helps)" + ("." if shifted else ", or avoid the cube's faces with randomize='SHIFT'.")
        )
