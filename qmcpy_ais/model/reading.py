"""Reading QMCPy's integrands, measures and samplers. Its private names stay in this module."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import qmcpy as qp
from qmcpy.discrete_distribution.abstract_discrete_distribution import (
    AbstractIIDDiscreteDistribution,
)
from qmcpy.util import ParameterWarning

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.checks import ParameterError
from qmcpy_ais.model import streams
from qmcpy_ais.model.calls import Flagged
from qmcpy_ais.model.combination import Combination
from qmcpy_ais.model.problem import Problem
from qmcpy_ais.model.spaces import (
    CUBE_REACH,
    ChangeOfMeasure,
    Linear,
    Marginals,
    Pushforward,
    Space,
    UniformBox,
    beyond,
    brownian_axes,
)
from qmcpy_ais.proposals import Turn

# Above this many steps a Brownian path is a running sum, turned to follow the user's
# construction in its leading coordinates: the same law, without a d × d product or eigenproblem.
_LONG_PATH = 256
_LEADING = 48


def read_integrand(integrand: Any) -> Problem:
    """The problem behind any QMCPy integrand. This package's own offer theirs as `_problem`."""
    if not isinstance(integrand, qp.AbstractIntegrand):
        raise ParameterError(
            f"This {type(integrand).__name__} is not a QMCPy integrand. Wrap a function as "
            "qp.CustomFun(qp.Gaussian(qp.DigitalNetB2(d)), g), with the measure that you need."
        )
    if isinstance(own := getattr(integrand, "_problem", None), Problem):
        return own
    d, shape = integrand.d, tuple(integrand.d_indv)
    plain = _inherits(integrand, qp.AbstractIntegrand, "f")
    if plain:
        function = integrand._g if integrand.parallel else integrand.g
        return Problem(d, read_measure(integrand.true_measure), Flagged(function, shape), shape)
    return Problem(d, UniformBox(np.zeros(d), np.ones(d)), Flagged(integrand.f, shape), shape)


def read_combination(integrand: Any) -> Combination:
    """How an integrand's outputs become its solutions."""
    if wrapped := getattr(integrand, "_combination", None):
        return wrapped
    own = [
        None if _inherits(integrand, qp.AbstractIntegrand, name) else getattr(integrand, name)
        for name in ("bound_fun", "dependency")
    ]
    if own[0] is None and integrand.d_indv != integrand.d_comb:
        raise ParameterError(
            f"The integrand has outputs of shape {integrand.d_indv} and solutions of shape "
            f"{integrand.d_comb}. Define bound_fun to say how the one gives the other."
        )
    return Combination(tuple(integrand.d_indv), tuple(integrand.d_comb), *own)


def read_measure(measure: Any) -> Space:
    """Any QMCPy measure as a map of standard normals: directly if it can be, else by the cube."""
    if not isinstance(measure, qp.AbstractTrueMeasure):
        raise ParameterError(
            f"This {type(measure).__name__} is not a QMCPy true measure. {_measure_cure(measure)}"
        )
    if isinstance(measure, qp.AcceptanceRejection | qp.AcceptanceRejectionReal):
        raise ParameterError(
            f"{type(measure).__name__} is no map of the unit cube, so its points cannot be moved. "
            "Give its density to qa.SelfNormalized as the log-weight over a simpler measure."
        )
    return _direct(measure) or _ThroughCube(measure)


def _measure_cure(given: Any) -> str:
    if isinstance(given, qp.AbstractDiscreteDistribution):
        return "Wrap the sampler in one, as in qp.Gaussian(sampler) or qp.Uniform(sampler)."
    if hasattr(given, "ppf") or isinstance(given, list | tuple):
        return "For SciPy laws, give qp.SciPyWrapper(qp.DigitalNetB2(d), laws)."
    order = "The measure comes first, and then the functions. " * callable(given)
    return f"{order}Give one such as qp.Gaussian(qp.DigitalNetB2(d))."


@dataclass(frozen=True, eq=False)
class _ThroughCube(Space):
    """A measure's own transform of the unit cube, and the weights of a nested measure."""

    measure: Any

    def points(self, z: Array) -> tuple[Array, Array | float]:
        measure, d = self.measure, z.shape[1]
        u = UniformBox(np.zeros(d), np.ones(d)).points(z)[0]
        with np.errstate(all="ignore"):
            if measure.transform is measure:
                return np.ascontiguousarray(measure._jacobian_transform_r(u, False)), 0.0
            # QMCPy's Gaussian density drops an axis of length 1.
            u = u.repeat(2, axis=0) if len(z) == 1 else u
            x, jacobian = measure.transform._jacobian_transform_r(u, True)
            log_factor = np.log(measure._weight(x)) + np.log(jacobian)
        return np.ascontiguousarray(x[: len(z)]), log_factor[: len(z)]

    def blurred(self, z: Array) -> Mask:
        return beyond(z, -CUBE_REACH, CUBE_REACH)


def _inherits(instance: Any, base: type, *methods: str) -> bool:
    """Whether these methods are still the base's own, so that we know what they do."""
    return isinstance(instance, base) and all(
        getattr(type(instance), name) is getattr(base, name) and name not in vars(instance)
        for name in methods
    )


def _direct(measure: Any) -> Space | None:
    if not _inherits(measure, qp.AbstractTrueMeasure, "_jacobian_transform_r"):
        return None
    if measure.transform is measure:
        return _simple(measure)
    inner = measure.transform
    prices = [isinstance(each, qp.GeometricBrownianMotion) for each in (measure, inner)]
    paths = isinstance(inner, qp.Gaussian) or (inner.range[:, 0] == -np.inf).all()
    if isinstance(measure, qp.Gaussian) and paths and prices[0] != prices[1]:
        raise ParameterError(
            f"{type(measure).__name__} cannot be sampled by {type(inner).__name__}: the points of "
            "one are prices and those of the other are not. Use a plain sampler, and "
            "qa.DriftShifted(integrand, drift) for a drift."
        )
    plain = _inherits(inner, qp.AbstractTrueMeasure, "_jacobian_transform_r")
    source = _simple(inner, density=True) if plain and inner.transform is inner else None
    if source is None:
        return None
    _refuse_singular(source)
    if _inherits(measure, qp.Lebesgue, "_weight"):
        z = np.zeros((1, measure.d))
        with np.errstate(all="ignore"):
            known = source.log_density(source.points(z)[0], z) is not None
        return ChangeOfMeasure(source, None) if known else None
    return _nested_gaussian(measure, source)


def _nested_gaussian(measure: Any, source: Space) -> Space | None:
    target = _simple(measure, density=True)
    if not (isinstance(source, Linear) and isinstance(target, Linear)):
        return None
    unit = np.eye(measure.d)
    _refuse_singular(target)
    ends = target.standardize(source.points(np.vstack([0 * unit[0], unit]))[0])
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
            stacklevel=4,
        )


def _simple(measure: Any, density: bool = False) -> Space | None:
    """The measure itself, whatever its sampler is; in a form with a `density` if that is needed."""
    long = measure.d > _LONG_PATH and not density
    if _inherits(measure, qp.GeometricBrownianMotion, "_transform"):
        trend = (measure.drift - measure.diffusion / 2) * measure.time_vec
        return _brownian(measure, np.log(measure.initial_value) + trend, True, long)
    if _inherits(measure, qp.BrownianMotion, "_transform"):
        return _brownian(measure, measure.mu, False, long)
    if _inherits(measure, qp.Gaussian, "_transform"):
        return _gaussian(measure)
    if _inherits(measure, qp.Uniform, "_transform"):
        return UniformBox(measure.a, measure.b)
    if _inherits(measure, qp.SciPyWrapper, "_transform"):
        if not measure._is_joint:
            return Marginals(tuple(measure.sds))
        if hasattr(measure._joint, "_chol") and hasattr(measure._joint, "_mvn"):
            return _linear(measure._joint._chol.T, measure._joint._mean)
    if _inherits(measure, qp.GaussianCopula, "_transform", "_transform_to_uniform"):
        return Marginals(tuple(measure.marginals), _gaussian(measure._gaussian_transform))
    return None


def _linear(factor: Array, offset: Array, exponential: bool = False) -> Linear:
    diagonal = np.count_nonzero(factor) == np.count_nonzero(factor.diagonal())
    factor = np.ascontiguousarray(factor.diagonal() if diagonal else factor, dtype=float)
    return Linear(factor, np.asarray(offset, dtype=float), exponential=exponential)


def _gaussian(measure: Any) -> Linear:
    factor = measure.a.T
    if np.isnan(factor).any():  # the square root of an eigenvalue that rounded below 0
        factor = np.nan_to_num(factor)
        if abs(factor.T @ factor - measure.sigma).max() > 1e-8 * abs(measure.sigma).max():
            raise ParameterError(
                "The covariance has a negative eigenvalue. Give a positive semidefinite matrix."
            )
    return _linear(factor, measure.mu)


def _brownian(measure: Any, offset: Array, exponential: bool, long: bool) -> Space:
    d, kind = measure.d, measure.decomp_type
    steps = np.sqrt(measure.diffusion * np.diff(measure.time_vec, prepend=0))
    walk = Linear(steps, np.asarray(offset, dtype=float), True, exponential)
    if kind == "BROWNIANBRIDGE":
        paths = np.sqrt(measure.diffusion) * measure._bridge_transform(np.eye(d))
        if long and (measure._output_order == np.arange(d)).all():
            return Pushforward(Turn(np.diff(paths[:_LEADING], prepend=0) / steps), walk)
        return _linear(paths[:, measure._output_order], offset, exponential)
    if kind == "CHOLESKY":
        return walk
    axes = brownian_axes(d, _LEADING if long else d)
    if long:
        return Pushforward(Turn(axes), walk)
    return _linear(np.cumsum(axes * steps, axis=1), offset, exponential)


def read_seed(sampler: Any) -> np.random.SeedSequence:
    """The seed of a sampler, free of what it has spawned so far."""
    return np.random.SeedSequence(sampler.entropy, spawn_key=sampler.spawn_key)


def read_sampler(sampler: Any) -> streams.Stream:
    """The kind of points that a sampler makes, ready for randomizations of our own."""
    if isinstance(sampler, AbstractIIDDiscreteDistribution):
        return streams.IID(sampler.d)
    if str(getattr(sampler, "randomize", True)).upper() == "FALSE":
        raise ParameterError(
            f"The {type(sampler).__name__} has randomize=False, but the error bar comes from "
            "independent randomizations. Leave randomize at its default; seed= makes a run repeat."
        )
    if isinstance(sampler, qp.DigitalNetB2):
        return _net(sampler)
    if isinstance(sampler, qp.Lattice):
        return streams.RankOne(sampler.gen_vec[0].astype(np.uint64), True, sampler.n_limit)
    if isinstance(sampler, qp.Kronecker):
        return streams.RankOne((sampler.gen_vec[0] % 1 * 2.0**64).astype(np.uint64), False, 2**40)
    if hasattr(sampler, "type_bases_generating_matrices"):
        if sampler.type_bases_generating_matrices == "HALTON":
            return streams.Halton(sampler.bases[0].astype(np.int64), min(sampler.n_limit, 2**32))
        return streams.Borrowed(_Spawner(sampler), sampler.d, sampler.n_limit)
    raise ParameterError(
        f"The points of a {type(sampler).__name__} cannot be extended block by block. "
        "Use qp.DigitalNetB2, qp.Lattice, qp.Halton or qp.Kronecker."
    )


def _net(sampler: Any) -> streams.Net:
    plain = sampler.alpha == 1 and sampler.randomize != "DS"
    if plain and sampler.gen_mats_source == "joe_kuo.6.21201.txt":
        # Unscrambled matrices are triangular, and so ten times cheaper to scramble.
        in_order = (sampler.dvec == np.arange(sampler.d)).all()
        sampler = qp.DigitalNetB2(sampler.d if in_order else sampler.dvec, randomize="FALSE")
    if len(sampler.gen_mats[0]) != sampler.d:  # nested scrambling interlaces the points instead
        sampler = qp.DigitalNetB2(
            sampler.d,
            randomize="FALSE",
            generating_matrices=sampler.input_generating_matrices,
            alpha=sampler.alpha,
            msb=sampler.input_msb,
        )
    columns = sampler.gen_mats[0].T.astype(np.uint64) << np.uint64(64 - sampler._t_curr)
    # A scramble would undo the interlacing of a higher-order net.
    return streams.Net(np.ascontiguousarray(columns), scrambled=plain)


@dataclass(frozen=True)
class _Spawner:
    sampler: Any

    def __call__(self, seed: np.random.SeedSequence, start: int, stop: int) -> Array:
        child = self.sampler._spawn(seed, self.sampler.d)
        return child._gen_samples(start, stop, False, False)[0]
