"""Handing a run back with the exception that ended it, so that its work is not lost."""

from typing import Any

from qmcpy_ais.stopping_criterion.result import AdaptiveData

# The first words of the note that is added to the exception. They identify an older such note.
_NOTE_OPENING = "The run so far"


class _Attributes(dict[str, Any]):
    """The `__dict__` of an exception that carries a run. The run is left out of its pickle.

    A run refers to its integrand, which need not pickle, and the exception must still get home
    from a process of the user's own pool.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        rest = {name: each for name, each in self.items() if not isinstance(each, AdaptiveData)}
        return dict, (rest,)


def hand_over(error: BaseException, data: AdaptiveData) -> None:
    """Attach a run as `error.data`, or as `error.run` if the exception has `data` of its own."""
    name = "data" if isinstance(getattr(error, "data", data), AdaptiveData) else "run"
    notes = [note for note in getattr(error, "__notes__", []) if not note.startswith(_NOTE_OPENING)]
    if data.n_total:
        notes.append(
            f"{_NOTE_OPENING}, with {data.n_total:,} evaluations, is error.{name}. Once the "
            f"cause is mended, go on with integrate(resume=error.{name})."
        )
    attributes = vars(error) | {name: data}
    if notes:
        attributes["__notes__"] = notes
    # The exception's class may be frozen.
    BaseException.__setattr__(error, "__dict__", _Attributes(attributes))
