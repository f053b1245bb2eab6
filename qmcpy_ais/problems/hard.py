"""Integrals that hide their mass far out, in a small spot or in several, all with closed forms.

Directions are random but fixed, so that no coordinate axis gives the answer away.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import qmcpy as qp
from scipy.special import erf, hyp1f1, ndtr

from qmcpy_ais.arrays import Array
from qmcpy_ais.problems.example import Example, over
from qmcpy_ais.problems.reliability import event


def directions(d: int, count: int) -> Array:
    """Return orthonormal rows of shape `(count, d)`, which are the same on every call."""
    return np.linalg.qr(np.random.default_rng(d).standard_normal((count, d)).T)[0].T


def half_spaces(name: str, d: int, betas: Sequence[float]) -> Example:
    """Return the union of orthogonal half-spaces at these distances from the origin."""
    normals, distances = directions(d, len(betas)), np.array(betas, dtype=float)[:, None]
    value = -np.expm1(np.log1p(-ndtr(-distances)).sum())
    return event(name, d, float(value), lambda x: (distances - normals @ x).min(0))


def opposite_half_spaces(name: str, d: int, beta: float) -> Example:
    """Return the event |a·Z| ≥ beta, for a unit vector a."""
    normal = directions(d, 1)[0]
    return event(name, d, 2 * ndtr(-beta), lambda x: beta - abs(normal @ x))


def bare(example: Example) -> Example:
    """Turn a `RareEvent` into a bare indicator, so that no limit state guides the search."""

    def build(sampler: Any) -> Any:
        rare = example.build(sampler)
        return qp.CustomFun(rare.true_measure, lambda x: rare.g(x))

    return replace(example, name=f"{example.name}_bare", build=build)


def peaks(name: str, centres: Sequence[Sequence[float]], sharpness: float = 100) -> Example:
    """Return the sum of exp(−sharpness·|x − c|²) over the centres c, on the unit cube."""
    points, root = np.array(centres), np.sqrt(sharpness)
    sides = np.sqrt(np.pi) / (2 * root) * (erf(root * points) + erf(root * (1 - points)))

    def g(x: Array) -> Array:
        return np.sum([np.exp(-sharpness * ((x - c) ** 2).sum(-1)) for c in points], axis=0)

    return Example(name, points.shape[1], sides.prod(1).sum(), over(qp.Uniform, g))


def exponential(name: str, d: int, rate: float) -> Example:
    """Return the mean of exp(rate·a·Z), for a unit vector a."""
    slope = rate * directions(d, 1)[0]
    return Example(name, d, np.exp(rate**2 / 2), over(qp.Gaussian, lambda z: np.exp(z @ slope)))


def keister(d: int) -> Example:
    """Return Keister's integral of cos|x|·exp(−|x|²). It is smooth, signed, and easy for QMC."""
    return Example(f"keister{d}", d, np.pi ** (d / 2) * hyp1f1(d / 2, 0.5, -0.25), qp.Keister)


def _psk_margin(z: Array) -> Array:
    return np.pi / 8 - abs(np.arctan2(0.1 * z[1], 1 + 0.1 * z[0]))


_disc = over(qp.Uniform, lambda u: ((u - [0.3, 0.6]) ** 2).sum(-1) <= 0.005**2)
_product = over(qp.Uniform, lambda u: (1 + (u**2 - 1 / 3) / np.arange(1, 9) ** 2).prod(-1))
_EVENTS = (
    half_spaces("tail5", 1, [5]),
    half_spaces("half_space_20", 10, [20]),
    half_spaces("half_space_d200", 200, [5.5]),
    opposite_half_spaces("opposite", 40, 4),
    half_spaces("orthogonal", 40, [4, 4.3]),
)

EXAMPLES = (
    *_EVENTS,
    *map(bare, _EVENTS),
    event("8psk_event", 2, 1.29801815e-4, _psk_margin),
    Example("disc", 2, np.pi * 0.005**2, _disc),
    peaks("peak", [[0.3, 0.6, 0.45, 0.7]]),
    peaks("two_peaks", [[1 / 3] * 4, [2 / 3] * 4]),
    exponential("exp3_d20", 20, 3),
    exponential("exp3_d300", 300, 3),
    keister(3),
    keister(6),
    Example("smooth_product", 8, 1.0, _product),
)
