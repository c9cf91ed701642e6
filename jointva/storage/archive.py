"""The container: a zip of one JSON document and numbered arrays."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..files import replacing

_DOCUMENT = "fit.json"


def _array_name(number: int) -> str:
    """An array's name within the zip."""
    return f"arrays/{number}.npy"


def _new_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Opens a member for writing. It has no date, so that the same fit gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.compress_type = zipfile.ZIP_DEFLATED
    return archive.open(member, "w", force_zip64=True)


def write_archive(path: Path, document: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
    """Replaces any file of this name only once the new one is complete."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        with _new_member(archive, _DOCUMENT) as member:
            member.write(json.dumps(document, allow_nan=False).encode())
        for number, array in enumerate(arrays):
            with _new_member(archive, _array_name(number)) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_document(archive: zipfile.ZipFile) -> Any:
    """The JSON document, as it stands in the file."""
    return json.loads(archive.read(_DOCUMENT))


def read_arrays(archive: zipfile.ZipFile, n_arrays: int) -> list[np.ndarray]:
    """The arrays in order, in this machine's byte order. None is read through pickle."""
    arrays = []
    for number in range(n_arrays):
        with archive.open(_array_name(number)) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end also checks the member's checksum
                raise ValueError(f"array {number} is longer than its header says")
        arrays.append(array.astype(array.dtype.newbyteorder("="), copy=False))
    return arrays
