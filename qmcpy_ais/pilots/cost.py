"""The modelled time of calls, proposals and rounds, in evaluations of the integrand.

A clock would know better, but a seed must fix every bit of a run.
"""

import numpy as np

from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.proposals import Mixture, Proposal

# The fixed cost of a block or a pilot, in the time that one coordinate of one point takes.
_CALL_COORDINATES = 2**16
# A point takes as long as its own coordinates and this many more.
_POINT_COORDINATES = 8
# A round of learning takes about this many evaluations.
_ROUND_EVALUATIONS = 6000
# A round of learning makes about this many calls.
_ROUND_CALLS = 10
# This many more components double the time that a mixture takes for a point.
_COMPONENTS_TO_DOUBLE = 16
# Beside a cheap integrand, this many components that are not normal double that time as well.
_SHAPES_TO_DOUBLE = 4
# Beside a costly integrand, this many components take no time worth counting.
_FREE_COMPONENTS = 4


def call_overhead(d: int) -> int:
    """Return the evaluations of a cheap integrand that take as long as the fixed cost of a call."""
    return _CALL_COORDINATES // (d + _POINT_COORDINATES)


def round_price(pilots: Pilots) -> int:
    """Return the evaluations that take as long as a round of learning."""
    return _ROUND_EVALUATIONS + _ROUND_CALLS * pilots.overhead


def has_room_for_round(pilots: Pilots, regions: int) -> bool:
    """Whether the run can afford a round. One for several regions takes twice as much."""
    return pilots.remaining >= _ROUND_EVALUATIONS * (1 if regions == 1 else 2)


def slowness(proposal: Proposal, pilots: Pilots) -> float:
    """Return the factor in error that is worth the time which a proposal adds to a point."""
    if not isinstance(proposal, Mixture):
        return 1.0
    parts = len(proposal.components)
    if pilots.overhead:
        shaped = parts - proposal.normal_count
        return float(np.sqrt(1 + parts / _COMPONENTS_TO_DOUBLE + shaped / _SHAPES_TO_DOUBLE))
    return float(np.sqrt(1 + max(parts - _FREE_COMPONENTS, 0) / _COMPONENTS_TO_DOUBLE))
