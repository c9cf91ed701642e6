"""A simulated data set, and the model of it."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..design.blueprint import Specs
from ..design.natural import Natural
from ..errors import FormulaError, JointVAError, nearest
from ..inference.wald import keyed
from ..kernels.threads import serial_blas
from ..parts import Event, Marker, Part, Scope, listed_parts
from .event_tables import event_tables
from .events import EventSampler
from .markers import marker_tables
from .parameters import effect_labels
from .plan import Plan, source_state, states_of
from .responses import read_draws

if TYPE_CHECKING:
    from ..model import JointModel

Parts = Mapping[str, Marker | Event]


def fitted_parts(specs: Specs, variables: Mapping[str, Mapping[str, Any]]) -> Parts:
    """With the variables as they were at the fit: the caller's may have changed since, and the model with them."""
    parts: dict[str, Marker | Event] = {}
    for marker in specs.readers.markers:
        family, limit = marker.options.family, marker.options.detection_limit
        parts[marker.name] = Marker(marker.formula.text, family=family, detection_limit=limit)
    for event in specs.readers.events:
        keys = ("recurrent", "baseline", "delayed_entry", "linked", "previous")
        kept = {key: getattr(event.options, key) for key in keys}
        timescale = "gap" if event.options.gap_time else "calendar"
        parts[event.name] = Event(event.formula.text, timescale=timescale, transition=event.options.transition, **kept)
    for name, part in parts.items():
        part._scope = Scope.of(variables.get(name, {}))
    return parts


class Simulated:
    """What `simulate` returns.

    Attributes
    ----------
    tables : each part's table, by name. Parts that can share a table do.
    data : the markers' table.
    event_data : the table of the terminal events; in a multi-state model, of those that leave the first state.
    random_effects : the true ones, with a row for each id. Log frailties come last.
    """

    def __init__(self, plan: Plan, natural: Natural, parts: Parts, weights: Any, rng: np.random.Generator) -> None:
        specs = plan.specs
        with serial_blas():
            sampler = EventSampler(plan, natural, rng)
            course = sampler.course()
            tables, self._drawn_responses = marker_tables(plan, natural, sampler.effects, course, rng)
            self.tables = tables | event_tables(plan, course)
        self.random_effects = pd.DataFrame(sampler.effects, plan.ids, keyed(effect_labels(specs)))
        self._parts, options = parts, specs.options
        self._options = {key: getattr(options, key) for key in ("time", "cov_resid", "cov_re", "association", "origin")}
        self._options |= {"id": plan.ids.name, "weights": weights}
        terminal = [event for event in specs.events if not event.reader.options.recurrent]
        first = [event for event in terminal if source_state(event) == states_of(specs)[0]]
        self._main = {"markers": [own.name for own in specs.markers], "events": [e.name for e in first or specs.events]}

    def __repr__(self) -> str:
        return f"<Simulated {', '.join(self.tables)}: {len(self.random_effects):,} subjects>"

    def _shared_table(self, kind: str) -> pd.DataFrame | None:
        tables = [self.tables[name] for name in self._main[kind]]
        if any(table is not tables[0] for table in tables):
            raise JointVAError(f"The {kind} {self._main[kind]} have tables of their own. Take them from .tables.")
        return tables[0] if tables else None

    @property
    def data(self) -> pd.DataFrame | None:
        return self._shared_table("markers")

    @property
    def event_data(self) -> pd.DataFrame | None:
        return self._shared_table("events")

    def _with_tables(self, kind: type[Part], changes: Any) -> dict[str, Part]:
        parts = {name: part for name, part in self._parts.items() if isinstance(part, kind)}
        if not isinstance(changes, Mapping | None):
            raise FormulaError(f"Here {kind.__name__.lower()}s= takes a dict from a simulated part's name to another.")
        for name in (changes or {}).keys() - parts.keys():
            raise FormulaError(f"No {kind.__name__.lower()} {name!r} was simulated.{nearest(name, parts)}")
        kept = {name: part for name, part in (parts | dict(changes or {})).items() if part is not None}
        parts = {str(name): copy.copy(part) for name, part in listed_parts(kind, kept)}
        for name, part in parts.items():
            part.data = self.tables[name]
        return parts

    def model(self, markers: Any = None, events: Any = None, **options: Any) -> "JointModel":
        """The `JointModel` of these tables.

        ``markers`` and ``events`` are dicts by name of the parts to fit otherwise than they were simulated; None
        leaves a part out. Other keywords go to `JointModel`. A response whose draws have a column of their own is read
        from that column.
        """
        from ..model import JointModel  # which imports the results, and through them this module

        marker_parts = read_draws(self._with_tables(Marker, markers), self._drawn_responses)
        return JointModel(marker_parts, self._with_tables(Event, events), **(self._options | options))
