"""Importance sampling on the sampler's own points: the mean of the weighted values."""

from dataclasses import dataclass

from qmcpy_ais.estimation.results import Result
from qmcpy_ais.estimators.base import BlockAccess, Estimator
from qmcpy_ais.fields import ProposalNumber, Record


@dataclass(frozen=True, eq=False)
class Points(Estimator):
    """Each point of the proposal is one observation."""

    def sample(self, access: BlockAccess) -> Result:
        return access.sum_points()


RECORD = Record({"proposal": ProposalNumber("d")}, Points)
