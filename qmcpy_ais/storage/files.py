"""Opening and writing the package's files, with errors that name them."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.fields import Misfit, ProposalNumber, Reading, Record
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.storage import archive, format_1, format_2, scratch
from qmcpy_ais.storage.proposals import ProposalTable, read_table
from qmcpy_ais.storage.records import CHECKPOINT

FORMAT = 3
_PACKAGE = "qmcpy_ais"
_RECORDS = {"proposal": Record({"proposal": ProposalNumber()}), "checkpoint": CHECKPOINT}
_OPENERS = {"proposal": "qa.load_proposal(path)", "checkpoint": "integrate(resume=path)"}
# The most characters of the reason that an error gives for a damaged file.
_LONGEST_REASON = 300


def save_proposal(proposal: Proposal, path: str | os.PathLike[str]) -> None:
    """Write a proposal to a file, so that later runs can start from what one run has learned.

    Args:
        proposal: Such as `data.proposal`.
        path: The file. One that holds a proposal is replaced, and any other is left as it is.

    Examples:
        >>> import tempfile
        >>> from qmcpy_ais.proposals import Normal
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_proposal(Normal(2, loc=[3, 4]), f"{folder}/shift.zip")
        ...     print(load_proposal(f"{folder}/shift.zip"))
        shift 5
    """
    if not isinstance(proposal, Proposal):
        raise ParameterError(
            f"A {type(proposal).__name__} is not a proposal. "
            "Call save_proposal(data.proposal, path)."
        )
    path = as_path("path", path)
    if is_taken(path):
        try:
            read(path, "proposal")
        except ParameterError as error:
            raise ParameterError(
                f"{path} exists and is not a proposal that can be replaced. "
                "Delete it, or give another path."
            ) from error
    try:
        write(path, "proposal", {"proposal": proposal})
    except OSError as error:
        raise unwritable(path, error) from error


def load_proposal(path: str | os.PathLike[str]) -> Proposal:
    """Read what `save_proposal` wrote, for a criterion's `proposal=` or for `Reweighted`.

    Nothing in the file is run as code. One that is damaged gets a `ParameterError`.
    """
    return read(as_path("path", path), "proposal")["proposal"]


def as_path(name: str, value: Any) -> Path:
    """Return an absolute path, since an integrand may change the working directory."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ParameterError(f"{name}={value!r} is not a path. Give one, such as 'run.zip'.")
    path = Path(value).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ParameterError(f"{name}={str(value)!r} is not a file. Give a file's name too.")
    return path


def is_taken(path: Path) -> bool:
    """Whether there is something to lose."""
    return path.exists() and path.stat().st_size > 0


def write(path: Path, kind: str, records: dict[str, Any]) -> None:
    """Replace a file by one of this kind, in the present format."""
    table = ProposalTable()
    try:
        tree = _RECORDS[kind].write(records, table.number)
        scratch_tree = "scratch" in records and scratch.write(records["scratch"], table.number)
    except Misfit as error:
        raise ParameterError(
            f"The {kind} cannot be stored: {error}. A file can hold the proposals of qmcpy_ais, "
            "numeric arrays, tuples, lists, dicts, strings and numbers. Build it from those, or "
            "keep it in memory: resume=data and proposal=data.proposal need no file."
        ) from None
    try:
        # Users build proposals too, and what is written must open again.
        read_table(table.entries, Reading(np.inf))
    except Misfit as error:
        raise ParameterError(
            f"The {kind} is beyond the limits of a file: {error}. Simplify the proposal, or keep "
            "it in memory: resume=data and proposal=data.proposal need no file."
        ) from None
    header = {"package": _PACKAGE, "format": FORMAT, "kind": kind}
    content = header | {"records": {"proposals": table.entries, **tree}}
    if scratch_tree:
        content["scratch"] = scratch.sealed(scratch_tree, content["records"])
    archive.write(path, content, locked=kind == "checkpoint")


def read(path: Path, kind: str) -> dict[str, Any]:
    """Return the checked records in a file of this kind and of any format, and any scratch."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise ParameterError(
            f"{path} cannot be opened ({error.strerror}). Give the path of a {kind}."
        ) from None
    try:
        with file, np.errstate(all="ignore"):
            content, size = archive.read(file, lambda bare: _check_header(bare, path, kind))
            tree = _migrated(content, kind)
            read_table(tree.pop("proposals"), reading := Reading(size))
            records = _RECORDS[kind].read(tree, reading)
            stored = content.get("scratch")
            return records | {"scratch": scratch.read(stored, content.get("records"), reading)}
    except (ParameterError, MemoryError):
        raise
    except KeyError as error:
        raise damaged(path, f"{error} is missing or unknown") from error
    except Exception as error:  # damage can take any form
        raise damaged(path, str(error)) from error


def _migrated(content: Any, kind: str) -> dict[str, Any]:
    """Return the records of a file, as the present format has them."""
    version = content["format"]
    tree = format_1.migrate(kind, content["value"]) if version == 1 else dict(content["records"])
    return format_2.migrate(kind, tree) if version <= 2 else tree


def _check_header(content: Any, path: Path, kind: str) -> None:
    version = content["format"]
    if content["package"] != _PACKAGE or type(version) is not int or version < 1:
        raise ValueError("it names another package, or no format")
    if version > FORMAT:
        raise ParameterError(
            f"{path} is from a newer release: it has format {version}, and this one "
            f"reads up to format {FORMAT}. Upgrade qmcpy-ais to open it. The file is left as it is."
        )
    if (found := content["kind"]) != kind:
        raise ParameterError(
            f"{path} holds a {found}, not a {kind}. Open it with {_OPENERS[found]}."
        )


def damaged(path: Path, why: str) -> ParameterError:
    """Return the error for a file that makes no sense."""
    return ParameterError(
        f"{path} is truncated, damaged or no file of qmcpy_ais ({why[:_LONGEST_REASON]}). Restore "
        "it from a copy, or start afresh under another name. The file is left as it is."
    )


def unwritable(path: Path, error: OSError) -> ParameterError:
    """Return the error for a place that takes no file."""
    return ParameterError(
        f"{path} cannot be written ({error.strerror}). "
        "Give a path in a folder that exists and has room."
    )
