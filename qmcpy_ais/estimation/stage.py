"""A stage, and the sums that it has made so far."""

from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.estimate import Estimate
from qmcpy_ais.estimation.sums import Observations, Tally


@dataclass(frozen=True, eq=False)
class Stage:
    """A stage samples one proposal under one set of randomizations.

    Attributes:
        number: The `Plan.stage` that opened it.
        draw: Which child of the job's seed randomizes it.
        weight: The weight of each of its observations in a pooled estimate, as in `Plan.weight`.
        earlier: The observations of the earlier stages that are pooled with it.
        before: The estimate that it replaces, which it must agree with.
        blocks: How many blocks it has.
        tally: The sums of its blocks.
        error: The standard errors after the last block, as the replications alone give them.
        closed: Whether it takes no more points, so that further work is a new stage. A stage from
            a file before format 3 may have left finished outputs out, or had other points.
    """

    number: int
    draw: int
    weight: float
    earlier: Observations | None
    before: Estimate | None
    blocks: int = 0
    tally: Tally | None = None
    error: Array | float = np.nan
    closed: bool = False


@dataclass(frozen=True, eq=False)
class StageSums:
    """These are the sums of a stage as a strategy may keep them, to go back to that stage later.

    Attributes:
        stage: The stage.
        fitted: The numbers of the readout under which its sums were made.
        excess: The factor by which its error had still to fall.
        rate: The rate at which that had fallen.
    """

    stage: Stage
    fitted: Array
    excess: float
    rate: float

    @property
    def number(self) -> int:
        """The number of the stage."""
        return self.stage.number

    def suit(self, fitted: Array) -> bool:
        """Whether they are sums of the outputs that a readout with these numbers gives."""
        return np.array_equal(self.fitted, fitted)
