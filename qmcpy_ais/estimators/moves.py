"""What a Markov chain in standard normal space may try next."""

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Array
from qmcpy_ais.proposals.base import squared_norms

# The moves of a chain in each stage, and the share of the particles that a stage keeps.
MOVES, KEPT = 8, 0.25
# Those of subset simulation.
LEVEL_MOVES = ("step", "coordinates")


def moved(x: Array, move: str, step: float, rng: Generator) -> tuple[Array, Array]:
    """A new point for each row, and the normal law's part in its log Metropolis ratio."""
    n, d = x.shape
    # Modes differ in width, so the chains differ in step.
    steps = np.minimum(step * rng.lognormal(0, 0.7, (n, 1)), 1)
    if move == "step":  # preconditioned Crank–Nicolson (Cotter et al. 2013)
        y = np.sqrt(1 - steps**2) * x + steps * rng.standard_normal(x.shape)
    elif move == "coordinates":  # fresh draws of a few pass from one corner to another
        u = rng.random(x.shape)
        fresh = u <= np.maximum(steps**2, u.min(1, keepdims=True))
        y = np.where(fresh, rng.standard_normal(x.shape), x)
    elif move == "radius":  # in many dimensions no short step changes it
        y = x * np.sqrt(rng.chisquare(d, n) / squared_norms(x))[:, None]
    else:  # the difference of two particles runs along a ridge (ter Braak 2006)
        y = x + steps * np.subtract(*x[rng.integers(n, size=(2, n))])
        return y, (squared_norms(x) - squared_norms(y)) / 2
    return y, np.zeros(n)
