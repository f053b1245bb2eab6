"""Families of proposals, for a criterion's `family=`."""

from qmcpy_ais.adaptation.families.base import Family
from qmcpy_ais.adaptation.families.domains import Box, Simplex
from qmcpy_ais.adaptation.families.exponential import Exponential
from qmcpy_ais.adaptation.families.matrix import Affine, Gaussian
from qmcpy_ais.adaptation.families.mixture import Mixture
from qmcpy_ais.adaptation.families.shift import Shift
from qmcpy_ais.adaptation.families.tilts import Tilt

__all__ = [
    "Affine",
    "Box",
    "Exponential",
    "Family",
    "Gaussian",
    "Mixture",
    "Shift",
    "Simplex",
    "Tilt",
]
