"""What-if simulation: many scenarios from one set of points (Ryu 2016)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qmcpy import AbstractTrueMeasure

from qmcpy_ais.arrays import Array, Mask, quietly
from qmcpy_ais.checks import ParameterError, as_function
from qmcpy_ais.integrand.base import ProblemIntegrand
from qmcpy_ais.kernels.elementary import exp
from qmcpy_ais.model.calls import call
from qmcpy_ais.model.measures import read_measure, warn_if_narrow
from qmcpy_ais.model.problem import Problem, Response
from qmcpy_ais.model.reading import measure_of
from qmcpy_ais.model.spaces import Linear, Marginals, Pushforward, Space, UniformBox
from qmcpy_ais.proposals import Turn
from qmcpy_ais.proposals.base import squared_norms

# The true measure must have a density at each scenario's points this far out, in units of z.
_COVERED_Z = 7


class WhatIf(ProblemIntegrand):
    r"""The means $E_{F_k}[g_k(X)]$ for each scenario $k$, all from points of one measure $F$.

    Output $k$ is $g_k(x)\,dF_k/dF(x)$. A function that serves several scenarios is evaluated once
    at each point. `objective="minimax"` learns the proposal that is best for the worst of them.

    Args:
        true_measure: $F$, which must reach wherever a scenario does.
        g: A function that takes points `(n, d)` and returns `(n,)`, or a list with one for each
            scenario.
        measures: The law $F_k$ of each scenario; $F$ by default. Each is a Gaussian, Brownian,
            geometric Brownian, uniform or `SciPyWrapper` measure, as $F$ must then be too.

    Examples:
        >>> import qmcpy as qp
        >>> import qmcpy_ais as qa
        >>> points = qp.DigitalNetB2(1, seed=7)
        >>> laws = [qp.Gaussian(points, mean=mean) for mean in (0, 0.5, 1)]
        >>> scenarios = WhatIf(laws[1], lambda x: x[:, 0] ** 2, measures=laws)
        >>> qa.CubQMCAdaptiveIS(scenarios, abs_tol=1e-3).integrate()[0].round(2)
        array([1.  , 1.25, 2.  ])
    """

    @quietly
    def __init__(
        self,
        true_measure: AbstractTrueMeasure,
        g: Callable[[Array], ArrayLike] | Sequence[Callable[[Array], ArrayLike]],
        *,
        measures: Sequence[AbstractTrueMeasure] | None = None,
    ) -> None:
        space = read_measure(true_measure)
        d = true_measure.d
        functions = list(g) if isinstance(g, list | tuple) else [g]
        if measures is None:
            measures = [true_measure] * len(functions)
        if not isinstance(measures, list | tuple) or not measures or not functions:
            raise ParameterError("There is no scenario. Give g, measures or both as a full list.")
        if not isinstance(g, list | tuple):
            functions *= len(measures)
        if len(functions) != len(measures):
            raise ParameterError(
                f"{len(functions)} functions do not fit {len(measures)} measures. "
                "Give one function for all, or one for each measure."
            )
        self._functions = tuple(as_function("g", each) for each in functions)
        self._measures = [None if each is true_measure else each for each in measures]
        respond = self._scenarios(true_measure)
        shape = (len(measures),)
        for law in respond.laws:
            if respond.own and law:
                respond.own.check_covers(law)
        super().__init__(true_measure, Problem(d, space, respond, shape), shape)

    def _scenarios(self, measure: Any) -> "_Scenarios":
        others = any(each is not None for each in self._measures)
        own = _Density.of(measure, measure.d) if others else None
        laws = tuple(None if m is None else _Density.of(m, measure.d) for m in self._measures)
        return _Scenarios(self._functions, laws, own)

    def _read(self) -> Problem:
        space = measure_of(self)
        respond = self._scenarios(self.true_measure)
        self._problem = Problem(self.d, space, respond, self.d_indv)
        return self._problem


@dataclass(frozen=True, eq=False)
class _Density:
    """The log-density of a measure, at any point."""

    space: Linear | UniformBox | Marginals
    d: int

    @classmethod
    def of(cls, measure: Any, d: int) -> "_Density":
        """Read a measure of dimension `d`, and refuse it if its density is not known."""
        space: Space = read_measure(measure)
        if measure.d != d:
            raise ParameterError(
                f"A scenario has dimension {measure.d} and the true measure {d}. Give all one d."
            )
        if isinstance(space, Pushforward) and isinstance(space.proposal, Turn):
            space = space.space  # a long Brownian path: the turn leaves its law alone
        if isinstance(space, Linear | UniformBox | Marginals):
            density = cls(space, d)
            try:
                if np.isfinite(density(space.points(np.full((1, d), 0.1))[0])).all():
                    return density
            except (TypeError, np.linalg.LinAlgError):
                pass
        raise ParameterError(
            f"The density of this {type(measure).__name__} is not known, so it cannot be weighed "
            "against another measure. Give regular Gaussian or Brownian measures, uniform ones, or "
            "a SciPyWrapper of continuous marginals; or let the scenarios differ in g alone."
        )

    def __call__(self, x: Array) -> Array:
        space = self.space
        with np.errstate(all="ignore"):
            if isinstance(space, Linear):
                logs = space.log_density(x, space.standardize(x))
                return np.where((x > 0).all(1), logs, -np.inf) if space.exponential else logs
            if isinstance(space, UniformBox):
                inside = ((space.lower <= x) & (x <= space.upper)).all(1)
                return np.where(inside, space.log_density(x, x), -np.inf)
            return np.array(space.log_density(x, x), dtype=float)

    def shift_to(self, other: "_Density") -> Array | None:
        """Return the other's mean in this one's z, if they are normal laws alike but for that."""
        own, theirs = self.space, other.space
        if not (isinstance(own, Linear) and isinstance(theirs, Linear)):
            return None
        if (own.cumulative, own.exponential) != (theirs.cumulative, theirs.exponential):
            return None
        if not np.array_equal(own.factor, theirs.factor):
            return None
        return own.standardize(theirs.points(np.zeros((1, self.d)))[0])[0]

    def check_covers(self, other: "_Density") -> None:
        """Refuse a scenario that goes where this measure cannot; warn of one that is far wider."""
        if isinstance(self.space, Linear) and isinstance(other.space, Linear):
            corners = other.space.points(np.eye(self.d + 1, self.d, -1))[0]
            if self.space.exponential == other.space.exponential:
                ends = self.space.standardize(corners)
                warn_if_narrow(1 / float(np.linalg.norm(ends[1:] - ends[0], 2)))
                return
        # A coordinate's tail is at its farthest when all z are far out together.
        far = np.outer([-_COVERED_Z, _COVERED_Z], np.ones(self.d))
        axes = np.eye(self.d)
        x = other.space.points(np.vstack([far, _COVERED_Z * axes, -_COVERED_Z * axes]))[0]
        lost = np.flatnonzero(self(x) == -np.inf)
        if lost.size:
            raise ParameterError(
                f"A scenario reaches x = {x[lost[0]]}, where the true measure has no density, so "
                "part of its integral would be lost. Give one that covers every scenario."
            )


@dataclass(frozen=True, eq=False)
class _Scenarios:
    """A `Problem.respond` with one output for each scenario.

    Attributes:
        functions: Each scenario's function.
        laws: Each scenario's density, or `None` if its law is the true measure.
        own: The true measure's density, or `None` if no scenario needs it.
    """

    functions: tuple[Callable[[Array], ArrayLike], ...]
    laws: tuple[_Density | None, ...]
    own: _Density | None

    def __call__(self, x: Array, flags: Mask) -> Response:
        wanted = np.flatnonzero(flags)
        distinct = {id(self.functions[k]): self.functions[k] for k in wanted}
        results = {key: call("g", function, (), x.copy()) for key, function in distinct.items()}
        values = np.zeros((flags.size, len(x)), np.result_type(np.float16, *results.values()))
        for k in wanted:
            values[k] = results[id(self.functions[k])]
        if self.own is None or not wanted.size:
            return Response(values)
        with np.errstate(all="ignore"):
            ratios = self._log_ratios(self.own, x, flags)
            # The largest ratio stays in logs. A point outside a scenario counts as 0 in it.
            top = ratios.max(0)
            top[top == -np.inf] = 0.0
            is_outside = ratios == -np.inf
            ratios -= top
            ratios = exp(ratios, overwrite=True)
            ratios *= values
        ratios[is_outside] = 0.0
        return Response(ratios, top)

    def _log_ratios(self, own: _Density, x: Array, flags: Mask) -> Array:
        """Return the log of each scenario's density over the measure's, or -inf if not wanted."""
        logs = np.empty((flags.size, len(x)))
        if self._shifts:
            # These ratios are linear in z, so that one product gives them all.
            assert isinstance(own.space, Linear)
            shifts = np.array([*self._shifts.values()])
            products = shifts @ own.space.standardize(x).T
            products -= squared_norms(shifts)[:, None] / 2
            logs[[*self._shifts]] = products
        others = [k for k in np.flatnonzero(flags).tolist() if k not in self._shifts]
        log_own = own(x) if others else 0.0
        for k in others:
            law = self.laws[k]
            logs[k] = 0.0 if law is None else law(x) - log_own
        logs[~flags] = -np.inf
        return logs

    @cached_property
    def _shifts(self) -> dict[int, Array]:
        """The shift in z of each scenario whose law is a shift of the measure, by its number."""
        shifts = (self.own.shift_to(law) if self.own and law else None for law in self.laws)
        return {k: shift for k, shift in enumerate(shifts) if shift is not None}
