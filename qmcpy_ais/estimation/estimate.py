"""From sums to an estimate of each output, with its standard error and its diagnostics."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.diagnostics import pareto_k
from qmcpy_ais.estimation.important_points import Unmet
from qmcpy_ais.estimation.sums import Observations

# Rounding in the points, the weights and the sums, relative to the mean of |y|.
_ROUNDING = 16 * np.finfo(float).eps
# Standard errors are enlarged by this factor, because a run tends to stop just when the variance of
# its few replications comes out too small.
INFLATION = 1.1
# Exponents are capped at this value, so that their exponentials stay finite.
_LARGEST_EXPONENT = 700


def periodic_freedom(shifts: Any) -> Any:
    """Return the degrees of freedom that keep Student's interval honest on a periodic integrand.

    On a smooth periodic integrand, a shifted lattice's error is far from normal (L'Ecuyer, Munger
    and Tuffin 2010). One Fourier coefficient may make all of the error, as the cosine of a uniform
    angle; so may one kink, as a parabola in a uniform number. Such values bunch at their ends. In
    simulation, these degrees of freedom bound the t statistic of `shifts` such values, with some
    room for a run's repeated looks.
    """
    return np.maximum(0.4 * shifts, shifts - 8)


def periodic_quantile(shifts: Any) -> Any:
    """Return Student's quantile for a 99% interval from this number of shifts, for planning."""
    return -stdtrit(periodic_freedom(shifts), 0.005)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate with its error and diagnostics. Each array has one entry for each output.

    Below, y is a weighted value.

    Attributes:
        log_scale: The log of the unit of the estimate, and of all other sizes here.
        mean: The estimate.
        error: Its standard error.
        freedom: The degrees of freedom of that error.
        correlation: The correlation of that error with the last output's error.
        alienation: √(1 − correlation²), which keeps its digits where the correlation is near 1.
        rounding: A bound on the rounding error.
        grain: What one point adds to the estimate by crossing a jump of the integrand.
        count: The number of evaluations behind the estimate.
        hits: The number of those evaluations whose value is not 0, or not the baseline.
        ess: Kish's effective sample size of the weighted values, (Σ|y|)² / Σy².
        share: The largest |y| as a share of Σ|y|.
        peak: What the largest |y| adds to the estimate.
        rise: The part of `peak` by which the largest |y| passes the other large values.
        pareto_k: The shape of the tail of |y|.
        gap: The distance to the estimate of the stage before; NaN if there is none to trust.
        gap_error: The standard error of that distance.
        below: The mass that the important points show below all the values that the estimate has
            met.
        above: The mass that they show above all those values.
    """

    log_scale: float
    mean: Array
    error: Array
    freedom: Array
    correlation: Array
    alienation: Array
    rounding: Array
    grain: Array
    count: Array
    hits: Array
    ess: Array
    share: Array
    peak: Array
    rise: Array
    pareto_k: Array
    gap: Array
    gap_error: Array
    below: Array
    above: Array

    @classmethod
    def of(
        cls,
        pool: Observations,
        freedom: float,
        baseline: Array | float,
        in_logs: bool,
        *,
        tails: bool = True,
    ) -> "Estimate":
        """Compute the estimate from a pool of observations.

        Args:
            pool: The observations.
            freedom: The degrees of freedom of their standard error.
            baseline: The constant that was subtracted from each output, and is added back.
            in_logs: Whether the pool's unit may stay in logs. Otherwise `log_scale` is 0.
            tails: Whether to fit `pareto_k`, which takes most of the time.
        """
        tally = pool.tally
        n = tally.count
        log_scale = tally.log_scale if math.isfinite(tally.log_scale) else 0.0
        # The unit is applied in two halves, which together reach the ends of the range of floats.
        half = 1.0 if in_logs else math.exp(min(log_scale / 2, _LARGEST_EXPONENT))
        error, correlation, alienation = pool.errors()
        norm = np.hypot(tally.points.root, math.sqrt(n) * tally.points.mean)
        largest = tally.top[:, -1]
        peak = largest / n * half * half
        size = tally.absolute / n * half * half
        rounding = max(_ROUNDING, tally.precision) * (size + np.abs(baseline))
        rounding += tally.blurred / n * half * half
        zero = np.zeros(len(peak))
        unknown = zero + np.nan
        blank = ~(norm > 0)  # added to a divisor, this turns 0/0 into 0
        # If every value is among the largest, the rise is measured from 0.
        least_of_top = tally.top[:, 0] if tally.top.shape[1] < n else 0.0
        return cls(
            log_scale=log_scale if in_logs else 0.0,
            mean=pool.first.mean * half * half + baseline,
            error=error * half * half,
            freedom=zero + max(freedom, 1),
            correlation=correlation,
            alienation=alienation,
            rounding=rounding,
            grain=peak * tally.jump,
            count=zero + n,
            hits=tally.hits,
            ess=(tally.absolute / (norm + blank)) ** 2,
            share=largest / (tally.absolute + blank),
            peak=peak,
            rise=(largest - least_of_top) / n * half * half,
            pareto_k=np.array(list(map(pareto_k, tally.top, tally.hits))) if tails else unknown,
            gap=unknown,
            gap_error=unknown,
            below=zero,
            above=zero,
        )

    @property
    def is_blank(self) -> bool:
        """Whether the estimate rests on zeros alone, which never count as convergence.

        Terms that cancel are not zeros, and they leave a rounding error.
        """
        return not (self.hits.any() or self.mean.any() or self.rounding.any())

    def grain_with(self, jump: Array | float) -> Array:
        """Return the `grain`, given also a jump that a search has found, as a share of `peak`."""
        return np.maximum(self.grain, jump * self.peak)

    def against(self, before: "Estimate", trusted: Mask) -> "Estimate":
        """Record the distance to an independent estimate, for the outputs where it is `trusted`."""
        unit = math.exp(min(before.log_scale - self.log_scale, _LARGEST_EXPONENT))
        with np.errstate(over="ignore"):
            gap = np.where(trusted, abs(before.mean * unit - self.mean), np.nan)
            errors = [each.error + each.rounding + 2 * each.grain for each in (before, self)]
            return replace(self, gap=gap, gap_error=np.hypot(errors[0] * unit, errors[1]))

    def lacking(self, unmet: Unmet) -> "Estimate":
        """Record the masses that the important points show and that the estimate has not met."""
        if not (unmet.log_chance.size or np.count_nonzero(self.below + self.above)):
            return self
        with np.errstate(over="ignore"):
            below, above = np.exp(unmet.log_masses() - self.log_scale)
        return replace(self, below=below, above=above)
