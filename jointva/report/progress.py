"""A progress bar that appears only once a task has proved long."""

import sys
import time
from typing import Any

from ..errors import require_choice

_PATIENCE = 2.0  # seconds


class Progress:
    def __init__(self, option: Any, description: str, total: int | None = None) -> None:
        require_choice("progress", option, ["auto", True, False])
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._due = time.monotonic() + (
            0 if option is True else _PATIENCE if option == "auto" and watched else float("inf")
        )
        self._description, self._total, self._done = description, total, 0
        self._bar: Any = None

    def advance(self, status: str = "") -> None:
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._description, total=self._total, initial=self._done, unit=" steps", leave=False)
        self._done += 1
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()

    def on_step(self, value: float, gain: float) -> None:
        self.advance(f"log-likelihood {value:.3f}, about {gain:.1e} to gain")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
