"""Draws one study from its plan, and keeps all that is needed to model its tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.reading import PartDefinition
from ..design.info import ModelSpec
from ..kernels.threads import serial_blas
from ..parameters.model_parameters import ModelParameters
from ..parameters.names import key_index
from .event_tables import event_tables
from .events import EventSampler
from .markers import marker_tables
from .plan import Plan
from .responses import DrawnResponse


@dataclass(frozen=True)
class SimulatedStudy:
    """The dicts are by the part's name."""

    specs: ModelSpec
    id_column: str
    parts: dict[str, PartDefinition]  # without tables
    tables: dict[str, pd.DataFrame]
    random_effects: pd.DataFrame  # the true ones, by id
    drawn_responses: dict[str, DrawnResponse]  # of the markers whose draws have a column of their own
    weights: Any  # to be passed on to the model


def draw_study(
    plan: Plan, parameters: ModelParameters, parts: Mapping[str, PartDefinition], weights: Any, rng: np.random.Generator
) -> SimulatedStudy:
    """First the random effects, then the events, and last the markers at the visits that take place."""
    with serial_blas():
        sampler = EventSampler(plan, parameters, rng)
        course = sampler.course()
        tables, drawn_responses = marker_tables(plan, parameters, sampler.effects, course, rng)
        tables |= event_tables(plan, course)
    random_effects = pd.DataFrame(sampler.effects, plan.ids, key_index(parameters.order.effect_keys))
    named_parts = {name: replace(part, name=name, data=None) for name, part in parts.items()}
    return SimulatedStudy(plan.specs, str(plan.ids.name), named_parts, tables, random_effects, drawn_responses, weights)
