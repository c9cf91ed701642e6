"""A progress bar that appears only once a task has proved long."""

from __future__ import annotations

import math
import sys
import time
from typing import TYPE_CHECKING

from ..aliases import ProgressOption
from ..errors import require_choice

if TYPE_CHECKING:
    from tqdm import tqdm

_AUTO_DELAY_SECONDS = 2.0


def _seconds_until_shown(option: ProgressOption) -> float:
    """Returns how long a task runs before it gets a bar. "auto" gives one only in a notebook or a terminal."""
    if option is True:
        return 0.0
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if option == "auto" and is_watched:
        return _AUTO_DELAY_SECONDS
    return math.inf


class Progress:
    """Counts the steps of a task, and shows them as the user's ``progress=`` asks. Use it in a ``with`` block."""

    def __init__(self, option: ProgressOption, description: str, total: int | None = None) -> None:
        require_choice("progress", option, ["auto", True, False])
        self._show_at = time.monotonic() + _seconds_until_shown(option)
        self._description = description
        self._total = total
        self._n_done = 0
        self._bar: tqdm | None = None

    def advance(self, status: str = "") -> None:
        """Counts one step, and shows ``status`` beside the bar."""
        if self._bar is None and time.monotonic() >= self._show_at:
            from tqdm import tqdm  # a short task never pays for this import

            self._bar = tqdm(
                desc=self._description, total=self._total, initial=self._n_done, unit=" steps", leave=False
            )

        self._n_done += 1
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()

    def on_step(self, value: float, gain: float) -> None:
        """Counts a step of the optimiser, which has reached ``value`` and expects to add ``gain`` to it."""
        self.advance(f"log-likelihood {value:.3f}, about {gain:.1e} to gain")

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
