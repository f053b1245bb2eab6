"""What the plots read of a result. Results draw themselves, so their classes stand above these."""

from typing import Any, Protocol, runtime_checkable

from qmcpy_ais.arrays import Array
from qmcpy_ais.engine.state import Job
from qmcpy_ais.proposals import Proposal


@runtime_checkable
class AdaptiveResult(Protocol):
    """The `data` of an adaptive criterion."""

    _job: Job
    integrand: Any
    proposal: Proposal
    solution: Any
    comb_bound_low: Any
    comb_bound_high: Any
    comb_bound_diff: Any

    @property
    def history(self) -> Any:
        """A row for each block."""

    def draws(self, n: int) -> Array:
        """Points of equal weight."""


@runtime_checkable
class Iterates(Protocol):
    """The result of `ais`."""

    @property
    def theta(self) -> Array:
        """A row for each iteration."""
