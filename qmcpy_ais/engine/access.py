"""How an estimator reaches the integrand, in a block or in a trial."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from qmcpy_ais.arrays import Array, Bits
from qmcpy_ais.estimation.limits import OutputLimits
from qmcpy_ais.estimation.results import Result, gather
from qmcpy_ais.estimation.sample import Sample
from qmcpy_ais.estimators.schedule import Block
from qmcpy_ais.execution.tasks import Execute, Source
from qmcpy_ais.pilots.protocol import Pilots


class _CountingPilots(Pilots, Protocol):
    """These pilots also count the evaluations that gave no number."""

    errors: int


class Access:
    """This is the `BlockAccess` of one block. It counts what the estimator spends."""

    def __init__(
        self, pilots: _CountingPilots, source: Source, block: Block, keep: int, execute: Execute
    ) -> None:
        self.source = source
        self.problem = source.problem
        self.readout = source.readout
        self.seed = source.seed
        self.baseline = source.baseline
        self.block = block
        self.keep = keep
        self._execute = execute
        self._pilots = pilots
        self._errors_before = pilots.errors
        self._summed = 0

    @property
    def spent(self) -> int:
        """The evaluations of the run so far."""
        return self._pilots.spent + self._summed

    @property
    def remaining(self) -> int:
        return self._pilots.remaining - self._summed

    @property
    def errors(self) -> int:
        return self._pilots.errors - self._errors_before

    @property
    def limits(self) -> OutputLimits | None:
        return self._pilots.limits

    @property
    def no_points(self) -> Sample:
        return self._pilots.important.kept.points.take(np.arange(0))

    def sum_points(self, vector: Bits | None = None) -> Result:
        if vector is not None:
            self.source = replace(self.source, vector=vector)
        self._summed += self.block.size
        chunks = self.source.chunks(self.block.copies, self.block.index, self.keep)
        return gather(self._execute(chunks), self.source.baseline)

    def parts(self) -> Iterator[Block]:
        chunks = self.source.chunks(self.block.copies, self.block.index, keep=0)
        return (Block(chunk.copies, chunk.index) for chunk in chunks)

    def uniforms(self, part: Block) -> Array:
        return self.source.stream.uniforms(self.seed, part.copies, part.index, frozenset())

    def probe(self, z: Array) -> Sample:
        return self._pilots.probe(z)
