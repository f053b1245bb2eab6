"""Silencing the warnings of one thread. `warnings.catch_warnings` acts on all threads at once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_thread = threading.local()


class _WhileSilenced(type):
    """A metaclass that makes this thread's silenced categories count as subclasses."""

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, getattr(_thread, "silenced", ()))


class SilencedWarning(Warning, metaclass=_WhileSilenced):
    """A filter for this category matches just what the present thread has `silenced`."""


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a category on this thread. The filter stays, and matches nothing afterwards."""
    warnings.simplefilter("ignore", SilencedWarning)
    before = getattr(_thread, "silenced", ())
    _thread.silenced = category
    try:
        yield
    finally:
        _thread.silenced = before
