"""A simulated data set, and the model of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..data.reading import PartDefinition
from ..errors import FormulaError, JointVAError, did_you_mean
from ..simulation.responses import read_draws
from ..simulation.study import SimulatedStudy
from .parts import Event, Marker, Part, define_parts, part_of

if TYPE_CHECKING:
    from .model import JointModel


class Simulated:
    """What `simulate` returns.

    Attributes
    ----------
    tables : each part's table, by name. Parts that can share a table do.
    data : the markers' table.
    event_data : the table of the terminal events; in a multi-state model, of those that leave the first state.
    random_effects : the true ones, with a row for each id. Log frailties come last.
    """

    def __init__(self, study: SimulatedStudy) -> None:
        self._study = study
        self.tables = study.tables
        self.random_effects = study.random_effects

    def __repr__(self) -> str:
        return f"<Simulated {', '.join(self.tables)}: {len(self.random_effects):,} subjects>"

    def _shared_table(self, kind: str, names: list[str]) -> pd.DataFrame | None:
        tables = [self.tables[name] for name in names]
        if any(table is not tables[0] for table in tables):
            raise JointVAError(f"The {kind} {names} have tables of their own. Take them from .tables.")
        return tables[0] if tables else None

    @property
    def data(self) -> pd.DataFrame | None:
        return self._shared_table("markers", [marker.name for marker in self._study.specs.markers])

    @property
    def event_data(self) -> pd.DataFrame | None:
        specs = self._study.specs
        first_events = [specs.events[e] for e in specs.states.leaving(0)]
        return self._shared_table("events", [event.name for event in first_events or specs.events])

    def _definitions(self, kind: type[Part], changes: Any) -> dict[str, PartDefinition]:
        """The simulated markers or events with their tables, after the user's changes."""
        noun = kind.__name__.lower()
        parts = {name: part for name, part in self._study.parts.items() if part.kind == noun}
        if not isinstance(changes, Mapping | None):
            raise FormulaError(f"Here {noun}s= takes a dict from a simulated part's name to another.")
        for name, change in (changes or {}).items():
            if name not in parts:
                raise FormulaError(f"No {noun} {name!r} was simulated.{did_you_mean(name, parts)}")
            if change is None:
                del parts[name]
            else:
                (parts[name],) = define_parts(kind, {name: change})
        return {name: replace(part, data=self.tables[name]) for name, part in parts.items()}

    def model(self, markers: Any = None, events: Any = None, **options: Any) -> "JointModel":
        """The `JointModel` of these tables.

        ``markers`` and ``events`` are dicts by name of the parts to fit otherwise than they were simulated; None
        leaves a part out. Other keywords go to `JointModel`. A response whose draws have a column of their own is read
        from that column.
        """
        from .model import JointModel  # which imports the results, and through them this module

        study = self._study
        marker_parts = read_draws(self._definitions(Marker, markers), study.drawn_responses)
        event_parts = self._definitions(Event, events)
        simulated_options = {
            "time": study.specs.options.time,
            "id": study.id_column,
            "cov_resid": study.specs.options.cov_resid,
            "cov_re": study.specs.options.cov_re,
            "association": study.specs.options.association,
            "origin": study.specs.options.origin,
            "weights": study.weights,
        }
        return JointModel(
            {name: part_of(definition) for name, definition in marker_parts.items()},
            {name: part_of(definition) for name, definition in event_parts.items()},
            **(simulated_options | options),
        )
