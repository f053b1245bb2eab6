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
# A run tends to stop just when the variance of its few replications comes out too small.
INFLATION = 1.1


def periodic_freedom(shifts: Any) -> Any:
    """The degrees of freedom that keep Student's interval honest for a smooth periodic integrand.

    A shifted lattice's error is far from normal (L'Ecuyer, Munger and Tuffin 2010). One Fourier
    coefficient may make all of it, as the cosine of a uniform angle; one kink, as a parabola in a
    uniform number. Such values bunch at their ends. In simulation, these degrees of freedom bound
    their t statistic with some room for a run's repeated looks.
    """
    return np.maximum(0.4 * shifts, shifts - 8)


def periodic_quantile(shifts: Any) -> Any:
    """Student's for so many shifts, at the usual level: for planning."""
    return -stdtrit(periodic_freedom(shifts), 0.005)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One entry for each output. Sizes are in units of `exp(log_scale)`.

    Attributes:
        log_scale: See above.
        mean: The estimate.
        error: Its standard error.
        freedom: The degrees of freedom of that error.
        correlation: Of that error with the last output's.
        alienation: √(1 − correlation²), which keeps its digits where the correlation is near 1.
        rounding: A bound on the rounding error.
        grain: What one point adds by crossing a jump of the integrand.
        count: Evaluations behind the estimate.
        hits: Those of them whose value is not 0, or not the baseline.
        ess: Kish's effective sample size of the weighted values, (Σ|y|)² / Σy².
        share: The largest |y| as a share of Σ|y|.
        peak: What that largest value adds to the estimate.
        rise: The part of that by which it passes the other large values.
        pareto_k: The shape of the tail of |y|.
        gap: The distance to the estimate of the stage before; NaN if there is none to trust.
        gap_error: The standard error of that distance.
        below: The mass that the evidence shows below all the values that these points have met.
        above: That above them.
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
        """The estimate from a pool of observations. Fitting their `tails` takes the most time.

        Its `log_scale` is 0 unless it may stay `in_logs`.
        """
        tally, n = pool.tally, pool.tally.count
        log_scale = tally.log_scale if math.isfinite(tally.log_scale) else 0.0
        # Two half steps reach the ends of the floating point range.
        half = 1.0 if in_logs else math.exp(min(log_scale / 2, 700))
        error, correlation, alienation = pool.errors()
        norm = np.hypot(tally.points.root, math.sqrt(n) * tally.points.mean)
        largest = tally.top[:, -1]
        peak = largest / n * half * half
        size = tally.absolute / n * half * half
        rounding = max(_ROUNDING, tally.precision) * (size + np.abs(baseline))
        rounding += tally.blurred / n * half * half
        zero, seen = np.zeros(len(peak)), norm > 0
        unknown = zero + np.nan
        return cls(
            log_scale if in_logs else 0.0,
            pool.first.mean * half * half + baseline,
            error * half * half,
            zero + max(freedom, 1),
            correlation,
            alienation,
            rounding,
            peak * tally.jump,
            zero + n,
            tally.hits,
            (tally.absolute / (norm + ~seen)) ** 2,
            largest / (tally.absolute + ~seen),
            peak,
            (largest - tally.top[:, 0] * (tally.top.shape[1] < n)) / n * half * half,
            np.array(list(map(pareto_k, tally.top, tally.hits))) if tails else unknown,
            unknown,
            unknown,
            zero,
            zero,
        )

    @property
    def is_blank(self) -> bool:
        """Whether it rests on zeros alone, which are never convergence."""
        return not (self.hits.any() or self.mean.any())

    def against(self, before: "Estimate", trusted: Mask) -> "Estimate":
        """With its distance to an independent estimate of the same outputs."""
        unit = math.exp(min(before.log_scale - self.log_scale, 700))
        with np.errstate(over="ignore"):
            gap = np.where(trusted, abs(before.mean * unit - self.mean), np.nan)
            errors = [each.error + each.rounding + 2 * each.grain for each in (before, self)]
            return replace(self, gap=gap, gap_error=np.hypot(errors[0] * unit, errors[1]))

    def lacking(self, unmet: Unmet) -> "Estimate":
        """With what the evidence shows that it has not met."""
        if not (unmet.log_chance.size or np.count_nonzero(self.below + self.above)):
            return self
        with np.errstate(over="ignore"):
            below, above = np.exp(unmet.log_masses() - self.log_scale)
        return replace(self, below=below, above=above)
