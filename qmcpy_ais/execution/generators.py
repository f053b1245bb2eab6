"""Giving each worker's copy of a noisy model random numbers of its own.

Pickling and forking both copy a generator with its state. The workers would then all draw the same
noise, and replications that share their noise give an error bar that is too short.
"""

import io
import pickle
import random
import sys
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np

_GENERATORS = (np.random.BitGenerator, np.random.Generator, np.random.RandomState, random.Random)


class _Collector(cloudpickle.Pickler):
    """A pickler that lists the generators which it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if _is_generator(value):
            self.generators.append(value)
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """Pickle a value, and after it the list of the generators that it holds."""
    collector = _Collector(file := io.BytesIO())
    collector.dump(value)
    collector.dump(list(collector.generators))
    return file.getvalue()


def unpack(packed: bytes, *, own_process: bool) -> tuple[Any, "Generators"]:
    """Unpickle a value and its generators.

    In a process of its own, the generators that are global variables of modules are copies too.
    """
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    value, generators = unpickler.load(), unpickler.load()
    if own_process:
        generators += _in_modules(len(sys.modules))
    return value, Generators(generators)


class Generators:
    """This gives each copied generator a fresh seed once the model is seen to draw from it.

    The others stay as they are, since a model may copy one to use the same numbers in each call.
    """

    def __init__(self, generators: list[Any]) -> None:
        self._unused = [(each, _state(each)) for each in generators]

    def reseed_used(self) -> bool:
        """Reseed those that the last call was the first to draw from, and say if there were any.

        If so, that call has used the same numbers as other workers, and must be made again.
        """
        unused = []
        for generator, state in self._unused:
            if _state(generator) == state:
                unused.append((generator, state))
            else:
                _reseed(generator)
        before, self._unused = self._unused, unused
        return len(unused) < len(before)


def _is_generator(value: Any) -> bool:
    # A proxy object may run any code when it is asked for its class.
    return issubclass(type(value), _GENERATORS) and type(value) is not random.SystemRandom


@lru_cache(maxsize=1)
def _in_modules(count: int) -> list[Any]:
    """List the generators that are global variables, as NumPy's own is.

    The `count` of loaded modules only renews the cache after an import.
    """
    names = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
    # Python reseeds its own generator after a fork, and `tempfile` and others draw from that.
    own = random.random.__self__  # type: ignore[attr-defined]
    values = (value for each in names for value in list(each.values()) if value is not own)
    return list({id(value): value for value in values if _is_generator(value)}.values())


def _state(generator: Any) -> bytes:
    if isinstance(generator, random.Random):
        return pickle.dumps(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(getattr(generator, "bit_generator", generator).state)


def _reseed(generator: Any) -> None:
    if isinstance(generator, random.Random | np.random.RandomState):
        generator.seed()
    else:
        bits = getattr(generator, "bit_generator", generator)
        bits.state = type(bits)().state
