"""The classes that a file may hold, under names that do not depend on where they are defined.

A change to the fields of any of them, or to what a field means, needs a migration and so a new format version.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.cohort import Cohort, FollowUp, History, Measurements
from ..data.follow_up import EventOptions, EventReader
from ..data.measurements import MarkerOptions, MarkerReader
from ..data.source import Covariates, ModelOptions, Outcome
from ..design.baseline import Baseline
from ..design.blueprint import Blueprint, Specs
from ..design.census import Census, EventCensus, MarkerCensus
from ..design.events import Association, EventSpec
from ..design.hazard_scaling import HazardScaling
from ..design.markers import MarkerScaling, MarkerSpec
from ..design.memory import Footprint
from ..design.structure import Links
from ..design.whitening import Whitening
from ..estimation.accuracy import Accuracy
from ..estimation.bound_check import BoundCheck
from ..estimation.fit import Maximum
from ..estimation.layout import Layout
from ..estimation.rules import Choice
from ..estimation.settings import Settings
from ..formula.bases import Basis
from ..formula.columns import Columns, Factor
from ..formula.expressions import Expression, Foreign
from ..formula.labels import Coding, Labels
from ..formula.learners import Rescale
from ..formula.parts import EventFormula, MarkerFormula
from ..formula.syntax import Node
from ..inference.likelihood_ratio import Fingerprint
from ..report.overview import Overview, PartOverview
from ..results.core import Estimates
from .tables import SavedReading, SavedTable


@dataclass(frozen=True)
class SavedData:
    reading: SavedReading
    clusters: np.ndarray | None
    settings: Settings


@dataclass(frozen=True)
class SavedFit:
    estimates: Estimates
    fingerprint: Fingerprint
    data: SavedData | None


CLASSES: dict[str, Any] = {
    "fit": SavedFit,
    "fingerprint": Fingerprint,
    # Formulas
    "syntax": Node,
    "marker_formula": MarkerFormula,
    "event_formula": EventFormula,
    "expression": Expression,
    "call": Foreign,
    "basis": Basis,
    "rescale": Rescale,
    "coding": Coding,
    "factor": Factor,
    "columns": Columns,
    # How tables are read
    "model_options": ModelOptions,
    "marker_options": MarkerOptions,
    "event_options": EventOptions,
    "outcome": Outcome,
    "covariates": Covariates,
    "marker_reader": MarkerReader,
    "event_reader": EventReader,
    # The model
    "marker": MarkerSpec,
    "event": EventSpec,
    "association": Association,
    "baseline": Baseline,
    "model": Specs,
    "census": Census,
    "marker_census": MarkerCensus,
    "event_census": EventCensus,
    "marker_scaling": MarkerScaling,
    "hazard_scaling": HazardScaling,
    "whitening": Whitening,
    "links": Links,
    "footprint": Footprint,
    "blueprint": Blueprint,
    # What the fit found
    "estimates": Estimates,
    "layout": Layout,
    "maximum": Maximum,
    "accuracy": Accuracy,
    "bound_check": BoundCheck,
    "quadrature": Choice,
    "overview": Overview,
    "part_overview": PartOverview,
    # The subjects
    "data": SavedData,
    "settings": Settings,
    "reading": SavedReading,
    "table": SavedTable,
    "cohort": Cohort,
    "measurements": Measurements,
    "follow_up": FollowUp,
    "history": History,
    "labels": Labels,
}
NAMES = {kind: name for name, kind in CLASSES.items()}


def field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else [*kind._fields]
