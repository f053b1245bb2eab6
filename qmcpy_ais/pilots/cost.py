"""The modelled time of calls, fits and proposals. Its unit is one evaluation of the integrand.

A clock would know better, but a seed must fix every bit of a run.
"""

from dataclasses import dataclass
from typing import NamedTuple

from qmcpy_ais.proposals import Mixture, Proposal
from qmcpy_ais.proposals.density import Coordinatewise
from qmcpy_ais.proposals.tensor_train import TensorTrain

# The fixed cost of a pilot, in the time that one coordinate of one point takes.
_CALL_COORDINATES = 2**16
# A block with its review has the fixed cost of this many pilots.
_CALLS_PER_STEP = 2
# Beside a cheap integrand, fits and calls take this many times as long as their pilots' points.
_FITTING_FACTOR = 5
# A point takes as long as its own coordinates and this many more.
_POINT_COORDINATES = 8
# A coordinate of a tensor train takes as long as this many plain ones,
_TRAIN_COORDINATES = 24
# and one more for this many of its coefficients.
_TRAIN_COEFFICIENTS = 12
# This many more components double the time that a mixture takes for a point.
_COMPONENTS_TO_DOUBLE = 16
# Beside a cheap integrand, this many components that are not normal double that time as well.
_SHAPES_TO_DOUBLE = 4
# Beside a costly integrand, this many components take no time worth counting.
_FREE_COMPONENTS = 4


class Price(NamedTuple):
    """This is what a recipe usually spends until it has something to show.

    Attributes:
        trials: Its trials.
        evaluations: The evaluations of its other pilots.
        gradients: Its gradients, each of which takes an evaluation for every dimension.
        for_each_output: The further evaluations that each output of the integrand takes.
        calls: The calls of its other pilots, each with the fit that follows.
    """

    trials: int = 0
    evaluations: int = 0
    gradients: int = 0
    for_each_output: int = 0
    calls: int = 0


@dataclass(frozen=True)
class Cost:
    """A cost turns evaluations, calls and proposals into time.

    Attributes:
        call: The fixed cost of a pilot. It is 0 if evaluations are all that counts.
    """

    call: int = 0

    @property
    def step(self) -> int:
        """The fixed cost of a block with its review."""
        return _CALLS_PER_STEP * self.call

    @classmethod
    def of_cheap_model(cls, d: int) -> "Cost":
        """Return the costs beside a model that takes about as long as its points do."""
        return cls(_CALL_COORDINATES // (d + _POINT_COORDINATES))

    def of(self, price: Price, d: int, outputs: int, trial: int) -> int:
        """Return the time of a recipe for a problem of this size, and a trial of this size."""
        pilots = price.evaluations + price.gradients * (d + 1) + price.for_each_output * outputs
        return pilots + price.trials * trial + (price.trials + price.calls) * self.call

    def of_fitting(self, evaluations: int) -> int:
        """Return the time of the fits and the calls that go with many short pilots."""
        return _FITTING_FACTOR * evaluations if self.call else 0

    def of_point(self, proposal: Proposal) -> float:
        """Return the time of one point under a proposal."""
        if not isinstance(proposal, Mixture):
            mapped = sum(map(_coordinates_of, proposal.steps))
            return 1 + (mapped / (proposal.d + _POINT_COORDINATES) if self.call else 0)
        parts = len(proposal.components)
        if self.call:
            shaped = parts - proposal.normal_count
            return 1 + parts / _COMPONENTS_TO_DOUBLE + shaped / _SHAPES_TO_DOUBLE
        return 1 + max(parts - _FREE_COMPONENTS, 0) / _COMPONENTS_TO_DOUBLE


def _coordinates_of(step: Proposal) -> float:
    """Return the time that a simple map adds to a point, in that of one plain coordinate."""
    if isinstance(step, TensorTrain):
        return sum(_TRAIN_COORDINATES + core.size / _TRAIN_COEFFICIENTS for core in step.cores)
    return len(step.dims) if type(step) is Coordinatewise else 0
