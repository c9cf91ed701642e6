"""A shard's columns in the user's units: at its measurements, at its events and at its nodes in time.

They are needed twice, first for the scaling and then for packing. A small fit keeps them in between. A large one
evaluates them again, batch by batch, which takes little of its time and none of its memory.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ..data import checks
from ..data.cohort import Cohort
from .hazard_nodes import NodeBatch, node_batches
from .hazards import Hazard, HazardPoints
from .markers import MarkerSpec
from .predictor_columns import PredictorColumns

Result = TypeVar("Result")


class ShardColumns:
    """Evaluates the columns of each part, and names the part in any error. Callers must not change the arrays."""

    def __init__(self, markers: Sequence[MarkerSpec], hazards: Sequence[Hazard], cohort: Cohort) -> None:
        self.hazards = hazards
        self._markers = markers
        self._cohort = cohort
        self._kept: dict[Hashable, Any] | None = None

    def start_keeping(self) -> None:
        """Keeps all that is evaluated from now on."""
        self._kept = {}

    def stop_keeping(self) -> None:
        """Frees what was kept, and keeps nothing more."""
        self._kept = None

    def __getstate__(self) -> dict[str, Any]:
        """Leaves what was kept out of a pickle."""
        return vars(self) | {"_kept": None}

    def _once(self, key: Hashable, evaluate: Callable[[], Result]) -> Result:
        """Returns the result that is kept under a key, or else evaluates it."""
        kept = self._kept  # read once, as another thread's fit may drop it
        if kept is None:
            return evaluate()
        if key not in kept:
            kept[key] = evaluate()
        return kept[key]

    def _batches_once(self, what: Hashable, event: int, batches: Iterator[Result]) -> Iterator[Result]:
        """Yields an event's batches, which are evaluated one at a time unless they are kept."""
        with checks.in_part("event", self.hazards[event].event.name):
            yield from batches if self._kept is None else self._once((what, event), lambda: list(batches))

    def at_measurements(self, marker: int) -> PredictorColumns:
        """Returns a marker's X, M and offset."""
        spec = self._markers[marker]
        with checks.in_part("marker", spec.name):
            return self._once(("marker", marker), lambda: spec.at_rows(self._cohort.markers[marker], self._cohort))

    def at_events(self, event: int) -> Iterable[tuple[HazardPoints, PredictorColumns]]:
        """Returns an event's observed times in batches, with its hazard's columns there."""
        return self._batches_once("events", event, self.hazards[event].columns_at_events())

    def node_counts(self, event: int, level: int) -> np.ndarray:
        """Returns the number of nodes in each of an event's segments."""
        hazard = self.hazards[event]
        with checks.in_part("event", hazard.event.name):
            return self._once(("counts", level, event), lambda: hazard.node_counts(level))

    def at_nodes(self, event: int, level: int, node_counts: np.ndarray) -> Iterable[NodeBatch]:
        """Returns an event's nodes in batches, with its hazard's columns there. Pass that level's `node_counts`."""
        return self._batches_once(("nodes", level), event, node_batches(self.hazards[event], level, node_counts))
