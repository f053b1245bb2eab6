"""Error against evaluations, for several ways to estimate one integral."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import qmcpy as qp
from numpy.random import SeedSequence
from numpy.typing import ArrayLike
from qmcpy import AbstractIntegrand
from qmcpy.util import CubatureWarning

from qmcpy_ais.arrays import Array, quietly
from qmcpy_ais.checks import Count, ParameterError, as_count, as_numbers
from qmcpy_ais.discrete_distribution.embedded_lattice import EmbeddedLattice
from qmcpy_ais.execution.blas import one_blas_thread
from qmcpy_ais.integrand.reweighted import Reweighted
from qmcpy_ais.model.reading import read_combination, read_integrand
from qmcpy_ais.model.samplers import read_sampler, read_seed
from qmcpy_ais.model.streams import IID, TUNING, Stream, child
from qmcpy_ais.plots.curves import WITH_IS, error_curves
from qmcpy_ais.stopping_criterion import contenders
from qmcpy_ais.stopping_criterion.contenders import Attempt, Question
from qmcpy_ais.stopping_criterion.copy_rules import periodized_coordinates

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The points of the smallest estimate.
_FIRST_SIZE = 2**6
# The largest `n_limit`, in evaluations. No net has more points.
_LARGEST_SIZE = 2**32
# An error below this share of the solution is rounding, and says nothing of the rate.
_ROUNDING_SHARE = 1e-14
# The number of the seed's child that a comparison draws from. No run and no pilot uses it.
_BRANCH = TUNING + 1


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes:
        table: A row for each `method` and size. `n` is the most evaluations that one estimate has
            used, `rmse` is its root mean square error, and `seconds` is its median time.
        rates: For each method, the slope of log `rmse` against log `n`: −0.5 for Monte Carlo. It is
            NaN unless two sizes have an error above rounding.
    """

    table: pd.DataFrame
    rates: pd.Series

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each method's error against evaluations, on `ax` or on a new figure."""
        return error_curves(self.table, ax)

    def __repr__(self) -> str:
        last = self.table.drop_duplicates("method", keep="last").set_index("method")
        return str(last.assign(rate=self.rates).to_string(float_format="{:.3g}".format))


class _Method(NamedTuple):
    """A method's integrand, and its estimates of all sizes as a function of a seed."""

    integrand: Any
    attempts: Callable[[SeedSequence], Iterator[Attempt]]


@quietly
def compare(
    integrand: AbstractIntegrand | Mapping[str, AbstractIntegrand],
    *,
    n_limit: Count = 2**16,
    repeats: Count = 16,
    exact: ArrayLike | None = None,
    seed: int | np.random.SeedSequence | None = None,
) -> Comparison:
    """Measure the error against the evaluations, with and without importance sampling.

    `"MC"`, `"net"` and `"lattice"` are the mean over one set of IID, Sobol' or lattice points. With
    `" + IS"`, each is an adaptive run that may spend as many evaluations, pilots included. The
    integrand's own sampler serves for its kind, if it is a `qp.DigitalNetB2` or a `qp.Lattice`. A
    lattice has the baker transform on the coordinates that no wrapper has periodized.

    Args:
        integrand: Any QMCPy integrand. Or a dict of them by name: each is then averaged as it is,
            on its own kind of sampler, and nothing is learned.
        n_limit: The evaluations of the largest estimate, rounded down to a power of 2. The pilots
            that `tune` or `Periodized` has already spent are added to each `n`.
        repeats: The number of independent estimates behind each error.
        exact: The true solution. Without it the error is the spread of the repeats, which cannot
            show a part of the integral that they all miss. Of several solutions, the one with the
            largest error counts.
        seed: Seeds all the repeats. By default it is the seed of the integrand's sampler.

    Returns:
        The `table` of errors and times, the fitted `rates`, and a `plot()`.

    Examples:
        >>> keister = qp.Keister(qp.DigitalNetB2(3, seed=7))
        >>> study = compare(keister, n_limit=2**10, exact=qp.Keister.get_exact_value(3))
        >>> list(study.rates.index)
        ['MC', 'MC + IS', 'net', 'net + IS', 'lattice', 'lattice + IS']
        >>> print(study.rates["net"] < study.rates["MC"] < 0)
        True
    """
    import pandas as pd

    n_limit = as_count("n_limit", n_limit, least=contenders.SMALLEST_RUN, most=_LARGEST_SIZE)
    sizes = [_FIRST_SIZE << k for k in range((n_limit // _FIRST_SIZE).bit_length())]
    # A spread takes two estimates.
    repeats = as_count("repeats", repeats, least=2 if exact is None else 1)
    if not (seed is None or isinstance(seed, SeedSequence)):
        seed = SeedSequence(as_count("seed", seed, least=0))
    is_named = isinstance(integrand, Mapping)
    methods = _as_given(integrand, sizes) if is_named else _six_ways(integrand, sizes)
    exacts = [_as_exact(exact, method.integrand) for method in methods.values()]
    curves, rates = [], {}
    with one_blas_thread():
        for number, (name, method) in enumerate(methods.items()):
            root = read_seed(method.integrand.discrete_distrib) if seed is None else seed
            branch = child(child(root, _BRANCH), number)
            runs = [list(method.attempts(child(branch, k))) for k in range(repeats)]
            curve, rates[name] = _curve(name, runs, exacts[number], _pilots(method.integrand))
            curves.append(pd.DataFrame(curve))
    table = pd.concat(curves, ignore_index=True)
    return Comparison(table, pd.Series(rates, name="rate").rename_axis("method"))


def _six_ways(integrand: Any, sizes: list[int]) -> dict[str, _Method]:
    """Return the methods for one integrand: three kinds of points, each plain and adaptive."""
    question = _question(integrand)
    own, d = integrand.discrete_distrib, question.problem.d
    streams: dict[str, Stream] = {"MC": IID(d)}
    for name, kind in (("net", qp.DigitalNetB2), ("lattice", qp.Lattice)):
        streams[name] = _stream(own if isinstance(own, kind) else kind(d, seed=0), sizes[-1])
    return {
        name + suffix: _Method(integrand, partial(way, question, stream, sizes))
        for name, stream in streams.items()
        for suffix, way in (("", contenders.plain), (WITH_IS, contenders.adaptive))
    }


def _as_given(integrands: Any, sizes: list[int]) -> dict[str, _Method]:
    """Return a method for each of a dict of integrands, which averages it on its own sampler."""
    if not integrands:
        raise ParameterError("The dict is empty. Give integrands by name, as in {'plain': f}.")
    methods = {}
    for key, integrand in integrands.items():
        if str(key) in methods:
            raise ParameterError(f"Two integrands have the name {str(key)!r}. Give each its own.")
        try:
            question = _question(integrand)
            sampler = integrand.discrete_distrib
            if isinstance(sampler, EmbeddedLattice):
                attempts = partial(contenders.embedded, question, sizes)
            else:
                attempts = partial(contenders.plain, question, _stream(sampler, sizes[-1]), sizes)
        except ParameterError as error:
            raise ParameterError(f"{key!r} cannot be compared. {error}") from None
        methods[str(key)] = _Method(integrand, attempts)
    return methods


def _question(integrand: Any) -> Question:
    """Read an integrand, which is then neither changed nor asked for its sampler's points."""
    if isinstance(integrand, list | tuple):
        raise ParameterError("Give several integrands as a dict by name, as in {'plain': f}.")
    problem = read_integrand(integrand, warn=False)
    periodic = periodized_coordinates(integrand, problem)
    return Question(problem, read_combination(integrand), periodic)


def _stream(sampler: Any, n: int) -> Stream:
    """Return a sampler's kind of points, which must reach to `n`."""
    stream = read_sampler(sampler)
    if stream.limit < n:
        raise ParameterError(
            f"The {type(sampler).__name__} has only {int(stream.limit):,} points. Lower n_limit to "
            "that, or build the integrand on a longer sampler, such as "
            f"qa.CBCLattice({sampler.d}, m_max={n.bit_length() - 1})."
        )
    return stream


def _as_exact(exact: Any, integrand: Any) -> Array | None:
    """Check the user's true solution against an integrand's shape, and return it flat."""
    if exact is None:
        return None
    values, shape = as_numbers("exact", exact), tuple(integrand.d_comb)
    if np.size(values) > 1 and np.shape(values) != shape:
        raise ParameterError(
            f"exact has shape {np.shape(values)}, and the solution has {shape}. Give one number "
            "for each solution."
        )
    return np.ravel(values)


def _pilots(integrand: Any) -> tuple[int, float]:
    """Return the evaluations and the seconds that an integrand's wrappers have spent on pilots."""
    n, seconds = 0, 0.0
    while isinstance(integrand, Reweighted):
        if tuning := getattr(integrand, "tuning", None):
            n += tuning.n_total
            seconds += tuning.time_integrate
        integrand = integrand.integrand
    return n, seconds


def _curve(
    name: str, runs: list[list[Attempt]], exact: Array | None, pilots: tuple[int, float]
) -> tuple[dict[str, Any], float]:
    """Return a method's columns of the table, and its rate, from the attempts of each repeat."""
    n = np.array([attempt.n for attempt in runs[0]])
    solutions = np.array([[attempt.solution for attempt in run] for run in runs])
    seconds = np.median([[attempt.seconds for attempt in run] for run in runs], axis=0)
    errors = _errors(solutions, exact)
    failed = ~np.isfinite(solutions).all((0, 2))
    if failed.any():
        warnings.warn(
            f"{name!r} gave NaN or inf in {failed.sum()} of its {n.size} sizes, which have no "
            "rmse. The integrand is not finite at some points, or a denominator had no hit.",
            CubatureWarning,
            stacklevel=4,
        )
    rmse = np.where(failed, np.nan, errors.max(1))
    size = abs(solutions).max(0)[np.arange(n.size), errors.argmax(1)]
    telling = rmse > _ROUNDING_SHARE * size
    # Pilots that are spent already do not grow with n, so they would steepen the slope.
    logs = np.log(n[telling]), np.log(rmse[telling])
    rate = float(np.polyfit(*logs, 1)[0]) if telling.sum() > 1 else np.nan
    return {"method": name, "n": n + pilots[0], "rmse": rmse, "seconds": seconds + pilots[1]}, rate


def _errors(solutions: Array, exact: Array | None) -> Array:
    """Return the root mean square error over the first axis, which holds the repeats.

    `np.hypot` sums the squares, since those of a rare event's errors may underflow.
    """
    if exact is not None:
        return np.hypot.reduce(abs(solutions - exact)) / np.sqrt(len(solutions))
    spread = np.hypot.reduce(solutions - solutions.mean(0)) / np.sqrt(len(solutions) - 1)
    # Repeats that have all missed a rare event agree, and that is no sign of a small error.
    spread[~solutions.any((0, 2))] = np.nan
    return spread
