"""A small file with a fit's latest parameters, from which the same fit can resume."""

import json
import os
import time
from collections.abc import Mapping

import numpy as np

from ..errors import JointVAError
from ..files import as_path, replacing
from ..parameters.layout import ParameterLayout
from ..parameters.names import Key

_FORMAT = "jointva checkpoint 1"
_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """Reads a checkpoint file if it exists, and keeps it up to date.

    The file holds values in the user's units, so they are valid however the subjects are sharded.
    """

    def __init__(self, path: str | os.PathLike[str], layout: ParameterLayout, digests: Mapping[str, str]) -> None:
        """``digests`` identify the data, so that the checkpoint of another fit is refused."""
        self._path = as_path("checkpoint", path)
        self._layout = layout
        self._next_write = 0.0  # on the monotonic clock
        self._header = {
            "format": _FORMAT,
            "data": dict(digests),
            "parameters": [list(key) for key in layout.all_keys],
        }

        # What the file held when it was opened
        self.values: dict[Key, float] = {}
        self.time_level = 0
        if self._path.exists():
            self._read()

    def _read(self) -> None:
        path = self._path
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            is_same_fit = all(stored[label] == value for label, value in self._header.items())
            if is_same_fit:
                pairs = zip(self._layout.all_keys, stored["values"], strict=True)
                self.values = {key: float(value) for key, value in pairs if value is not None}
                self.time_level = int(stored["level"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise JointVAError(f"{path} exists, but is not a checkpoint or is damaged. Name another file.") from error
        if not is_same_fit:
            raise JointVAError(
                f"The checkpoint {path} is of another model or other data. Name another file, or remove it."
            )

    def write(self, theta: np.ndarray, time_level: int, force: bool = False) -> None:
        """Replaces the file. Unless ``force``, it does so at most once a second."""
        if not force and time.monotonic() < self._next_write:
            return
        coefficients = self._layout.coefficients(theta)
        components, _ = self._layout.component_values(theta)
        values = [value if np.isfinite(value) else None for value in np.append(coefficients, components).tolist()]
        contents = self._header | {"values": values, "level": time_level}
        with replacing(self._path) as file:
            file.write(json.dumps(contents).encode())
        self._next_write = time.monotonic() + _SECONDS_BETWEEN_WRITES
