"""A proposal is an immutable map from standard normal noise to weighted points."""

from qmcpy_ais.proposals.base import Chain, Proposal
from qmcpy_ais.proposals.mixture import Mixture
from qmcpy_ais.proposals.normal import Normal
from qmcpy_ais.proposals.shear import Shear
from qmcpy_ais.proposals.spline import Spline
from qmcpy_ais.proposals.turn import Turn

__all__ = ["Chain", "Mixture", "Normal", "Proposal", "Shear", "Spline", "Turn"]
