"""Exponential tilting of each coordinate: the Esscher transform and its kin (Ryu 2016)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from qmcpy_ais.arrays import Array, Indices
from qmcpy_ais.checks import ParameterError, as_choice
from qmcpy_ais.model.quantiles import LawQuantile
from qmcpy_ais.model.spaces import Linear, Space
from qmcpy_ais.parametric.families.base import Family
from qmcpy_ais.parametric.families.domains import Box
from qmcpy_ais.parametric.families.measures import marginal_laws, unweighted
from qmcpy_ais.parametric.families.tilts import (
    NormalTilting,
    PowerTilting,
    TabulatedTilting,
    Tilt,
    Tilting,
)
from qmcpy_ais.proposals import Chain, Proposal

TiltName = Literal["auto", "esscher", "normal", "power"]

_ESSCHER = Tilt(np.positive)
# Laws that an Esscher transform can move far either way. Others are shifted in z.
_LIGHT_TAILED = ("expon", "gamma", "erlang", "chi2", "uniform", "beta")


@dataclass(frozen=True, eq=False, kw_only=True)
class Exponential(Family):
    r"""$\prod_j p_j(x_j)\,e^{\theta_j T_j(x_j) - A_j(\theta_j)}$, for d ≤ 1024.

    Args:
        tilt: One for all coordinates, or a list with one for each. `"esscher"` is $T = x$,
            `"normal"` is $T = z$, and `"power"` is $T = \log \Phi(z)$; a `Tilt` gives $T$ and $A$.
            `"auto"` is `"esscher"` for exponential, gamma, uniform and beta coordinates, and
            `"normal"` for the rest.
        bounds: `(lower, upper)` for $\theta$.

    Examples:
        >>> family = Exponential(tilt=["normal", "power"]).bind(2, None)
        >>> print(family.proposal(np.array([1.5, 6.0]), 2))
        shift 1.5 -> power 6
    """

    tilt: TiltName | Tilt | Sequence[TiltName | Tilt] = "auto"
    bounds: Sequence[ArrayLike] | Array | None = None
    most_dimensions: ClassVar[float] = 1024

    def bind(self, d: int, space: Space | None) -> "Exponential":
        tilts = tuple(self.tilt) if isinstance(self.tilt, list | tuple) else (self.tilt,) * d
        if len(tilts) != d:
            raise ParameterError(
                f"{len(tilts)} tilts do not fit {d} coordinates. Give one, or a list of {d}."
            )
        columns: dict[tuple[Any, int], list[int]] = {}
        laws = _laws(space, d)
        for column, (tilt, law) in enumerate(zip(tilts, laws, strict=True)):
            tilt = _resolve(tilt, law)
            columns.setdefault((tilt, id(law) * isinstance(tilt, Tilt)), []).append(column)
        groups = tuple(
            (_tilting(tilt, laws[own[0]]), np.array(own)) for (tilt, _), own in columns.items()
        )
        box, ends = Box.parse(self.bounds, d), np.empty((d, 2))
        for tilting, own in groups:
            ends[own] = tilting.bounds
        lower, upper = (np.clip(end, *ends.T) for end in (box.lower, box.upper))
        return self._bound(tilt=groups, bounds=Box(lower, upper))

    @property
    def domain(self) -> Box:
        return cast(Box, self.bounds)

    def start(self, d: int) -> Array:
        return np.zeros(d)

    def proposal(self, theta: Array, d: int) -> Proposal:
        moved = [
            each.proposal(theta[own], own, d) for each, own in self._groups if theta[own].any()
        ]
        return Chain(d, tuple(moved))

    def features(self, z: Array) -> Array:
        statistics = np.empty_like(z)
        for tilting, own in self._groups:
            statistics[:, own] = tilting.statistic(z[:, own])
        return statistics

    def log_ratio(self, theta: Array, points: Array) -> Array:
        return points @ theta - self._cumulants(theta)[0].sum()

    def score(self, theta: Array, points: Array) -> Array:
        return points - self._cumulants(theta)[1]

    def toward(self, theta: Array, points: Array, weights: Array) -> Array:
        _, mean, variance = self._cumulants(theta)
        return (weights @ points - mean) / np.maximum(variance, 1e-300)

    @property
    def _groups(self) -> Iterable[tuple[Tilting, Indices]]:
        return cast(Any, self.tilt)

    def _cumulants(self, theta: Array) -> Array:
        cumulants = np.empty((3, theta.size))
        for tilting, own in self._groups:
            cumulants[:, own] = tilting.cumulants(theta[own])
        return cumulants


def _laws(space: Space | None, d: int) -> tuple[Any, ...]:
    """For each coordinate its law, its map from z, or `None` if it depends on others."""
    linear = unweighted(space)
    if isinstance(linear, Linear) and linear.factor.ndim == 1 and not linear.cumulative:
        ends = zip(linear.offset, linear.factor, strict=True)
        return tuple(partial(_line, *pair, linear.exponential) for pair in ends)
    return marginal_laws(space) or (None,) * d


def _line(offset: float, factor: float, exponential: bool, z: Array) -> Array:
    return np.exp(offset + factor * z) if exponential else offset + factor * z


def _resolve(tilt: Any, law: Any) -> Tilt | str:
    if not isinstance(tilt, Tilt):
        tilt = as_choice("tilt", tilt, get_args(TiltName))
    if tilt == "auto":
        light = getattr(getattr(law, "dist", None), "name", None) in _LIGHT_TAILED
        tilt = "esscher" if light else "normal"
    tilt = _ESSCHER if tilt == "esscher" else tilt
    if isinstance(tilt, Tilt) and not (isinstance(law, partial) or hasattr(law, "isf")):
        raise ParameterError(
            "A tilt of x itself needs a measure with independent coordinates. "
            "For this one use tilt='normal' or 'power', which act on its standard normals."
        )
    return tilt


def _tilting(tilt: Tilt | str, law: Any) -> Tilting:
    if not isinstance(tilt, Tilt):
        return NormalTilting() if tilt == "normal" else PowerTilting()
    quantile: Callable[[Array], Array] = law if isinstance(law, partial) else LawQuantile.of(law)
    return TabulatedTilting(tilt, quantile)
