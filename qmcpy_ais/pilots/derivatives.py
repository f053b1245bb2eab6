"""Gradients and curvatures of the integrand, by finite differences.

The formulas are the usual forward and central ones (Nocedal and Wright 2006, section 8.1). Every
search and recipe takes its differences here. The points are made one pilot at a time, since all
those of a Hessian in d dimensions would take d³ numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.noise import MOST_EVALUATIONS, Noise, is_exact, measure_noise

# The usual step, in standard deviations. A forward difference then has about six right digits.
FINE_STEP = 1e-6
# A coordinate's slope is taken to change by about itself over this many standard deviations.
_BENDING_LENGTH = 6.0
# The widest step that noise may call for, as a share of the width of the region of interest.
_WIDEST_STEP = 0.5


class OutOfRoom(Exception):
    """The budget has too few evaluations left for what was asked. None of them has been spent."""


class Tangent(NamedTuple):
    """This is what forward differences tell about a function at `n` points.

    Attributes:
        values: The function at the points, shape `(..., n)`.
        slopes: Its derivative along each of `k` directions, shape `(..., n, k)`.
    """

    values: Array
    slopes: Array


class Parabolas(NamedTuple):
    """This is what central differences tell about a function along each of `k` directions.

    A wall is a place where the function is infinite, as a log-density is outside its support. All
    three arrays have the shape `(..., n, k)`.

    Attributes:
        slopes: The first derivatives. Beside a wall the other side gives the slope, and between
            two walls it is 0.
        curvatures: The second derivatives. They are not finite beside a wall.
        walls: The number of sides, from 0 to 2, on which the step has met a wall.
    """

    slopes: Array
    curvatures: Array
    walls: Indices


class Expansion(NamedTuple):
    """This is a function's expansion to second order about one point, along `k` directions.

    Attributes:
        value: The function at the point.
        slopes: The first derivatives, shape `(k,)`, as in `Parabolas`.
        hessian: The second derivatives, shape `(k, k)`. Those that were not measured are 0, and
            those that have met a wall are not finite.
        walls: The walls along each direction, as in `Parabolas`.
    """

    value: float
    slopes: Array
    hessian: Array
    walls: Indices


@dataclass(frozen=True, eq=False)
class Derivatives:
    """This value measures the derivatives of one function of the integrand's response.

    Directions are rows, of any length. They have the shape `(k, d)` if all points share them, and
    `(n, k, d)` if each point has its own. `None` stands for the coordinates. A derivative is taken
    with respect to the multiple of its direction. Each method raises `OutOfRoom` if the budget
    cannot pay for all of its points.

    Attributes:
        budget: What may be spent.
        read: Reads the function off a sample. The last axis of its result runs over the points.
            Any other axes hold several functions, and lead in the shapes of the results.
        step: The multiple of a direction over which a difference is taken. It is one number, or
            for `forward` and `central` an array with one for each point.
        chart: For a log-density in other coordinates w than those of standard normal space, the
            map from w to z and log |dw/dz|. The latter is subtracted from what is read.
        noise_level: The standard deviation of each function's noise, if `suited` has found any.
    """

    budget: PilotBudget
    read: Callable[[Sample], Array]
    step: float | Array = FINE_STEP
    chart: Callable[[Array], tuple[Array, Array | float]] | None = None
    noise_level: Array | float = 0.0

    def suited(self, point: Array, width: float = 1.0) -> "Derivatives":
        """Widen the step as far as the noise near a point calls for, in the noisiest function.

        The step balances the noise of a forward difference against its truncation error (Moré and
        Wild 2012). `width` is the standard deviation of the region of interest. An exact model
        keeps its step, and pays five evaluations in one call. A noisy one pays 17 more in another.
        """
        noise = self.noise(point, width)
        if noise is None:
            return self
        curvature = noise.slope / np.sqrt(point.size) / _BENDING_LENGTH
        ratio = np.max(noise.level / np.where(curvature > 0, curvature, np.inf))
        step = width * min(8**0.25 * np.sqrt(ratio), _WIDEST_STEP)
        return replace(self, step=np.maximum(self.step, step), noise_level=noise.level)

    def noise(self, point: Array, axes: Array | float = 1.0) -> Noise | None:
        """Measure the noise near a point. It is `None` if the model is exact or room is lacking.

        `axes` is a standard deviation of the region of interest, or has some of those as its rows.
        """

        def function(moves: Array) -> Array:
            return self.values(point + np.dot(moves, axes))

        k = len(axes) if isinstance(axes, np.ndarray) and axes.ndim else point.size
        if self.budget.room < MOST_EVALUATIONS or is_exact(function, k):
            return None
        return measure_noise(function, k)

    def values(self, points: Array) -> Array:
        """Return the function at points of any batch shape."""
        flat = points.reshape(-1, points.shape[-1])
        values = self._evaluate(len(flat), lambda rows: flat[rows[0] : rows[-1] + 1])
        return values.reshape(values.shape[:-1] + points.shape[:-1])

    def after_steps(self, point: Array, count: int, make: Callable[[Indices], Array]) -> Array:
        """Return the function one step from a point, along each of `count` directions.

        This serves a scheme of differences whose directions are too many to hold at once. `make`
        returns the directions with the given numbers.
        """
        return self._evaluate(count, lambda numbers: point + self.step * make(numbers))

    def forward(
        self, points: Array, directions: Array | None = None, values: Array | None = None
    ) -> Tangent:
        """Take forward differences at the rows of `points`.

        Each point costs an evaluation for each direction, and one more unless its value is given.
        """
        values, rises = self._rises(points, directions, values, signs=[1])
        with np.errstate(all="ignore"):
            return Tangent(values, rises[0] / np.reshape(self.step, (-1, 1)))

    def central(
        self, points: Array, directions: Array | None = None, values: Array | None = None
    ) -> Parabolas:
        """Take central differences at the rows of `points`.

        Each point costs two evaluations for each direction, and one more unless its value is given.
        """
        _, rises = self._rises(points, directions, values, signs=[1, -1])
        return _parabolas(rises, np.reshape(self.step, (-1, 1)))

    def expansion(
        self,
        point: Array,
        directions: Array,
        value: float | None = None,
        pairs: tuple[Indices, ...] | None = None,
        central: bool = True,
    ) -> Expansion:
        """Measure the slopes and the Hessian of a single function at one point.

        Args:
            point: The point, shape `(d,)`.
            directions: The directions, shape `(k, d)`. Each costs two evaluations.
            value: The function at the point. It costs an evaluation if it is not given.
            pairs: Two arrays with the numbers of the directions whose mixed derivatives are wanted.
                By default all are.
            central: Whether a mixed derivative takes a step back as well as one forward. It then
                costs two evaluations in place of one, and is exact for a cubic too.
        """
        k = len(directions)
        first, second = np.triu_indices(k, 1) if pairs is None else pairs
        # Each move is the sum of two rows of this table. The rows after the k-th are the opposite
        # directions, and the last is 0.
        table = np.vstack([directions, -directions, np.zeros_like(point)])
        moves = [np.column_stack([np.arange(2 * k), np.full(2 * k, -1)])]
        moves.append(np.column_stack([first, second]))
        if central:
            moves.append(k + moves[-1])
        if value is None:
            moves.append(np.array([[-1, -1]]))
        one, other = np.vstack(moves).T
        found = self.after_steps(point, one.size, lambda n: table[one[n]] + table[other[n]])
        if value is None:
            value, found = float(found[-1]), found[:-1]

        with np.errstate(all="ignore"):
            sides = 2 if central else 1
            singles = found[: 2 * k].reshape(2, k) - value
            doubles = found[2 * k :].reshape(sides, first.size) - value
            mixed = doubles - singles[:sides, first] - singles[:sides, second]
            slopes, curvatures, walls = _parabolas(singles, self.step)
            hessian = np.diag(curvatures)
            hessian[first, second] = hessian[second, first] = mixed.mean(0) / self.step**2
        return Expansion(value, slopes, hessian, walls)

    def _rises(
        self, points: Array, directions: Array | None, values: Array | None, signs: list[int]
    ) -> tuple[Array, Array]:
        """Step from each point along each direction, with each of the signs.

        Returns:
            The values at the points, shape `(..., n)`, and how far the function rises over each
            step, shape `(len(signs), ..., n, k)`.
        """
        n, d = points.shape
        k = d if directions is None else directions.shape[-2]
        # A point has a column for each step. If its own value is wanted, a step of 0 comes first.
        own = 1 if values is None else 0
        columns = own + len(signs) * k
        lengths = np.zeros((n, columns))
        lengths[:, own:] = np.reshape(self.step, (-1, 1)) * np.repeat(signs, k)

        def moved(numbers: Indices) -> Array:
            row, column = np.divmod(numbers, columns)
            along, length = (column - own) % k, lengths[row, column]
            result = points[row]
            if directions is None:
                result[np.arange(len(row)), along] += length
            elif directions.ndim == 2:
                result += length[:, None] * directions[along]
            else:
                result += length[:, None] * directions[row, along]
            return result

        found = self._evaluate(n * columns, moved)
        found = found.reshape(*found.shape[:-1], n, columns)
        if values is None:
            values = found[..., 0]
        with np.errstate(all="ignore"):
            rises = found[..., own:] - values[..., None]
        return values, np.array(
            [rises[..., side * k : (side + 1) * k] for side in range(len(signs))]
        )

    def _evaluate(self, count: int, make: Callable[[Indices], Array]) -> Array:
        """Return the function at `count` points, which `make` gives by their numbers."""
        if count > self.budget.room:
            raise OutOfRoom
        rows = self.budget.affordable()
        parts = []
        for first in range(0, count, rows):
            points = make(np.arange(first, min(first + rows, count)))
            if self.chart is None:
                parts.append(self.read(self.budget.pilots.probe(points)))
            else:
                z, log_slope = self.chart(points)
                parts.append(self.read(self.budget.pilots.probe(z)) - log_slope)
        return np.concatenate(parts, axis=-1)


def _parabolas(rises: Array, step: float | Array) -> Parabolas:
    """Fit parabolas to the rises over a step forward, `rises[0]`, and a step back, `rises[1]`."""
    at_wall = np.isinf(rises)
    with np.errstate(all="ignore"):
        # The mirror image of the other side stands in for a side that has met a wall.
        ahead, behind = np.where(at_wall, -np.where(at_wall, 0, rises)[::-1], rises)
        return Parabolas((ahead - behind) / (2 * step), rises.sum(0) / step**2, at_wall.sum(0))
