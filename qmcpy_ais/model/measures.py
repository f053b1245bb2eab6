"""Reading QMCPy's measures as maps of standard normals.

A direct route maps z to x without passing through the unit cube, and so keeps the tails. It is
taken only if it agrees with QMCPy's own transform at some test points.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import qmcpy as qp
from qmcpy.util import ParameterWarning
from scipy.special import ndtr, ndtri

from qmcpy_ais.arrays import Array, in_one_line, quietly
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model import copulas
from qmcpy_ais.model.changes import ChangeOfMeasure, Volume
from qmcpy_ais.model.factors import faithful
from qmcpy_ais.model.spaces import (
    Limits,
    Linear,
    Marginals,
    Pushforward,
    Space,
    UniformBox,
    brownian_axes,
)
from qmcpy_ais.model.tail_checks import BULK
from qmcpy_ais.proposals import Turn

# Above this many steps a Brownian path is a running sum, turned to follow the user's
# construction in its leading coordinates: the same law, without a d × d product or eigenproblem.
_LONG_PATH = 256
_LEADING = 48
# Routes are compared at points of these widths, and must agree to this share.
_WIDTHS, _AGREEMENT = (0.5, 1.0, 1.0, 3.0), 1e-9
# QMCPy's densities are products, of less precision, and of none near the ends of the floats.
_DENSITY_AGREEMENT, _LOG_RANGE = 1e-6, 650
_ARCHIMEDEAN = {
    qp.ClaytonCopula: copulas.Clayton,
    qp.FrankCopula: copulas.Frank,
    qp.GumbelCopula: copulas.Gumbel,
}


@quietly
def read_measure(measure: Any, *, warn: bool = True, compare: bool = True) -> Space:
    """Any QMCPy measure as a map of standard normals: directly if it can be, else by the cube.

    Without `compare` a plain measure's route is taken on trust, which serves to check the input.
    """
    if not isinstance(measure, qp.AbstractTrueMeasure):
        raise ParameterError(
            f"This {type(measure).__name__} is not a QMCPy true measure. {_measure_cure(measure)}"
        )
    if isinstance(measure, qp.AcceptanceRejection | qp.AcceptanceRejectionReal):
        raise ParameterError(
            f"{type(measure).__name__} is no map of the unit cube, so its points cannot be moved. "
            "Give its density to qa.SelfNormalized as the log-weight over a simpler measure."
        )
    if measure.d != (wanted := measure.discrete_distrib.d):
        raise ParameterError(
            f"This {type(measure).__name__} makes {measure.d} coordinates from {wanted}, and a run "
            "needs one for each. Draw all of them from a simpler measure, such as qp.Uniform, and "
            "combine them in your function."
        )
    return _direct_route(measure, warn, compare) or _ThroughCube(measure)


def _measure_cure(given: Any) -> str:
    if isinstance(given, qp.AbstractDiscreteDistribution):
        return "Wrap the sampler in one, as in qp.Gaussian(sampler) or qp.Uniform(sampler)."
    if isinstance(given, qp.AbstractIntegrand):
        return "It is an integrand: give its true_measure, and a function of that measure's points."
    if hasattr(given, "ppf") or hasattr(given, "rvs") or isinstance(given, list | tuple):
        return "For SciPy laws, give qp.SciPyWrapper(qp.DigitalNetB2(d), laws)."
    order = "The measure comes first, and then the functions. " * callable(given)
    return f"{order}Give one such as qp.Gaussian(qp.DigitalNetB2(d))."


@dataclass(frozen=True, eq=False)
class _ThroughCube(Space):
    """A measure's own transform of the unit cube, with any weights that QMCPy gives its points."""

    measure: Any

    def points(self, z: Array) -> tuple[Array, Array | float]:
        measure, d = self.measure, z.shape[1]
        u = UniformBox(np.zeros(d), np.ones(d)).points(z)[0]
        with np.errstate(all="ignore"):
            # QMCPy's Gaussian density drops an axis of length 1.
            x, weights = _as_in_qmcpy(measure, u.repeat(2, axis=0) if len(z) == 1 else u)
            plain = measure.transform is measure and (weights == 1).all()
            log_factor = 0.0 if plain else np.log(weights[: len(z)])
        if (lost := np.isnan(x[: len(z)]).any(1) & (abs(z).max(1) < BULK)).any():
            where = in_one_line(u[lost.argmax()], digits=4, most=8)
            raise ParameterError(
                f"The {type(measure).__name__} gives NaN for the uniforms {where}, before your "
                "function is called. Check that law's parameters: one may be infinite, or too "
                "extreme for its formulas."
            )
        return np.ascontiguousarray(x[: len(z)]), log_factor

    @cached_property
    def limits(self) -> Limits:
        return Limits.of_cube(self.measure.d)


def _as_in_qmcpy(measure: Any, u: Array) -> tuple[Array, Array]:
    """The points that QMCPy gives an integrand on a measure, and the weights of its values."""
    points = []

    def one(x: Array) -> Array:
        points.append(x)
        return np.ones(len(x))

    weights = qp.CustomFun(measure, one).f(u)
    return points[0], weights


@cache
def _nesting_weighs(f: Callable[..., Any]) -> bool:
    """Whether QMCPy's integrands, with this `f`, take an inner measure as a proposal.

    Its next release is to compose the two transforms instead.
    """
    nested = qp.Uniform(qp.Kumaraswamy(qp.IIDStdUniform(1, seed=0), 2, 1))
    return bool((_as_in_qmcpy(nested, np.c_[[0.1, 0.9]])[1] != 1).any())


def inherits(instance: Any, base: type, *methods: str) -> bool:
    """Whether these methods are still the base's own, so that we know what they do."""
    return isinstance(instance, base) and all(
        getattr(type(instance), name) is getattr(base, name) and name not in vars(instance)
        for name in methods
    )


def _direct_route(measure: Any, warn: bool, compare: bool) -> Space | None:
    if not inherits(measure, qp.AbstractTrueMeasure, "_jacobian_transform_r"):
        return None
    if measure.transform is measure:
        return _unnested(measure, compare=compare)
    inner = measure.transform
    if not _nesting_weighs(qp.AbstractIntegrand.f):
        if type(inner).__module__.startswith("qmcpy_ais."):
            raise ParameterError(
                f"This release of QMCPy drops the weights of a nested {type(inner).__name__}. Use "
                "a plain sampler, and qa.DriftShifted, qa.PowerTransformed or qa.Periodized."
            )
        return None
    prices = [isinstance(each, qp.GeometricBrownianMotion) for each in (measure, inner)]
    paths = isinstance(inner, qp.Gaussian) or (inner.range[:, 0] == -np.inf).all()
    if isinstance(measure, qp.Gaussian) and paths and prices[0] != prices[1]:
        raise ParameterError(
            f"{type(measure).__name__} cannot be sampled by {type(inner).__name__}: the points of "
            "one are prices and those of the other are not. Use a plain sampler, and "
            "qa.DriftShifted(integrand, drift) for a drift."
        )
    plain = inherits(inner, qp.AbstractTrueMeasure, "_jacobian_transform_r")
    source = _unnested(inner, density=True) if plain and inner.transform is inner else None
    if source is None:
        return None
    _refuse_singular(source)
    if not _same_density(inner, source):
        return None
    if inherits(measure, qp.Lebesgue, "_weight"):
        return Volume(source)
    return _nested_gaussian(measure, source, warn)


def _nested_gaussian(measure: Any, source: Space, warn: bool) -> Space | None:
    target = _unnested(measure, density=True)
    if not (isinstance(source, Linear) and isinstance(target, Linear)):
        return None
    _refuse_singular(target)
    if not _same_density(measure, target):
        return None
    if warn:
        unit = np.eye(measure.d + 1, measure.d, -1)
        ends = target.standardize(source.points(unit)[0])
        warn_if_narrow(np.linalg.svd(ends[1:] - ends[0], compute_uv=False).min())
    return ChangeOfMeasure(source, target)


def _refuse_singular(space: Space) -> None:
    if not isinstance(space, Linear):
        return
    factor = space.factor
    lengths = np.linalg.norm(np.atleast_2d(factor), axis=0)
    # Units do not matter. Square roots of eigenvalues leave 1e-8 where 0 is meant.
    if not lengths.all() or (factor.ndim == 2 and np.linalg.cond(factor / lengths) > 1e7):
        raise ParameterError(
            "A Gaussian with a singular covariance has no density, so it can neither sample nor "
            "be sampled by another measure. Use it alone, on a plain sampler."
        )


def warn_if_narrow(scale: float) -> None:
    """Warn of a fixed normal proposal whose smallest scale, relative to the target, is this."""
    if scale**2 <= 0.5 + 1e-12:
        warnings.warn(
            f"The proposal's variance is {scale**2:.3g} of the target's in some direction. At 1/2 "
            "or less the weights have infinite variance, and error bars fail unless the integrand "
            "vanishes in the tails. Widen the proposal, or let qa.tune find one.",
            ParameterWarning,
            stacklevel=1,
        )


@cache
def _uniforms(d: int) -> Array:
    """The points at which routes are compared."""
    z = np.random.default_rng(0).standard_normal((len(_WIDTHS), d)) * np.c_[list(_WIDTHS)]
    return ndtr(np.clip(z, -7, 7))


def _close(ours: Array, theirs: Array) -> bool:
    """Where QMCPy gives NaN, as for a singular covariance, there is nothing to compare."""
    size = abs(ours).max(0)
    return ours.shape == np.shape(theirs) and not (abs(ours - theirs) > _AGREEMENT * size).any()


def _same_points(measure: Any, space: Space, rows: slice = slice(None)) -> bool:
    """Whether a space maps some points as the measure does."""
    u = _uniforms(measure.d)[rows]
    with np.errstate(all="ignore"):
        return _close(space.points(ndtri(u))[0], measure._transform(u.copy()))


def _same_density(measure: Any, space: Space) -> bool:
    """Whether a space has the measure's density, as far as QMCPy can compute that."""
    z = ndtri(_uniforms(measure.d)[:-1])
    with np.errstate(all="ignore"):
        if (ours := space.log_density(x := space.points(z)[0], z)) is None:
            return False
        kind = next(each for each in type(measure).__mro__ if each.__module__.startswith("qmcpy."))
        stock = inherits(measure, kind, "_weight")
        # A path's own density takes an eigenproblem, and `_brownian` has compared its law.
        if stock and isinstance(measure, qp.BrownianMotion) and measure._a_cache is None:
            return True
        # SciPy takes a covariance of very different units for singular, and has no density for it.
        own = getattr(getattr(measure, "_mvn_scipy_cache", None), "cov_object", None)
        if stock and own is not None and own.rank < measure.d:
            return True
        theirs = np.log(measure._weight(x))
    known = (abs(theirs) < _LOG_RANGE) | (not stock)
    return bool((abs(ours - theirs) < _DENSITY_AGREEMENT * (1 + abs(ours)))[known].all())


def _unnested(measure: Any, density: bool = False, compare: bool = True) -> Space | None:
    """The measure itself, whatever its sampler is; in a form with a `density` if that is needed."""
    return next(_routes(measure, measure.d > _LONG_PATH and not density, compare), None)


def _routes(measure: Any, long: bool, compare: bool) -> Iterator[Space]:
    """Those that hold, the quickest first."""
    prices = inherits(measure, qp.GeometricBrownianMotion, "_transform")
    if prices or inherits(measure, qp.BrownianMotion, "_transform"):
        offset = np.asarray(measure.mu, dtype=float)
        if prices:
            trend = (measure.drift - measure.diffusion / 2) * measure.time_vec
            offset = offset + np.log(measure.initial_value) + trend
        if measure.decomp_type == "BROWNIANBRIDGE":
            yield from _bridge(measure, offset, prices, long, compare)
            return
        yield from _brownian(measure, offset, prices, long, compare)
        yield from _gaussian(measure, offset, prices, compare)
        return
    if inherits(measure, qp.Gaussian, "_transform"):
        yield from _gaussian(measure, measure.mu, False, compare)
        return
    if inherits(measure, qp.Uniform, "_transform"):
        space: Space = UniformBox(measure.a, measure.b)
    elif inherits(measure, qp.SciPyWrapper, "_transform") and not measure._is_joint:
        # It calls nothing but each law's `ppf`, and so does the bulk of our quantiles.
        yield Marginals(tuple(measure.sds))
        return
    elif inherits(measure, qp.SciPyWrapper, "_transform") and hasattr(measure._joint, "_mvn"):
        space = _linear(measure._joint._chol.T, measure._joint._mean)
    elif inherits(measure, qp.GaussianCopula, "_transform", "_transform_to_uniform"):
        if normals := _unnested(measure._gaussian_transform):
            marginals = Marginals(tuple(measure.marginals), normals)
            # QMCPy loses the tails of a copula's marginals, so the widest point is left out.
            plain = inherits(measure, qp.GaussianCopula, "_apply_marginal_quantiles")
            yield from [marginals] * (plain or _same_points(measure, marginals, slice(-1)))
        return
    else:
        yield from _archimedean(measure)
        return
    if not compare or _same_points(measure, space):
        yield space


def _linear(factor: Array, offset: Array, exponential: bool = False) -> Linear:
    diagonal = np.count_nonzero(factor) == np.count_nonzero(factor.diagonal())
    factor = np.ascontiguousarray(factor.diagonal() if diagonal else factor, dtype=float)
    return Linear(factor, np.asarray(offset, dtype=float), exponential=exponential)


def _gaussian(measure: Any, offset: Array, exponential: bool, compare: bool) -> Iterator[Space]:
    space = _linear(np.nan_to_num(factor := measure.a.T), offset, exponential)
    if compare and not _same_points(measure, space):
        return
    # Only an eigenproblem loses small variances, and a diagonal covariance needs none.
    diagonal = space.factor.ndim == 1 and np.count_nonzero(measure.sigma) == measure.d
    exact = measure.decomp_type == "CHOLESKY" or (diagonal and space.factor.all())
    yield space if exact else _linear(faithful(factor, measure.sigma), offset, exponential)


def _archimedean(measure: Any) -> Iterator[Space]:
    """QMCPy's own points may be wrong, so they cannot confirm that no method is replaced."""
    for kind, copula in _ARCHIMEDEAN.items():
        methods = [name for name in dir(kind) if name[:2] != "__" and callable(getattr(kind, name))]
        if inherits(measure, kind, *methods):
            yield Marginals(tuple(measure.marginals), copula(float(measure.theta)))


def _walk(measure: Any, offset: Array, exponential: bool) -> Linear:
    steps = np.sqrt(measure.diffusion * np.diff(measure.time_vec, prepend=0))
    return Linear(steps, offset, True, exponential)


def _bridge(
    measure: Any, offset: Array, exponential: bool, long: bool, compare: bool
) -> Iterator[Space]:
    d, order = measure.d, measure._output_order
    paths = np.sqrt(measure.diffusion) * measure._bridge_transform(np.eye(d))
    space = _linear(paths[:, order], offset, exponential)
    if compare and not _same_points(measure, space):
        return
    walk = _walk(measure, offset, exponential)
    if long and _same_covariance(walk, lambda v: (v @ paths[:, order].T) @ paths[:, order]):
        yield Pushforward(Turn(np.diff(paths[:_LEADING], prepend=0) / walk.factor), walk)
    yield space


def _brownian(
    measure: Any, offset: Array, exponential: bool, long: bool, compare: bool
) -> Iterator[Space]:
    """The path, rebuilt in closed form, if its law is Brownian."""
    d, walk = measure.d, _walk(measure, offset, exponential)
    steps = walk.factor
    # Principal components have a closed form only for equal steps.
    even = measure.decomp_type == "CHOLESKY" or np.ptp(steps) <= _AGREEMENT * steps.max()
    if not even or (compare and not _is_walk(measure, walk)):
        return
    if measure.decomp_type == "CHOLESKY":
        yield walk
    elif long:
        yield Pushforward(Turn(brownian_axes(d, _LEADING)), walk)
    else:
        yield _linear(np.cumsum(brownian_axes(d, d) * steps, axis=1), offset, exponential)


def _is_walk(measure: Any, walk: Linear) -> bool:
    """QMCPy's own factor takes an eigenproblem, so its transform is tried with ours instead."""
    own = inherits(measure, qp.Gaussian, "a", "_compute_decomposition") and measure._a_cache is None
    if not _same_covariance(
        walk, lambda v: v @ measure.sigma if own else v @ measure.a @ measure.a.T
    ):
        return False
    twin = copy.copy(measure)
    twin._a_cache = np.tri(measure.d) * walk.factor
    return _same_points(twin, walk)


def _same_covariance(walk: Linear, times_covariance: Callable[[Array], Array]) -> bool:
    """Whether a covariance is that of a walk, by its products with a few vectors."""
    v = _uniforms(walk.offset.size) - 0.5
    ours = (v[:, ::-1].cumsum(1)[:, ::-1] * walk.factor**2).cumsum(1)
    return _close(ours.T, times_covariance(v).T)
