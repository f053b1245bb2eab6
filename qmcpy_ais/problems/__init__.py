"""Integrals with known values, shared by the tests, the demos and the workouts.

Examples:
    >>> import qmcpy_ais as qa
    >>> game = EXAMPLES["game"]
    >>> solution, data = qa.CubQMCAdaptiveIS(game.integrand(seed=7), rel_tol=1e-3).integrate()
    >>> print(f"{solution:.2f} {game.value}")
    0.45 0.45
"""

from qmcpy_ais.problems import analytic, finance, hard, reliability
from qmcpy_ais.problems.example import Example

RELIABILITY: dict[str, Example] = {each.name: each for each in reliability.EXAMPLES}
EXAMPLES: dict[str, Example] = {
    each.name: each
    for each in (*analytic.EXAMPLES, *finance.EXAMPLES, *reliability.EXAMPLES, *hard.EXAMPLES)
}

__all__ = ["EXAMPLES", "RELIABILITY", "Example"]
