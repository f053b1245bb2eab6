"""What the missing values may hold of the integral."""

from dataclasses import replace

import numpy as np

from qmcpy_ais.arrays import Array
from qmcpy_ais.estimation.important_points import ImportantPoints, diluted, log_weights
from qmcpy_ais.estimation.missing import AT_WALL, NO_NUMBER, MissingPoints, MissingValues
from qmcpy_ais.proposals import Proposal


def after_block(important: ImportantPoints, proposal: Proposal, count: int) -> ImportantPoints:
    """The evidence with its missing values weighed against so many more draws."""
    if (missing := important.missing) is None:
        return important
    log_weight = diluted(missing.points.log_weight, log_weights(proposal, missing.points.z), count)
    return replace(
        important, missing=replace(missing, points=replace(missing.points, log_weight=log_weight))
    )


def usual_logs(important: ImportantPoints) -> tuple[Array, Array]:
    """Of each output, the logs of the value and of the factor where most of it lies.

    While every value has been 0, a value is taken to be 1.
    """
    outputs = len(important.kept.points.values)
    if len(important.kept) and np.nan_to_num((heaviest := important.heaviest()).values).any():
        with np.errstate(divide="ignore"):
            return np.log(np.nan_to_num(abs(heaviest.values.diagonal()))), heaviest.log_factor
    return np.zeros(outputs), np.zeros(outputs)


def guessed_sizes(important: ImportantPoints, points: MissingPoints) -> Array:
    """By their trends, but at least as usual: missing values may hide the event, or the payoff."""
    if (points.kind == AT_WALL).all():
        return points.log_sizes
    log_values, log_factors = usual_logs(important)
    usual = log_values + np.minimum(log_factors, points.log_factor[:, None])
    return np.maximum(points.log_sizes, np.where(points.kind[:, None] == AT_WALL, -np.inf, usual))


def log_chances_of(important: ImportantPoints, points: MissingPoints) -> Array:
    """log of the probability that each point stands for."""
    return important.balanced(points.z, points.log_weight) + points.log_copies


def log_masses_of(important: ImportantPoints, points: MissingPoints) -> Array:
    """log of what each point may hold of each output."""
    return guessed_sizes(important, points) + log_chances_of(important, points)[:, None]


def holding(important: ImportantPoints, points: MissingPoints, followed: int) -> ImportantPoints:
    """The evidence with these points as its missing values."""
    if not points:
        return replace(important, missing=None)
    unknown, logs = points.kind == NO_NUMBER, log_masses_of(important, points)
    parts = [logs[rows] for rows in (unknown, ~unknown, points.steep & ~unknown)]
    log_masses = np.array([np.logaddexp.reduce(part, initial=-np.inf) for part in parts])
    return replace(important, missing=MissingValues(points, log_masses, followed))
