"""Control variates: what is left of an integrand once multiples of them are taken off.

For their use with QMC, see Hickernell, Lemieux and Owen (2005).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.diagnostics import largest_jump
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.sums import tally
from qmcpy_ais.fields import FINITE, SIZE, Maybe, Numbers, Record
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.problem import Problem, Response, weighed
from qmcpy_ais.model.spaces import Held, Limits, Linear, Space, UniformBox

# A residual is mere rounding if it is below this share of the summed sizes of its terms.
_ROUNDING = 8 * np.finfo(float).eps


class ResidualNoise(NamedTuple):
    """This is how far rounding may set each output apart from controls that match it exactly.

    Attributes:
        share: The part that grows with the summed sizes of the terms, as a share of those.
        level: The part that remains where the terms come near 0.
    """

    share: Array
    level: Array


@dataclass(frozen=True, eq=False)
class Residuals(Readout):
    """This readout gives g − Σ βh, for the integrand g and the controls h.

    The constant Σ βμ stays out of the readout, so that it is 0 wherever g and h are. What perfect
    controls leave is rounding, which must not pass for a thin region. So it is read as 0, and its
    size is summed apart, to widen the interval.

    Attributes:
        means: The exact means μ of the controls, shape `(controls, outputs)`.
        coefficients: Their coefficients β, of the same shape.
        settled: Those of them that hold under any proposal, and 0 in place of the others.
        noise: The rounding that a pilot has measured, beyond that of the subtraction itself.
        is_probing: Whether the controls that are not in use are evaluated too. It holds only within
            a step, and is not stored.
    """

    means: Array
    coefficients: Array
    settled: Array
    noise: ResidualNoise | None = None
    is_probing: bool = False

    @classmethod
    def unused(cls, means: Array) -> "Residuals":
        """Return the readout that gives the integrand itself."""
        return cls(means, np.zeros_like(means), np.zeros_like(means))

    @property
    def is_loose(self) -> bool:
        """Whether it uses a control whose coefficient is not settled."""
        return bool((self.coefficients != self.settled).any())

    @property
    def fixed(self) -> dict[str, Array | str]:
        return {"estimand": "controlled mean", "control_variate_means": self.means}

    @property
    def fitted(self) -> Array:
        return np.vstack([self.coefficients, *(self.noise or ())])

    @property
    def offset(self) -> Array:
        return (self.coefficients * self.means).sum(0)

    @property
    def subtracts(self) -> Mask:
        return np.asarray(self.coefficients.any(0))

    @property
    def wanted(self) -> Mask:
        controls = (self.coefficients != 0) | self.is_probing
        return np.append(np.ones(self.means.shape[1], dtype=bool), controls)

    def __call__(self, response: Response) -> Response:
        left, sizes = self.difference(response.values)
        left[self._is_rounding(left, sizes)] = 0
        return Response(left)

    def difference(self, values: Array) -> tuple[Array, Array]:
        """Return g − Σ βh with its rounding, and the summed sizes of its terms."""
        g, *controls = values.reshape(len(self.means) + 1, self.means.shape[1], -1)
        left = g.astype(float)
        sizes: Array = abs(left)
        with np.errstate(all="ignore"):
            for beta, h in zip(self.coefficients[:, :, None], controls, strict=True):
                if beta.any():
                    term = np.where(beta != 0, beta * h, 0)
                    left -= term
                    sizes += abs(term)
        return left, sizes

    def _is_rounding(self, left: Array, sizes: Array) -> Mask:
        limit = _ROUNDING * sizes
        if self.noise:
            share, level = (each[:, None] for each in self.noise)
            # A value is never rounding unless its terms cancel, however small it is.
            with np.errstate(invalid="ignore"):
                limit += np.minimum(share * sizes + level, sizes / 2)
        return abs(left) < limit

    def further_sums(
        self, points: Sample, copies: range, index: range, pilot: bool
    ) -> dict[str, Any]:
        """Sum the controls, to check their given means, and below them each output's rounding."""
        assert points.raw is not None
        left, sizes = self.difference(points.raw)
        rounding = np.where(points.values == 0, abs(left), 0) + _ROUNDING * sizes
        values = np.vstack([points.raw[len(left) :], rounding * self.subtracts[:, None]])
        log_weight = points.log_weight + points.log_factor
        if points.missing is not None or log_weight.min() == -np.inf:
            values = np.where(log_weight > -np.inf, values, 0)
        jump = largest_jump(values) if copies.start == index.start == 0 else np.zeros(len(values))
        return {"controls": tally(values, log_weight, copies, jump)[0]}


# How a checkpoint stores the readout.
_OF_CONTROLS = Numbers("controls", "outputs", bounds=FINITE)
_OF_OUTPUTS = Numbers("outputs", bounds=SIZE)
_NOISE = Record({"share": _OF_OUTPUTS, "level": _OF_OUTPUTS}, ResidualNoise)
RECORD = Record(
    {
        "means": _OF_CONTROLS,
        "coefficients": _OF_CONTROLS,
        "settled": _OF_CONTROLS,
        "noise": Maybe(_NOISE),
    },
    Residuals,
)


def is_same_space(a: Space, b: Space) -> bool:
    """Return whether two measures are known to map standard normal space alike."""
    if type(a) is not type(b) or not isinstance(a, Linear | UniformBox):
        return a is b
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in a.__match_args__)


@dataclass(frozen=True, eq=False)
class Unmapped(Space):
    """This space gives z itself, so that the integrand and each control can map z by its measure.

    Its axes and its limits are those of `main`, the integrand's measure.
    """

    main: Space

    def points(self, z: Array) -> tuple[Array, float]:
        return z.copy(), 0.0

    def principal_axes(self, count: int) -> Array | None:
        return self.main.principal_axes(count)

    @property
    def limits(self) -> Limits | None:
        return self.main.limits

    def held(self, z: Array) -> Held | None:
        return self.main.held(z)


@dataclass(frozen=True, eq=False)
class JointResponse:
    """This is the response of an integrand and its controls, one below the other.

    Attributes:
        parts: The integrand's problem, and then the problem of each control.
        shared: Whether they all have one measure. If not, the points come as z of `Unmapped`.
    """

    parts: tuple[Problem, ...]
    shared: bool

    def __call__(self, x: Array, flags: Mask) -> Response:
        wanted = flags.reshape(len(self.parts), -1)
        last_called = np.flatnonzero(wanted.any(1)).max(initial=0)
        rows: list[np.ndarray] = []
        for k, (part, part_flags) in enumerate(zip(self.parts, wanted, strict=True)):
            if not part_flags.any():
                # Zeros of the shortest float leave the type of the other rows as it is.
                rows.append(np.zeros((part_flags.size, len(x)), np.float16))
            elif self.shared:
                # A function may overwrite its argument, so all but the last get a copy.
                points = x if k == last_called else x.copy()
                rows.append(_values(part, points, part_flags, log_factor=0.0))
            else:
                points, log_factor = part.space.points(x)
                rows.append(_values(part, points, part_flags, log_factor))
        return Response(np.concatenate(rows))


def _values(part: Problem, x: Array, flags: Mask, log_factor: Array | float) -> Array:
    """Return the values of one part, with any factor that is kept in logs multiplied in."""
    response = respond_counting(part, x, flags)
    plain = response.log_factor is None and not np.any(log_factor)
    return response.values if plain else weighed(response, log_factor)
