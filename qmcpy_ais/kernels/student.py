"""Carry normal scores to Student's law and back, by tables.

SciPy searches for each of Student's quantiles, which takes some fifty times as long as a table.
"""

from functools import lru_cache, partial

import numpy as np
from scipy.special import betaln, ndtr, stdtr, stdtrit

from qmcpy_ais.arrays import Array
from qmcpy_ais.kernels.normal import normal_quantile
from qmcpy_ais.kernels.tabulated import Tabulated

# The least tail probability of Student's law. The limit keeps t² from overflowing.
LEAST_TAIL = 1e-100
# The most tables that are kept. A multivariate law needs one for each coordinate.
_MOST_TABLES = 1024


def student_quantile(df: float, z: Array) -> Array:
    """Return the quantile at Φ(z) of Student's law with `df` degrees of freedom."""
    return _quantile_table(df).or_else(partial(_exact_quantile, df), z)


def student_score(df: float, t: Array) -> Array:
    """Return the z at which `student_quantile` is `t`."""
    # This is near z, so a table over it is as good as one over z.
    near = np.copysign(np.sqrt(df * np.log1p(t * t / df)), t)
    return _score_table(df).or_else(partial(_exact_score, df), near)


def log_student_density(df: float, t: Array) -> Array:
    """Return the log of the density of Student's law."""
    log_peak = -betaln(df / 2, 0.5) - 0.5 * np.log(df)
    return log_peak - (df + 1) / 2 * np.log1p(t * t / df)


def _exact_quantile(df: float, z: Array) -> Array:
    tail = np.maximum(ndtr(-abs(z)), LEAST_TAIL)
    t = stdtrit(df, tail)
    # Older SciPy stops its search at eight digits; a Newton step supplies the rest.
    t -= (stdtr(df, t) - tail) * np.exp(-np.maximum(log_student_density(df, t), -700))
    return np.copysign(t, z)


def _exact_score(df: float, near: Array) -> Array:
    tail = stdtr(df, -np.sqrt(df * np.expm1(near * near / df)))
    return np.copysign(normal_quantile(np.maximum(tail, LEAST_TAIL)), near)


@lru_cache(maxsize=_MOST_TABLES)
def _quantile_table(df: float) -> Tabulated:
    return Tabulated.of(partial(_exact_quantile, df), -np.inf, np.inf)


@lru_cache(maxsize=_MOST_TABLES)
def _score_table(df: float) -> Tabulated:
    return Tabulated.of(partial(_exact_score, df), -np.inf, np.inf)
