"""The moves of Markov chains in standard normal space (Metropolis et al. 1953).

Each move proposes a new point for every chain. The caller evaluates those points and decides which
chains accept them.
"""

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array, Mask
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.proposals.base import squared_norms

# The usual number of moves that a chain makes in each stage of a population.
MOVES = 8
# The share of a population's particles that a stage keeps.
KEPT = 0.25
# The moves of subset simulation. They leave the normal law as it is, so a chain accepts every
# point that lies within its level.
LEVEL_MOVES = ("step", "coordinates")
# The standard deviation of the log of the chains' steps. Modes differ in width, so steps must too.
_LOG_STEP_SPREAD = 0.7


def moved(x: Array, move: str, step: float, rng: Generator) -> tuple[Array, Array]:
    """Propose a new point for each row of `x`.

    Args:
        x: The states of the chains, shape `(n, d)`.
        move: One of `"step"`, `"coordinates"`, `"radius"` and `"difference"`.
        step: The median size of the move. At 1, the first two forget the old state altogether.
        rng: The source of randomness.

    Returns:
        The new points, and the normal law's part in the log of their Metropolis ratios.
    """
    n, d = x.shape
    steps = np.minimum(step * rng.lognormal(0, _LOG_STEP_SPREAD, (n, 1)), 1)
    if move == "step":
        # This is the preconditioned Crank–Nicolson move (Cotter, Roberts, Stuart and White 2013).
        y = np.sqrt(1 - steps**2) * x + steps * rng.standard_normal(x.shape)
    elif move == "coordinates":
        # Fresh draws of a few coordinates, at least one, can pass from one corner to another.
        u = rng.random(x.shape)
        fresh = u <= np.maximum(steps**2, u.min(1, keepdims=True))
        y = np.where(fresh, rng.standard_normal(x.shape), x)
    elif move == "radius":
        # In many dimensions no short step changes the radius, so it is drawn afresh.
        y = x * np.sqrt(rng.chisquare(d, n) / squared_norms(x))[:, None]
    else:
        # The difference of two particles runs along a ridge (ter Braak 2006).
        y = x + steps * np.subtract(*x[rng.integers(n, size=(2, n))])
        return y, (squared_norms(x) - squared_norms(y)) / 2
    return y, np.zeros(n)


def next_states(states: Sample, tried: Sample, accepted: Mask) -> Sample:
    """Return the tried point of each chain that has accepted it, and else the chain's old state."""
    chains = np.arange(len(states))
    return Sample.join([states, tried]).take(np.where(accepted, len(states) + chains, chains))
