"""A small file with a fit's latest parameters, from which the same fit can resume."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import JointVAError
from ..files import as_path, replacing
from ..parameters.layout import ParameterLayout
from ..parameters.names import Key

_FORMAT = "jointva checkpoint 1"
_INTERVAL = 1.0  # seconds between writes


class Checkpoint:
    """The values are in the user's units, so they hold however the subjects are sharded."""

    def __init__(self, path: Any, layout: ParameterLayout, digests: Mapping[str, str]) -> None:
        self._path, self._layout, self._due = as_path("checkpoint", path), layout, 0.0
        self._keys = [*layout.keys, *(component.key for component in layout.components)]
        self._header = {"format": _FORMAT, "data": dict(digests), "parameters": [list(key) for key in self._keys]}
        self.values: dict[Key, float] = {}
        self.time_level = 0
        if self._path.exists():
            self._read(self._path)

    def _read(self, path: Path) -> None:
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            is_ours = all(stored[label] == value for label, value in self._header.items())
            if is_ours:
                pairs = zip(self._keys, stored["values"], strict=True)
                self.values = {key: float(value) for key, value in pairs if value is not None}
                self.time_level = int(stored["level"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise JointVAError(f"{path} exists, but is not a checkpoint or is damaged. Name another file.") from error
        if not is_ours:
            raise JointVAError(
                f"The checkpoint {path} is of another model or other data. Name another file, or remove it."
            )

    def write(self, theta: np.ndarray, level: int, now: bool = False) -> None:
        if now or time.monotonic() >= self._due:
            values = np.append(self._layout.coefficients(theta), self._layout.component_values(theta)[0])
            stored = {"values": [value if np.isfinite(value) else None for value in values.tolist()], "level": level}
            with replacing(self._path) as file:
                file.write(json.dumps(self._header | stored).encode())
            self._due = time.monotonic() + _INTERVAL
