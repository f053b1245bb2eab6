"""A block whose points are each a whole population, with some draws of the proposal beside it."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from qmcpy_ais.arrays import Indices
from qmcpy_ais.engine.pilots import PilotRunner
from qmcpy_ais.estimands.exceedances import Exceedances
from qmcpy_ais.estimation.curve import TailCurve
from qmcpy_ais.estimation.missing import MissingPoints
from qmcpy_ais.estimation.sample import SAMPLE_LIMIT, Sample
from qmcpy_ais.estimation.subsample import Subsample
from qmcpy_ais.estimation.sums import tally
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.estimators.splitting import Splitting
from qmcpy_ais.execution.tasks import MOST_MISSING, Result, Source, chunk_rows, missing_of
from qmcpy_ais.model.streams import child

# A population can meet any weighted value, so that no evidence lies beyond its range.
_ANY = 1e300


def sample_populations(
    source: Source, splitting: Splitting, block: Block, pilots: PilotRunner
) -> Result:
    """Each is one independent estimate of the whole integral."""
    rng = np.random.default_rng(child(child(source.seed, block.copies.start), block.index.start))
    errors, width = pilots.errors, pilots.d + pilots.outputs
    most = max(SAMPLE_LIMIT // 2 // (splitting.size * width), 1)
    parts = _Sums(source, splitting, block.size)
    for first in range(0, block.size, most):
        _beyond_cut(parts, first, min(most, block.size - first), pilots, rng)
    missing = _below_cut(parts, pilots, rng)
    log_units = np.full(block.size, splitting.log_cut)
    sums = tally(parts.values, log_units, block.copies, np.zeros(pilots.outputs))[0]
    sums = replace(sums, curve=parts.curve and parts.curve.grouped(block.copies))
    ends = np.full(pilots.outputs, _ANY)
    sums = replace(sums, low=0 * ends, high=ends, errors=pilots.errors - errors)
    none = pilots.important.kept.points.take(np.arange(0))
    return Result(sums, none, Subsample.of(none), missing)


class _Sums:
    """Of each population, in units of the cut, which keeps them within the range of floats."""

    def __init__(self, source: Source, splitting: Splitting, count: int) -> None:
        self.source, self.splitting, self.count = source, splitting, count
        self.values = np.zeros((source.problem.outputs, count))
        self.curve: TailCurve | None = None

    def add(self, owners: Indices, points: Sample) -> None:
        weights = np.exp(points.log_weight + points.log_factor - self.splitting.log_cut)
        np.add.at(self.values.T, owners, (points.values * weights).T)
        if isinstance(tails := self.source.readout, Exceedances):
            curve = TailCurve.of(tails, points, owners, self.count)
            self.curve = self.curve + curve if self.curve else curve


def _beyond_cut(sums: _Sums, first: int, count: int, pilots: PilotRunner, rng: Generator) -> None:
    proposal, splitting = sums.source.proposal, sums.splitting
    for owners, points in splitting.run(pilots.probe, count, pilots.d, rng):
        # A curve needs the points short of its threshold too, to tell how far that is off.
        rows = np.flatnonzero(points.values.any(0) | pilots.binned)
        rows = rows[proposal.log_weight(points.z[rows]) > splitting.log_cut]
        sums.add(first + owners[rows], points.take(rows))


def _below_cut(sums: _Sums, pilots: PilotRunner, rng: Generator) -> MissingPoints | None:
    source, splitting, missing = sums.source, sums.splitting, None
    total, rows = sums.count * splitting.draws, chunk_rows(source.problem)
    for first in range(0, total, rows):
        owners = np.arange(first, min(first + rows, total)) // splitting.draws
        z, log_weight = source.proposal.push(rng.standard_normal((owners.size, pilots.d)))
        points = replace(pilots.probe(z), log_weight=log_weight - np.log(splitting.draws))
        light = log_weight <= splitting.log_cut
        sums.add(owners[light], points.take(light))
        if met := MissingPoints.join([missing, missing_of(points, source.problem.space.held(z))]):
            missing = met.thinned(MOST_MISSING)
    return missing
