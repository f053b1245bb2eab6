"""Finding first hits for a method whose batch has next to none.

They come from widened normals, as in scaled-sigma sampling (Sun, Li, Liu, Luo and Gu 2015).
"""

from qmcpy_ais.estimation.sample import Hits
from qmcpy_ais.pilots.budget import PilotBudget
from qmcpy_ais.pilots.protocol import Pilots
from qmcpy_ais.pilots.target import Target
from qmcpy_ais.searches import widening

# A method can take a step on this many hits.
ENOUGH = 32
# The widths to try. The hits are fitted with their weights, which are the more even the narrower
# the sweep, so the ladder starts one rung above the nominal law.
_WIDTHS = widening.ladder(widening.RUNG_FACTOR, rungs=5)
# A sweep has found the integrand if it has this many hits.
_FINDING_HITS = 4
# It then goes on until it has this many times `ENOUGH` hits, and as many for each dimension.
_HITS_FACTOR = 2
# But it grows to at most this many batches.
_MOST_BATCHES = 8
# The batches that the search leaves for the rest of the run.
_BATCHES_LEFT = 3


def widen(pilots: Pilots, n: int) -> Hits | None:
    """Sweep with batches of `n` points until one finds the integrand, and draw more at that width.

    Returns:
        The hits at that width, or `None` if no sweep that there was room for has found it.
    """
    budget = PilotBudget.of_run(pilots, Target.of_all(pilots.outputs)).leaving(_BATCHES_LEFT * n)
    widths = _WIDTHS[: budget.room // n]
    sweeps = widening.widen(budget, widths, n, budget.target.is_hit, _has_found)
    if not (sweeps and _has_found(sweeps[-1])):
        return None
    sweep = sweeps[-1]
    wanted = _HITS_FACTOR * max(ENOUGH, pilots.d)
    for _ in range(_MOST_BATCHES - 1):
        if len(sweep.hits) >= wanted or budget.room <= n:
            break
        sweep = sweep.extended(budget, n)
    return Hits(sweep.hits, sweep.drawn)


def _has_found(sweep: widening.Sweep) -> bool:
    return len(sweep.hits) >= _FINDING_HITS
