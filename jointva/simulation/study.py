"""Draws one study from its design, and keeps all that is needed to model its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.definitions import PartDefinition
from ..design.info import ModelSpec
from ..errors import FormulaError, did_you_mean
from ..kernels.threads import serial_blas
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import key_index
from .cumulative import FINE, Precision
from .event_tables import event_tables
from .events import EventSampler
from .markers import draw_marker_tables
from .resampling import Resample
from .responses import DrawnResponse, read_draws
from .study_design import EventHistory, StudyDesign
from .unseen_illness import counted_once


class Recruitment(NamedTuple):
    """The subjects of one study, before any outcome is drawn."""

    design: StudyDesign
    weights: np.ndarray | None  # by subject
    resample: Resample | None  # if the subjects are copies of others


@dataclass(frozen=True)
class SimulatedStudy:
    """The tables of a simulated study, and the model that they were drawn from. The dicts are by the part's name."""

    specs: ModelSpec
    id_column: str
    parts: dict[str, PartDefinition]  # the formulas and options, without tables
    tables: dict[str, pd.DataFrame]  # parts that share a table hold the same object
    random_effects: pd.DataFrame  # the true values, by id
    drawn_responses: dict[str, DrawnResponse]  # for the markers whose draws have a column of their own
    weights: Any  # in any form that JointModel takes; they are only passed on to it
    event_counts: dict[str, np.ndarray]  # by event and subject, how often it was seen
    resample: Resample | None = None  # if the subjects are copies of others

    def definitions(self, kind: str, changes: Mapping[str, PartDefinition | None]) -> dict[str, PartDefinition]:
        """Returns the parts of a kind, "marker" or "event", with their tables. A change replaces or removes a part."""
        parts = {name: part for name, part in self.parts.items() if part.kind == kind}
        for name, change in changes.items():
            if name not in parts:
                raise FormulaError(f"No {kind} {name!r} was simulated.{did_you_mean(name, parts)}")
            if change is None:
                del parts[name]
            else:
                parts[name] = change
        with_tables = {name: replace(part, data=self.tables[name]) for name, part in parts.items()}
        return read_draws(with_tables, self.drawn_responses) if kind == "marker" else with_tables


def _count_events(design: StudyDesign, history: EventHistory) -> dict[str, np.ndarray]:
    """Returns how often each subject was seen to have each event. The events are by name, in the model's order."""
    counts = {}
    for follow_up, rows in history.rows.items():
        for position, e in enumerate(follow_up.events):
            has_event = rows.status & (history.cause[follow_up] == position)
            counts[e] = np.bincount(rows.subject[has_event], minlength=len(design.ids))
    counts = counted_once(design.specs, counts)
    return {event.name: counts[e] for e, event in enumerate(design.specs.events)}


def draw_study(
    design: StudyDesign,
    parameters: ModelParameters,
    parts: Mapping[str, PartDefinition],
    weights: Any,
    rng: np.random.Generator,
    resample: Resample | None = None,
    precision: Precision = FINE,
) -> SimulatedStudy:
    """Draws first the random effects, then the events, and last the markers at the visits that take place."""
    with serial_blas():
        sampler = EventSampler(design, parameters, rng, precision)
        effects = sampler.draw_random_effects()
        history = sampler.draw_history(effects)
        tables, drawn_responses = draw_marker_tables(design, parameters, effects, history, rng)
        tables |= event_tables(design, history)
    return SimulatedStudy(
        specs=design.specs,
        id_column=str(design.ids.name),
        parts={name: replace(part, name=name, data=None) for name, part in parts.items()},
        tables=tables,
        random_effects=pd.DataFrame(effects, design.ids, key_index(parameters.order.effect_keys)),
        drawn_responses=drawn_responses,
        weights=weights,
        event_counts=_count_events(design, history),
        resample=resample,
    )
