"""Guesses of how much of the integral the missing values may hold."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.important_points import ImportantPoints, diluted, log_weights
from qmcpy_ais.estimation.missing import AT_WALL, NO_NUMBER, MissingPoints, MissingValues
from qmcpy_ais.proposals import Proposal


def after_block(important: ImportantPoints, proposal: Proposal, count: int) -> ImportantPoints:
    """Return the important points, with the missing ones weighed against `count` more draws."""
    missing = important.missing
    if missing is None:
        return important
    log_weight = diluted(missing.points.log_weight, log_weights(proposal, missing.points.z), count)
    points = replace(missing.points, log_weight=log_weight)
    return replace(important, missing=replace(missing, points=points))


def usual_logs(important: ImportantPoints) -> tuple[Array, Array]:
    """Return the logs of the usual value and of the usual factor of each output.

    They are taken at the important point that holds the most of the output. While every value has
    been 0, the value and the factor are taken to be 1.
    """
    if len(important.kept):
        heaviest = important.heaviest()
        if np.nan_to_num(heaviest.values).any():
            with np.errstate(divide="ignore"):
                return np.log(np.nan_to_num(abs(heaviest.values.diagonal()))), heaviest.log_factor
    outputs = len(important.kept.points.values)
    return np.zeros(outputs), np.zeros(outputs)


def guessed_sizes(important: ImportantPoints, points: MissingPoints) -> Array:
    """Return the log of the size that each output may lack at each point, shape `(n, outputs)`.

    The guess follows the point's trend. Except at a wall, it is at least the output's usual size,
    because missing values may hide the event, or the payoff.
    """
    if (points.kind == AT_WALL).all():
        return points.log_sizes
    log_values, log_factors = usual_logs(important)
    usual = log_values + np.minimum(log_factors, points.log_factor[:, None])
    return np.maximum(points.log_sizes, np.where(points.kind[:, None] == AT_WALL, -np.inf, usual))


def log_chances_of(important: ImportantPoints, points: MissingPoints) -> Array:
    """Return the log of the probability that each missing point stands for."""
    return important.balanced(points.z, points.log_weight) + points.log_copies


def log_masses_of(important: ImportantPoints, points: MissingPoints) -> Array:
    """Return the log of the mass that each missing point may hold, shape `(n, outputs)`."""
    return guessed_sizes(important, points) + log_chances_of(important, points)[:, None]


def holding(important: ImportantPoints, points: MissingPoints, followed: int) -> ImportantPoints:
    """Return the important points, with `points` in place of their former missing values."""
    if not points:
        return replace(important, missing=None)
    unknown = points.kind == NO_NUMBER
    log_each = log_masses_of(important, points)
    # These are the three parts of `MissingMasses`: unknown, beyond and steep.
    parts = [log_each[rows] for rows in (unknown, ~unknown, points.steep & ~unknown)]
    log_masses = np.array([np.logaddexp.reduce(part, initial=-np.inf) for part in parts])
    return replace(important, missing=MissingValues(points, log_masses, followed))
