"""Adaptive importance sampling and periodized lattice rules for QMCPy."""

import importlib
from typing import Any

_HOMES = {
    "CubQMCAdaptiveIS": "stopping_criterion.adaptive",
    "CubMCAdaptiveIS": "stopping_criterion.adaptive",
    "CubQMCEmbeddedLattice": "stopping_criterion.embedded_lattice",
    "ais": "stopping_criterion.ais",
    "Reweighted": "integrand.reweighted",
    "tune": "stopping_criterion.tune",
    "DriftShifted": "integrand.drift_shifted",
    "PowerTransformed": "integrand.power_transformed",
    "Periodized": "integrand.periodized",
    "RareEvent": "integrand.rare_event",
    "SelfNormalized": "integrand.self_normalized",
    "WhatIf": "integrand.what_if",
    "DriftedBrownianMotion": "true_measure.drifted_brownian_motion",
    "PowerMeasure": "true_measure.cube",
    "SineMeasure": "true_measure.cube",
    "HeavyTailMeasure": "true_measure.heavy_tail",
    "CBCLattice": "discrete_distribution.cbc_lattice",
    "EmbeddedLattice": "discrete_distribution.embedded_lattice",
    "save_proposal": "engine.storage",
    "load_proposal": "engine.storage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
