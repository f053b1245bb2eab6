"""The files that this package writes: whole or not at all, and readable by every later release."""

import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from qmcpy_ais.checks import ParameterError
from qmcpy_ais.proposals import Proposal
from qmcpy_ais.storage.codec import Decoder, Encoder, Unknown

FORMAT = 1
_TREE, _ARRAYS = "content.json", "arrays.bin"
_OPENERS = {"proposal": "qa.load_proposal(path)", "checkpoint": "integrate(resume=path)"}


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
        write(path, "proposal", proposal)
    except OSError as error:
        raise unwritable(path, error) from error


def load_proposal(path: str | os.PathLike[str]) -> Proposal:
    """Read what `save_proposal` wrote, for a criterion's `proposal=` or for `Reweighted`.

    Nothing in the file is run as code.
    """
    path = as_path("path", path)
    if not isinstance(proposal := read(path, "proposal"), Proposal):
        raise damaged(path, "it holds no proposal")
    return proposal


def as_path(name: str, value: Any) -> Path:
    """An absolute path, since an integrand may change the working directory."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ParameterError(f"{name}={value!r} is not a path. Give one, such as 'run.zip'.")
    path = Path(value).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise ParameterError(f"{name}={str(value)!r} is not a file. Give a file's name too.")
    return path


def is_taken(path: Path) -> bool:
    """Whether there is something to lose."""
    return path.exists() and path.stat().st_size > 0


def write(path: Path, kind: str, value: Any) -> None:
    """Replace a file in one stroke. A crash at any moment leaves the old file or the new one."""
    encode = Encoder()
    tree = {"package": "qmcpy_ais", "format": FORMAT, "kind": kind, "value": encode(value, kind)}
    partial = path.with_name(f"{path.name}.part")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_TREE), json.dumps(tree, allow_nan=False))
                archive.writestr(zipfile.ZipInfo(_ARRAYS), encode.buffer)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def read(path: Path, kind: str) -> Any:
    """The value in a file of this kind."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise ParameterError(
            f"{path} cannot be opened ({error.strerror}). Give the path of a {kind}."
        ) from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            tree = json.loads(archive.read(_TREE))
            if tree["format"] > FORMAT:
                raise Unknown(f"format {tree['format']}, and this one reads up to format {FORMAT}")
            found, value = tree["kind"], Decoder(archive.read(_ARRAYS))(tree["value"])
    except Unknown as error:
        raise ParameterError(
            f"{path} is from a newer release: it uses {error}. Upgrade qmcpy-ais to open it. "
            "The file is left as it is."
        ) from None
    except Exception as error:  # damage can take any form
        raise damaged(path, str(error)) from error
    if found != kind:
        opener = _OPENERS.get(str(found), "a newer release")
        raise ParameterError(f"{path} holds a {found}, not a {kind}. Open it with {opener}.")
    return value


def damaged(path: Path, why: str) -> ParameterError:
    """The error for a file that makes no sense."""
    return ParameterError(
        f"{path} is truncated, damaged or no file of qmcpy_ais ({why}). Restore it from a copy, "
        "or start afresh under another name. The file is left as it is."
    )


def unwritable(path: Path, error: OSError) -> ParameterError:
    """The error for a place that takes no file."""
    return ParameterError(
        f"{path} cannot be written ({error.strerror}). "
        "Give a path in a folder that exists and has room."
    )
