"""Families of proposals, for a criterion's `family=`."""

from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.domains import Box, Simplex
from qmcpy_ais.parametric.families.exponential import Exponential
from qmcpy_ais.parametric.families.matrix import Affine, Gaussian
from qmcpy_ais.parametric.families.mixture import Mixture
from qmcpy_ais.parametric.families.shift import Shift
from qmcpy_ais.parametric.families.single import ConstantDrift, SharedPower
from qmcpy_ais.parametric.families.tilts import Tilt

__all__ = [
    "Affine",
    "Box",
    "ConstantDrift",
    "Exponential",
    "Family",
    "Gaussian",
    "Mixture",
    "SharedPower",
    "Shift",
    "Simplex",
    "Tilt",
]
