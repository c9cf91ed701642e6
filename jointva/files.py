"""Writes files so that a crash leaves either the old one or the whole new one."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import FormulaError


def as_path(option: str, path: object) -> Path:
    """Returns the user's file name as a path, with ``~`` expanded. ``option`` names the argument in a message."""
    if not isinstance(path, str | os.PathLike):
        raise FormulaError(f"{option}= takes the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Opens a temporary file beside ``path``, which replaces ``path`` only if the block ends without an error."""
    path = path.resolve()  # replace the target of a symbolic link, not the link
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to write {path.name!r} in.")

    draft = path.with_name(f".jointva-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, draft)  # a private file stays private
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
