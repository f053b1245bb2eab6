"""Evaluated points: all that a proposal is ever fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmcpy_ais.arrays import Array, Indices

# The most numbers that are kept of one block or pilot.
SAMPLE_LIMIT = 2**22


@dataclass(frozen=True, eq=False)
class Sample:
    """Points in standard normal space, with what the integrand said there.

    Output `k` of the integrand at point `i` is `values[k, i] * exp(log_factor[i])`.

    Attributes:
        z: The points, shape `(n, d)`.
        log_weight: log φ/q under the proposal that drew them, shape `(n,)`.
        values: Shape `(outputs, n)`.
        log_factor: The part of the integrand that is kept in logs, such as a likelihood.
        guide: For a rare event, the limit state less its threshold, shape `(n,)`.
        void: If some points gave no number, each one's kind in `voids`. Their values read 0.
        raw: If a `Readout` gave the values, the response that it read, shape `(rows, n)`.
    """

    z: Array
    log_weight: Array
    values: Array
    log_factor: Array
    guide: Array | None = None
    void: Indices | None = None
    raw: Array | None = None

    def __len__(self) -> int:
        return len(self.z)

    def take(self, rows: np.ndarray | slice) -> "Sample":
        """Some of the points."""
        guide = None if self.guide is None else self.guide[rows]
        if isinstance(rows, slice):
            z, values = self.z[rows], self.values[:, rows]
        else:  # indexing is slow for short rows
            rows = rows.nonzero()[0] if rows.dtype == bool else rows
            z, values = self.z.take(rows, axis=0), self.values.take(rows, axis=1)
        return Sample(
            z,
            self.log_weight[rows],
            values,
            self.log_factor[rows],
            guide,
            None if self.void is None else self.void[rows],
            None if self.raw is None else self.raw[:, rows],
        )

    @staticmethod
    def join(parts: Sequence["Sample"]) -> "Sample":
        """All the points of several samples."""
        if len(parts) == 1:
            return parts[0]
        guides = [part.guide for part in parts if part.guide is not None]
        raws = [part.raw for part in parts if part.raw is not None]
        any_void = any(part.void is not None for part in parts)
        return Sample(
            np.concatenate([part.z for part in parts]),
            np.concatenate([part.log_weight for part in parts]),
            np.concatenate([part.values for part in parts], axis=1),
            np.concatenate([part.log_factor for part in parts]),
            np.concatenate(guides) if guides else None,
            np.concatenate([part.kinds for part in parts]) if any_void else None,
            np.concatenate(raws, axis=1) if len(raws) == len(parts) else None,
        )

    @property
    def kinds(self) -> Indices:
        """`void`, which is 0 at every point that gave a number."""
        return np.zeros(len(self), dtype=np.intp) if self.void is None else self.void

    def less(self, baseline: Array | float) -> Array:
        """The values less a constant for each output."""
        return self.values - np.asarray(baseline).reshape(-1, 1)

    def log_sizes(self, baseline: Array | float = 0.0) -> Array:
        """log |integrand − baseline|, shape `(outputs, n)`."""
        with np.errstate(divide="ignore"):
            return np.log(abs(self.less(baseline))) + self.log_factor


@dataclass(frozen=True, eq=False)
class Hits:
    """The points of a sample at which the integrand is not 0, and how many were drawn."""

    sample: Sample
    drawn: float

    @classmethod
    def of(cls, sample: Sample) -> "Hits":
        """Of a whole sample."""
        hit = sample.values.any(0) & (sample.log_factor + sample.log_weight > -np.inf)
        return cls(sample if hit.all() else sample.take(hit), len(sample))

    @classmethod
    def join(cls, parts: Sequence["Hits"]) -> "Hits":
        """Of several samples together."""
        return cls(Sample.join([each.sample for each in parts]), sum(each.drawn for each in parts))

    def thinned(self, most: int) -> "Hits":
        """At most so many of them, evenly picked."""
        if len(self) <= most:
            return self
        rows = np.arange(most) * len(self) // most
        return Hits(self.sample.take(rows), self.drawn * most / len(self))

    def __len__(self) -> int:
        return len(self.sample)
