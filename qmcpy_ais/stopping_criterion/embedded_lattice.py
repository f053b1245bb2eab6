"""A stopping criterion from the error estimate of embedded lattice rules (Sloan and Joe 1994)."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import qmcpy as qp
from numpy.typing import ArrayLike
from qmcpy import AbstractIntegrand
from qmcpy.util import CubatureWarning, MaxSamplesWarning

from qmcpy_ais.arrays import Array, FloatOrArray, quietly
from qmcpy_ais.checks import Count, ParameterError, as_choice, as_count
from qmcpy_ais.discrete_distribution.embedded_lattice import M_LIMIT, EmbeddedLattice
from qmcpy_ais.estimation.flatness import BUDGET_SHARE, evaluations_to_trust
from qmcpy_ais.kernels.cbc import next_prime
from qmcpy_ais.model.reading import read_combination
from qmcpy_ais.stopping_criterion.advice import UNSEARCHED
from qmcpy_ais.stopping_criterion.arguments import Criterion
from qmcpy_ais.stopping_criterion.copy_rules import CopyRules, Rule
from qmcpy_ais.stopping_criterion.embedded_result import EmbeddedData
from qmcpy_ais.stopping_criterion.survey import ALPHA, LEAST_ROOM, Survey

# A run that has seen nothing but zeros gives up after this number of evaluations.
_MOST_ZEROS = 2**20

_Status = Literal["converged", "n_limit", "precision_limit", "all_zero"]


class CubQMCEmbeddedLattice(Criterion):
    r"""Integrate by copy rules of $2^d m$ points, doubling $m$ until a heuristic bound is met.

    The rule $Q$ holds $d$ rules $Q_j$ of half its size, each without the copies in one direction.
    Sloan and Joe estimate its error by

    $$E = \Big(\frac1d \sum_j (Q - Q_j)^2\Big)^{1/2}.$$

    $E$ can understate the error, and is 0 for any integrand of period 1/2. So the bounds have the
    half-width $2 \max(S, S'/4)$ plus rounding, where $S = \max(\sqrt{d}\,E,\ 2|Q - Q'|)$, and $Q'$
    and $S'$ belong to the rule before. That takes three rules, and is still a heuristic: it has
    no confidence level. Before it stops, the searches of `CubQMCAdaptiveIS` look for rare terms,
    jumps and poles, and the bounds take in what those find.

    Args:
        integrand: A QMCPy integrand whose sampler is an `EmbeddedLattice`. The sampler gives the
            shift and the first `m`.
        abs_tol: The absolute tolerance. Give one tolerance and the other is 0; give neither and
            this is 0.01. With both 0, the rules grow to `n_limit` without a warning.
        rel_tol: The relative tolerance.
        n_limit: The most evaluations, over all rules and the searches.
        error_fun: `"EITHER"`, `"BOTH"` or a function, as in QMCPy.
        ptransform: What makes the integrand periodic, in the coordinates that `Periodized` has not
            treated. `"SINE"` is $\psi(u) = u - \sin(2\pi u) / 2\pi$, whose weights a copy rule
            integrates exactly. `"BAKER"` makes the copies mirror images, so $E$ is 0 for an even
            integrand. `"NONE"` is for an integrand that is periodic by itself.

    Examples:
        >>> cubes = qp.CustomFun(qp.Uniform(EmbeddedLattice(3, seed=7)), lambda u: (u**3).sum(-1))
        >>> solution, data = CubQMCEmbeddedLattice(cubes, abs_tol=1e-6).integrate()
        >>> print(f"{solution:.5f}", data.status)
        0.75000 converged
    """

    def __init__(
        self,
        integrand: AbstractIntegrand,
        abs_tol: ArrayLike | None = None,
        rel_tol: ArrayLike | None = None,
        *,
        n_limit: Count = 2**26,
        error_fun: Literal["EITHER", "BOTH"]
        | Callable[[Array, Array, Array], ArrayLike] = "EITHER",
        ptransform: Literal["SINE", "BAKER", "NONE"] | None = "SINE",
    ) -> None:
        self.n_limit = as_count("n_limit", n_limit)
        _check(integrand, self.n_limit)
        self.integrand = integrand
        self.true_measure = integrand.true_measure
        self.discrete_distrib = integrand.discrete_distrib
        self.parameters = ["abs_tol", "rel_tol", "n_limit", "ptransform"]
        super().__init__([EmbeddedLattice], allow_vectorized_integrals=True)
        self._combination = read_combination(integrand)
        self.ptransform = as_choice(
            "ptransform", str(ptransform), ("sine", "baker", "none")
        ).upper()
        self.error_fun = error_fun
        self._set_tolerance(abs_tol, rel_tol)

    def rule(self) -> tuple[FloatOrArray, FloatOrArray]:
        """Return $Q$ and $E$ for the sampler's $2^d m$ points, each of shape `integrand.d_indv`."""
        rule = CopyRules(self.integrand, self.ptransform).apply(self.discrete_distrib.m)
        shape = self.integrand.d_indv
        return rule.value.reshape(shape)[()], rule.error.reshape(shape)[()]

    def integrate(self, resume: None = None) -> tuple[FloatOrArray, EmbeddedData]:
        """Run the rules, and return the solution and `data` with its bounds, status and history."""
        if resume is not None:
            raise ParameterError(
                "Copy rules of different m share no points, so there is nothing to resume. "
                "To skip the small rules, start from EmbeddedLattice(d, m=data.m)."
            )
        began = time.perf_counter()
        data = EmbeddedData(self._tolerance, self._combination.bound_fun is not None)
        copy_rules = CopyRules(self.integrand, self.ptransform)
        rules: list[Rule] = []
        survey = None
        m, d = self.discrete_distrib.m, self.discrete_distrib.d
        while m <= M_LIMIT and data.n_total + (m << d) <= self.n_limit:
            rules.append(copy_rules.apply(m))
            data.n_total += m << d
            data.status, final = self._judge(rules, survey, data)
            room = self.n_limit - data.n_total
            if data.status == "converged" and not survey and room >= LEAST_ROOM:
                survey = Survey.of(self.integrand, self._tolerance, room)
                data.n_total += survey.n_total
                data.status, final = self._judge(rules, survey, data)
            data._record(m << d)
            if final:
                break
            m = next_prime(2 * m)
        self._finalize_integration_data(data, time.perf_counter() - began)
        self._warn(data, survey)
        return data.solution, data

    @quietly
    def _judge(
        self, rules: list[Rule], survey: Survey | None, data: EmbeddedData
    ) -> tuple[_Status, bool]:
        """Write the bounds into `data`. Return the status so far, and whether it is final."""
        rule = rules[-1]
        trusted = len(rules) >= 3 and rule.rounding.any() and not self._is_flat_too_soon(rule, data)
        spread = self._spread(*rules[-3:]) if trusted else np.zeros_like(rule.value)
        lacking = survey.margins(rule) if survey else np.zeros((2, 1))
        margin = 2 * spread + rule.rounding + lacking
        solution, low, high = self._combination.bounds(rule.value, margin)
        if not trusted:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        met = trusted & (self._tolerance.excess(solution, low, high) <= 1)
        data.solution = solution[()]
        data.comb_bound_low = low[()]
        data.comb_bound_high = high[()]
        data.comb_bound_diff = high - low
        data.comb_flags = met
        data.m = rule.m
        data.error_estimate = rule.error.reshape(self.integrand.d_indv)[()]
        if not any(each.rounding.any() for each in rules):
            return "all_zero", data.n_total >= _MOST_ZEROS
        if not trusted:
            return "n_limit", False
        if met.all():
            return "converged", True
        if (self._combination.finished(met) | (spread + lacking.max(0) <= rule.rounding)).all():
            return "precision_limit", True
        at_best = self._tolerance.excess(*self._combination.bounds(rule.value, rule.rounding))
        hopeless = (at_best > 1).any() and not self._tolerance.is_zero
        return "precision_limit" if hopeless else "n_limit", False

    def _is_flat_too_soon(self, rule: Rule, data: EmbeddedData) -> bool:
        """Whether an output has had one value only, where a few more points could yet matter."""
        is_flat, tolerance = rule.plain.low == rule.plain.high, self._tolerance
        # To wait is to spend a whole rule of twice the size, which must fit into the share too.
        after_next = data.n_total + 2 * (rule.m << self.discrete_distrib.d)
        if not is_flat.any() or tolerance.is_zero or after_next > BUDGET_SHARE * self.n_limit:
            return False
        solution = self._combination.bounds(rule.value, 0 * rule.value)[0]
        allowed = np.min(tolerance.at(solution)) + 0 * rule.value
        return bool(
            (is_flat & (data.n_total < evaluations_to_trust(rule.value, allowed, ALPHA))).any()
        )

    def _spread(self, first: Rule, second: Rule, third: Rule) -> Array:
        """Return max(S, S'/4) of the class's docstring, from the last three rules.

        One S can be small by chance, so a sudden fall is believed only when it lasts.
        """
        root_d = math.sqrt(self.discrete_distrib.d)
        before, now = (
            np.maximum(root_d * new.error, 2 * abs(new.value - old.value))
            for old, new in ((first, second), (second, third))
        )
        return np.maximum(now, before / 4)

    def _warn(self, data: EmbeddedData, survey: Survey | None) -> None:
        """Warn if the run has ended without meeting its tolerance, or without a survey."""
        if data.status == "all_zero":
            message = (
                f"The rules saw only zeros, up to {data.n_total} evaluations in all. That does "
                "not show that the integral is 0. CubQMCAdaptiveIS searches for rare events."
            )
            warnings.warn(message, CubatureWarning, stacklevel=3)
        elif data.status == "converged" and not survey:
            warnings.warn(UNSEARCHED, CubatureWarning, stacklevel=3)
        elif data.status == "converged" or self._tolerance.is_zero:
            return
        elif data.status == "precision_limit":
            message = "The tolerance is below the rounding error of the sum. Give a larger one."
            warnings.warn(message, CubatureWarning, stacklevel=3)
        else:
            message = (
                f"The tolerance was not confirmed in {data.n_total} evaluations, and the next rule "
                f"would pass n_limit={self.n_limit} or m={M_LIMIT}. Raise n_limit, wrap the "
                "integrand in Periodized, or use CubQMCAdaptiveIS."
            )
            warnings.warn(message, MaxSamplesWarning, stacklevel=3)


def _check(integrand: Any, n_limit: int) -> None:
    """Refuse an integrand whose sampler does not suit this criterion, or is too large for it."""
    sampler = getattr(integrand, "discrete_distrib", None)
    if not (isinstance(integrand, qp.AbstractIntegrand) and isinstance(sampler, EmbeddedLattice)):
        raise ParameterError(
            "CubQMCEmbeddedLattice needs a QMCPy integrand on an EmbeddedLattice, such as "
            "qp.CustomFun(qp.Uniform(qa.EmbeddedLattice(d)), g)."
        )
    if sampler.replications > 1:
        raise ParameterError(
            f"The sampler has replications={sampler.replications}, but the error estimate comes "
            "from one shift. Leave replications out."
        )
    if sampler.n_limit > n_limit:
        raise ParameterError(
            f"The first rule has 2^{sampler.d} * {sampler.m} = {sampler.n_limit} points, more than "
            f"n_limit={n_limit}. Raise n_limit, or use CBCLattice({sampler.d}) with "
            "CubQMCAdaptiveIS or qp.CubQMCLatticeG, which need no multiple of 2^d."
        )
