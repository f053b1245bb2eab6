"""How an integrand's response becomes the outputs that are averaged, where the two differ."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from qmcpy_ais.arrays import Array, Indices, Mask
from qmcpy_ais.estimation.curve import TailCurve
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimation.sums import Tally
from qmcpy_ais.model.problem import Response


class Readout(ABC):
    """A readout holds numbers that a run fits between its stages, such as thresholds.

    Within a stage they are fixed, so each stage has one integrand.

    Attributes:
        sums_per_output: How many times larger its tallies are than the usual ones.
    """

    sums_per_output: ClassVar[int] = 1

    @property
    @abstractmethod
    def fixed(self) -> dict[str, Array | str]:
        """What the user has asked for, by name."""

    @property
    @abstractmethod
    def fitted(self) -> Array:
        """The fitted numbers on which its outputs depend."""

    @property
    @abstractmethod
    def wanted(self) -> Mask:
        """The rows of the response that the outputs need."""

    @abstractmethod
    def __call__(self, response: Response) -> Response:
        """Return the outputs."""

    @abstractmethod
    def further_sums(
        self, points: Sample, copies: range, index: range, pilot: bool
    ) -> dict[str, Any]:
        """Return the fields of a `Tally` that it needs besides the usual sums.

        The `points` are those at `index` in each of the randomizations `copies`.
        """

    @property
    def offset(self) -> Array | float:
        """The constant that must be added to the mean of each output."""
        return 0.0

    @property
    def subtracts(self) -> Mask | bool:
        """Mark the outputs from which a part is taken off, so that zeros are no sign of a miss."""
        return False

    def curve(self, points: Sample, owners: Indices, copies: int) -> TailCurve | None:
        """Sort weighted points into bins, if it has any. Each belongs to one randomization."""
        return None

    def has_integrals_of(self, tally: Tally) -> bool:
        """Whether its outputs have the same means as those that a tally has summed."""
        return True
