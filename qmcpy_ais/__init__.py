"""Adaptive importance sampling and periodized lattice rules for QMCPy.

The names here, and those that the modules here list in `__all__`, are public. The rest is not.
"""

from qmcpy_ais import families, objectives, optimizers, plots, problems, proposals
from qmcpy_ais.discrete_distribution.cbc_lattice import CBCLattice
from qmcpy_ais.discrete_distribution.embedded_lattice import EmbeddedLattice
from qmcpy_ais.integrand.drift_shifted import DriftShifted
from qmcpy_ais.integrand.evidence import Evidence
from qmcpy_ais.integrand.posterior import Posterior
from qmcpy_ais.integrand.power_transformed import PowerTransformed
from qmcpy_ais.integrand.quantile import ExpectedShortfall, Quantile
from qmcpy_ais.integrand.rare_event import RareEvent
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.integrand.self_normalized import SelfNormalized
from qmcpy_ais.integrand.what_if import WhatIf
from qmcpy_ais.stopping_criterion.adaptive import CubMCAdaptiveIS, CubQMCAdaptiveIS
from qmcpy_ais.stopping_criterion.ais import ais
from qmcpy_ais.stopping_criterion.comparison import compare
from qmcpy_ais.stopping_criterion.embedded_lattice import CubQMCEmbeddedLattice
from qmcpy_ais.stopping_criterion.periodized import Periodized
from qmcpy_ais.stopping_criterion.tune import tune
from qmcpy_ais.storage.files import load_proposal, save_proposal
from qmcpy_ais.true_measure.cube import PowerMeasure, SineMeasure
from qmcpy_ais.true_measure.drifted_brownian_motion import DriftedBrownianMotion
from qmcpy_ais.true_measure.heavy_tail import HeavyTailMeasure

__version__ = "0.2.0"

__all__ = [
    "CBCLattice",
    "CubMCAdaptiveIS",
    "CubQMCAdaptiveIS",
    "CubQMCEmbeddedLattice",
    "DriftShifted",
    "DriftedBrownianMotion",
    "EmbeddedLattice",
    "Evidence",
    "ExpectedShortfall",
    "HeavyTailMeasure",
    "Periodized",
    "Posterior",
    "PowerMeasure",
    "PowerTransformed",
    "Quantile",
    "RareEvent",
    "Reweighted",
    "SelfNormalized",
    "SineMeasure",
    "WhatIf",
    "ais",
    "compare",
    "families",
    "load_proposal",
    "objectives",
    "optimizers",
    "plots",
    "problems",
    "proposals",
    "save_proposal",
    "tune",
]
