"""Control variates: what is left of an integrand once multiples of them are taken off.

For their use with QMC, see Hickernell, Lemieux and Owen (2005).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.diagnostics import largest_jump
from qmcpy_ais.estimation.readout import Readout
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.sums import tally
from qmcpy_ais.fields import FINITE, Numbers, Record
from qmcpy_ais.model.errors import respond_counting
from qmcpy_ais.model.problem import Problem, Response, weighed
from qmcpy_ais.model.spaces import Held, Limits, Linear, Space, UniformBox

# A residual is mere rounding if it is below this share of the summed sizes of its terms.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Residuals(Readout):
    """This readout gives g − Σ βh, for the integrand g and the controls h.

    The constant Σ βμ stays out of the readout, so that it is 0 wherever g and h are.

    Attributes:
        means: The exact means μ of the controls, shape `(controls, outputs)`.
        coefficients: Their coefficients β, of the same shape.
    """

    means: Array
    coefficients: Array

    @property
    def fixed(self) -> dict[str, Array | str]:
        return {"estimand": "controlled mean", "control_variate_means": self.means}

    @property
    def fitted(self) -> Array:
        return self.coefficients

    @property
    def offset(self) -> Array:
        return (self.coefficients * self.means).sum(0)

    @property
    def wanted(self) -> Mask:
        return np.append(np.ones(self.means.shape[1], dtype=bool), self.coefficients != 0)

    def __call__(self, response: Response) -> Response:
        g, *controls = response.values.reshape(len(self.means) + 1, self.means.shape[1], -1)
        values = g.astype(float)
        sizes = abs(g).astype(float)
        with np.errstate(all="ignore"):
            for beta, h in zip(self.coefficients[:, :, None], controls, strict=True):
                term = np.where(beta != 0, beta * h, 0)
                values -= term
                sizes += abs(term)
        # What a perfect control leaves is rounding, which must not pass for a thin region.
        values[abs(values) < _ROUNDING * sizes] = 0
        return Response(values)

    def further_sums(
        self, points: Sample, copies: range, index: range, pilot: bool
    ) -> dict[str, Any]:
        """Sum the controls too, so that their given means can be checked."""
        assert points.raw is not None
        values = points.raw[self.means.shape[1] :]
        log_weight = points.log_weight + points.log_factor
        if points.missing is not None or log_weight.min() == -np.inf:
            values = np.where(log_weight > -np.inf, values, 0)
        jump = largest_jump(values) if copies.start == index.start == 0 else np.zeros(len(values))
        return {"controls": tally(values, log_weight, copies, jump)[0]}


# How a checkpoint stores the readout.
_OF_CONTROLS = Numbers("controls", "outputs", bounds=FINITE)
RECORD = Record({"means": _OF_CONTROLS, "coefficients": _OF_CONTROLS}, Residuals)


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
