"""Tilt each coordinate exponentially, by the Esscher transform or its kin (Ryu 2016)."""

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

# The Esscher transform is the tilt whose statistic is the coordinate itself.
_ESSCHER = Tilt(np.positive)
# SciPy's names of the laws that an Esscher transform can move far either way. By default, other
# laws are shifted in z.
_LIGHT_TAILED = ("expon", "gamma", "erlang", "chi2", "uniform", "beta")


@dataclass(frozen=True, eq=False, kw_only=True)
class Exponential(Family):
    r"""This family tilts each coordinate exponentially, for d ≤ 1024.

    The density is $\prod_j p_j(x_j)\,e^{\theta_j T_j(x_j) - A_j(\theta_j)}$.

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
        # Columns with the same tilt form a group. For a tilt of x they must also share their law.
        columns_of: dict[tuple[Any, int], list[int]] = {}
        laws = _laws(space, d)
        for column, (tilt, law) in enumerate(zip(tilts, laws, strict=True)):
            tilt = _resolve(tilt, law)
            law_id = id(law) if isinstance(tilt, Tilt) else 0
            columns_of.setdefault((tilt, law_id), []).append(column)
        groups = tuple(
            (_tilting(tilt, laws[columns[0]]), np.array(columns))
            for (tilt, _), columns in columns_of.items()
        )
        # The user's bounds are narrowed to the range in which each tilt exists.
        ends = np.empty((d, 2))
        for tilting, columns in groups:
            ends[columns] = tilting.bounds
        return self._bound(tilt=groups, bounds=Box.parse(self.bounds, d).within(*ends.T))

    @property
    def domain(self) -> Box:
        return cast(Box, self.bounds)

    def start(self, d: int) -> Array:
        return np.zeros(d)

    def proposal(self, theta: Array, d: int) -> Proposal:
        moved = [
            each.proposal(theta[columns], columns, d)
            for each, columns in self._groups
            if theta[columns].any()
        ]
        return Chain(d, tuple(moved))

    def features(self, z: Array) -> Array:
        statistics = np.empty_like(z)
        for tilting, columns in self._groups:
            statistics[:, columns] = tilting.statistic(z[:, columns])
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
        """These are the tiltings, each with its columns. `bind` has put them in `tilt`."""
        return cast(Any, self.tilt)

    def _cumulants(self, theta: Array) -> Array:
        """Return A and its first two derivatives for each coordinate, with shape `(3, d)`."""
        cumulants = np.empty((3, theta.size))
        for tilting, columns in self._groups:
            cumulants[:, columns] = tilting.cumulants(theta[columns])
        return cumulants


def _laws(space: Space | None, d: int) -> tuple[Any, ...]:
    """Return each coordinate's law or its map from z, or `None` if it depends on other ones."""
    linear = unweighted(space)
    if isinstance(linear, Linear) and linear.factor.ndim == 1 and not linear.cumulative:
        ends = zip(linear.offset, linear.factor, strict=True)
        return tuple(partial(_from_normal, *pair, linear.exponential) for pair in ends)
    return marginal_laws(space) or (None,) * d


def _from_normal(offset: float, factor: float, exponential: bool, z: Array) -> Array:
    """Map a standard normal to a normal coordinate, or to a lognormal one if `exponential`."""
    return np.exp(offset + factor * z) if exponential else offset + factor * z


def _resolve(tilt: Any, law: Any) -> Tilt | str:
    """Turn a user's tilt for one coordinate into a `Tilt`, "normal" or "power"."""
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
    """Return the tilting of a standard normal that carries out a resolved tilt of a law."""
    if not isinstance(tilt, Tilt):
        return NormalTilting() if tilt == "normal" else PowerTilting()
    quantile: Callable[[Array], Array] = law if isinstance(law, partial) else LawQuantile.of(law)
    return TabulatedTilting(tilt, quantile)
