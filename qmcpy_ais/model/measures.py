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
from qmcpy_ais.model.student import Student, StudentCopula
from qmcpy_ais.model.tail_checks import BULK
from qmcpy_ais.proposals import Turn

# A Brownian path of more steps than this is built as a running sum, and turned to follow the user's
# construction in its leading coordinates. That gives the same law, without a d × d product or
# eigenproblem.
_LONG_PATH_STEPS = 256
# The number of coordinates in which such a path follows the user's construction.
_LEADING_COORDINATES = 48
# A route is compared with QMCPy at one normal point of each of these standard deviations.
_TEST_WIDTHS = (0.5, 1.0, 1.0, 3.0)
# The points of the two must agree to within this share of each coordinate's size.
_POINT_AGREEMENT = 1e-9
# Their log-densities must agree to within this share. QMCPy's densities are products, and so less
# precise than its points.
_DENSITY_AGREEMENT = 1e-6
# QMCPy's densities have no precision near the ends of the floats, so one whose log is larger than
# this in absolute value is not compared.
_LARGEST_LOG_DENSITY = 650
# A factor whose condition number exceeds this is singular. The square root of a rounded eigenvalue
# is 1e-8 where 0 is meant.
_SINGULAR_CONDITION = 1e7
# With fewer degrees of freedom than this, Student's far quantiles pass the range of floats.
_FEWEST_DEGREES = 1.0
# Our version of each of QMCPy's Archimedean copulas.
_ARCHIMEDEAN = {
    qp.ClaytonCopula: copulas.Clayton,
    qp.FrankCopula: copulas.Frank,
    qp.GumbelCopula: copulas.Gumbel,
}


@quietly
def read_measure(measure: Any, *, warn: bool = True, compare: bool = True) -> Space:
    """Read any QMCPy measure as a map of standard normals: directly if possible, else by the cube.

    Args:
        measure: The QMCPy true measure.
        warn: Whether to warn of a nested Gaussian sampler that is too narrow.
        compare: Whether to compare a plain measure's route with QMCPy's own transform. Otherwise
            the route is taken on trust, which is enough to check the user's input.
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
    wanted = measure.discrete_distrib.d
    if measure.d != wanted:
        raise ParameterError(
            f"This {type(measure).__name__} makes {measure.d} coordinates from {wanted}, and a run "
            "needs one for each. Draw all of them from a simpler measure, such as qp.Uniform, and "
            "combine them in your function."
        )
    return _direct_route(measure, warn, compare) or _ThroughCube(measure)


def is_brownian(measure: Any) -> bool:
    """Tell whether a measure is one of QMCPy's Brownian motions, plain or geometric."""
    return isinstance(measure, qp.BrownianMotion)


def standard_paths(motion: Any, x: Array) -> Array:
    """Return the standard Brownian motion behind each row of points, in the columns' own order."""
    own = _unnested(motion) or read_measure(motion)  # without the drift of a nested sampler
    centre = own.points(np.zeros((1, motion.d)))[0]
    moves = np.log(x / centre) if isinstance(motion, qp.GeometricBrownianMotion) else x - centre
    return moves / np.sqrt(motion.diffusion)


def _measure_cure(given: Any) -> str:
    """Say what to give in place of an object that is not a measure."""
    if isinstance(given, qp.AbstractDiscreteDistribution):
        return "Wrap the sampler in one, as in qp.Gaussian(sampler) or qp.Uniform(sampler)."
    if isinstance(given, qp.AbstractIntegrand):
        return "It is an integrand: give its true_measure, and a function of that measure's points."
    if hasattr(given, "ppf") or hasattr(given, "rvs") or isinstance(given, list | tuple):
        return "For SciPy laws, give qp.SciPyWrapper(qp.DigitalNetB2(d), laws)."
    order = "The measure comes first, and then the functions. " if callable(given) else ""
    return f"{order}Give one such as qp.Gaussian(qp.DigitalNetB2(d))."


@dataclass(frozen=True, eq=False)
class _ThroughCube(Space):
    """A measure's own transform of the unit cube, with any weights that QMCPy gives its points."""

    measure: Any

    def points(self, z: Array) -> tuple[Array, Array | float]:
        measure = self.measure
        d = z.shape[1]
        u = UniformBox(np.zeros(d), np.ones(d)).points(z)[0]
        with np.errstate(all="ignore"):
            # QMCPy's Gaussian density drops an axis of length 1.
            x, weights = _as_in_qmcpy(measure, u.repeat(2, axis=0) if len(z) == 1 else u)
            plain = measure.transform is measure and (weights == 1).all()
            log_factor = 0.0 if plain else np.log(weights[: len(z)])
        lost = np.isnan(x[: len(z)]).any(1) & (abs(z).max(1) < BULK)
        if lost.any():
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
    """Return the points that QMCPy gives an integrand for uniforms `u`, and their weights."""
    points = []

    def one(x: Array) -> Array:
        points.append(x)
        return np.ones(len(x))

    weights = qp.CustomFun(measure, one).f(u)
    return points[0], weights


@cache
def _nesting_weighs(f: Callable[..., Any]) -> bool:
    """Tell whether QMCPy's integrands take an inner measure as a proposal, and weight its points.

    QMCPy's next release is to compose the two transforms instead. `f` is `AbstractIntegrand.f`, and
    serves as the key of the cache.
    """
    nested = qp.Uniform(qp.Kumaraswamy(qp.IIDStdUniform(1, seed=0), 2, 1))
    return bool((_as_in_qmcpy(nested, np.c_[[0.1, 0.9]])[1] != 1).any())


def inherits(instance: Any, base: type, *methods: str) -> bool:
    """Tell whether an instance of `base` has kept these methods, so that we know what they do."""
    return isinstance(instance, base) and all(
        getattr(type(instance), name) is getattr(base, name) and name not in vars(instance)
        for name in methods
    )


def _direct_route(measure: Any, warn: bool, compare: bool) -> Space | None:
    """Return a direct map for a plain or nested measure, or `None` if we have none for it."""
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
    """Weight the points of a Gaussian `source` to a Gaussian measure, if both are such."""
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
    """Raise an error if a space is a Gaussian with a singular covariance."""
    if not isinstance(space, Linear):
        return
    factor = space.factor
    lengths = np.linalg.norm(np.atleast_2d(factor), axis=0)
    # The columns are scaled to length 1, so that the coordinates' units do not matter.
    if not lengths.all() or (
        factor.ndim == 2 and np.linalg.cond(factor / lengths) > _SINGULAR_CONDITION
    ):
        raise ParameterError(
            "A Gaussian with a singular covariance has no density, so it can neither sample nor "
            "be sampled by another measure. Use it alone, on a plain sampler."
        )


def warn_if_narrow(scale: float) -> None:
    """Warn if `scale`, a fixed normal proposal's least scale relative to the target, is small."""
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
    """Return the points of the unit cube at which routes are compared. The widest comes last."""
    z = np.random.default_rng(0).standard_normal((len(_TEST_WIDTHS), d)) * np.c_[list(_TEST_WIDTHS)]
    return ndtr(np.clip(z, -7, 7))


def _close(ours: Array, theirs: Array) -> bool:
    """Tell whether our points agree with QMCPy's.

    Where QMCPy gives NaN, as for a singular covariance, there is nothing to compare.
    """
    size = abs(ours).max(0)
    return (
        ours.shape == np.shape(theirs) and not (abs(ours - theirs) > _POINT_AGREEMENT * size).any()
    )


def _same_points(measure: Any, space: Space, rows: slice = slice(None)) -> bool:
    """Tell whether a space maps the test points in `rows` as the measure does."""
    u = _uniforms(measure.d)[rows]
    with np.errstate(all="ignore"):
        return _close(space.points(ndtri(u))[0], measure._transform(u.copy()))


def _same_density(measure: Any, space: Space) -> bool:
    """Tell whether a space has the measure's density, as far as QMCPy can compute it."""
    z = ndtri(_uniforms(measure.d)[:-1])
    with np.errstate(all="ignore"):
        x = space.points(z)[0]
        ours = space.log_density(x, z)
        if ours is None:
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
    known = (abs(theirs) < _LARGEST_LOG_DENSITY) | (not stock)
    return bool((abs(ours - theirs) < _DENSITY_AGREEMENT * (1 + abs(ours)))[known].all())


def _unnested(measure: Any, density: bool = False, compare: bool = True) -> Space | None:
    """Return the quickest direct map for the measure itself, whatever its sampler is, or `None`.

    With `density`, a long path keeps a form that has a density.
    """
    return next(_routes(measure, measure.d > _LONG_PATH_STEPS and not density, compare), None)


def _routes(measure: Any, long: bool, compare: bool) -> Iterator[Space]:
    """Yield the direct maps that are valid for a measure, the quickest first.

    A `long` path may be built as a turned running sum.
    """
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
    elif inherits(measure, qp.StudentT, "_transform") or isinstance(measure, qp.StudentTCopula):
        yield from _student(measure, compare)
        return
    elif inherits(measure, qp.GaussianCopula, "_transform", "_transform_to_uniform"):
        if normals := _unnested(measure._gaussian_transform):
            marginals = Marginals(tuple(measure.marginals), normals)
            # QMCPy loses the tails of a copula's marginals, so the widest point is left out.
            plain = inherits(measure, qp.GaussianCopula, "_apply_marginal_quantiles")
            if plain or _same_points(measure, marginals, slice(-1)):
                yield marginals
        return
    else:
        yield from _archimedean(measure)
        return
    if not compare or _same_points(measure, space):
        yield space


def _linear(factor: Array, offset: Array, exponential: bool = False) -> Linear:
    """Build a `Linear` space. A diagonal factor is kept as a vector, which is cheaper to apply."""
    diagonal = np.count_nonzero(factor) == np.count_nonzero(factor.diagonal())
    factor = np.ascontiguousarray(factor.diagonal() if diagonal else factor, dtype=float)
    return Linear(factor, np.asarray(offset, dtype=float), exponential=exponential)


def _gaussian(measure: Any, offset: Array, exponential: bool, compare: bool) -> Iterator[Space]:
    """Yield a Gaussian's map by QMCPy's own factor, mended if it has lost small variances."""
    factor = measure.a.T
    space = _linear(np.nan_to_num(factor), offset, exponential)
    if compare and not _same_points(measure, space):
        return
    # Only an eigenproblem loses small variances, and a diagonal covariance needs none.
    diagonal = space.factor.ndim == 1 and np.count_nonzero(measure.sigma) == measure.d
    exact = measure.decomp_type == "CHOLESKY" or (diagonal and space.factor.all())
    yield space if exact else _linear(faithful(factor, measure.sigma), offset, exponential)


def _archimedean(measure: Any) -> Iterator[Space]:
    """Yield our own map for an Archimedean copula, if the user has replaced none of its methods.

    QMCPy's own points may be wrong, so a comparison with them could not confirm the route.
    """
    for kind, copula in _ARCHIMEDEAN.items():
        methods = [name for name in dir(kind) if name[:2] != "__" and callable(getattr(kind, name))]
        if inherits(measure, kind, *methods):
            yield Marginals(tuple(measure.marginals), copula(float(measure.theta)))


def _student(measure: Any, compare: bool) -> Iterator[Space]:
    """Yield our own map for Student's law or its copula, if that gives the measure's points."""
    is_copula = isinstance(measure, qp.StudentTCopula)
    law = measure if is_copula else measure._joint
    if not _FEWEST_DEGREES <= law.df < np.inf:
        return
    factor = np.linalg.cholesky(law.correlation if is_copula else law.shape).T
    space: Space
    if is_copula:
        copula = StudentCopula(law.df, _linear(factor, np.zeros(measure.d)))
        space = Marginals(tuple(measure.marginals), copula)
    else:
        space = Student(law.df, _linear(factor, law.loc))
    # QMCPy loses the tails on its way through the cube, so the widest point is left out.
    if not compare or _same_points(measure, space, slice(-1)):
        yield space


def _walk(measure: Any, offset: Array, exponential: bool) -> Linear:
    """Build a Brownian path as the running sum of its independent steps."""
    steps = np.sqrt(measure.diffusion * np.diff(measure.time_vec, prepend=0))
    return Linear(steps, offset, True, exponential)


def _bridge(
    measure: Any, offset: Array, exponential: bool, long: bool, compare: bool
) -> Iterator[Space]:
    """Yield the maps for a path that is built as a Brownian bridge, the quickest first."""
    d = measure.d
    order = measure._output_order
    paths = np.sqrt(measure.diffusion) * measure._bridge_transform(np.eye(d))
    space = _linear(paths[:, order], offset, exponential)
    if compare and not _same_points(measure, space):
        return
    walk = _walk(measure, offset, exponential)
    if long and _same_covariance(walk, lambda v: (v @ paths[:, order].T) @ paths[:, order]):
        yield Pushforward(
            Turn(np.diff(paths[:_LEADING_COORDINATES], prepend=0) / walk.factor), walk
        )
    yield space


def _brownian(
    measure: Any, offset: Array, exponential: bool, long: bool, compare: bool
) -> Iterator[Space]:
    """Yield a path's map, rebuilt in closed form, if the path's law is that of Brownian motion."""
    d = measure.d
    walk = _walk(measure, offset, exponential)
    steps = walk.factor
    # Principal components have a closed form only for equal steps.
    even = measure.decomp_type == "CHOLESKY" or np.ptp(steps) <= _POINT_AGREEMENT * steps.max()
    if not even or (compare and not _is_walk(measure, walk)):
        return
    if measure.decomp_type == "CHOLESKY":
        yield walk
    elif long:
        yield Pushforward(Turn(brownian_axes(d, _LEADING_COORDINATES)), walk)
    else:
        yield _linear(np.cumsum(brownian_axes(d, d) * steps, axis=1), offset, exponential)


def _is_walk(measure: Any, walk: Linear) -> bool:
    """Tell whether a measure's paths have the same law as `walk`.

    QMCPy's own factor takes an eigenproblem, so its transform is tried with our factor instead.
    """
    own = inherits(measure, qp.Gaussian, "a", "_compute_decomposition") and measure._a_cache is None
    if not _same_covariance(
        walk, lambda v: v @ measure.sigma if own else v @ measure.a @ measure.a.T
    ):
        return False
    twin = copy.copy(measure)
    twin._a_cache = np.tri(measure.d) * walk.factor
    return _same_points(twin, walk)


def _same_covariance(walk: Linear, times_covariance: Callable[[Array], Array]) -> bool:
    """Tell whether a covariance is that of a walk, from its products with a few vectors."""
    v = _uniforms(walk.offset.size) - 0.5
    ours = (v[:, ::-1].cumsum(1)[:, ::-1] * walk.factor**2).cumsum(1)
    return _close(ours.T, times_covariance(v).T)
