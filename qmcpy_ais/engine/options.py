"""The arguments that say how to run a job, and never change its result."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError, as_count, as_number
from qmcpy_ais.storage.files import as_path

# The most workers that a user may ask for.
MOST_WORKERS = 2**12


@dataclass(frozen=True)
class Options:
    """The options say how to run a job. The criteria pass their arguments of the same names."""

    time_limit: float | None = None
    workers: int = 1
    executor: Any = None
    checkpoint: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.time_limit is not None and not _equals(self.time_limit, math.inf):
            as_number("time_limit", self.time_limit, above=0)
        if not _equals(self.workers, -1):
            as_count("workers", self.workers, most=MOST_WORKERS)
        if not (self.executor is None or isinstance(self.executor, Executor)):
            raise ParameterError(
                f"executor={self.executor!r} is not a concurrent.futures.Executor. Give one such "
                "as ProcessPoolExecutor(), or client.get_executor() for Dask."
            )
        if self.checkpoint is not None:
            as_path("checkpoint", self.checkpoint)
        if not (self.progress is None or isinstance(self.progress, bool | np.bool_)):
            raise ParameterError(
                f"progress={self.progress!r} is unknown. Give True, False or None."
            )


def _equals(value: Any, number: float) -> bool:
    """Return whether a user's argument, which may be of any type, is this real number."""
    return isinstance(value, Real) and value == number
