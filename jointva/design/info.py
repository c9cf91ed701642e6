"""All that is agreed over the subjects: the parts' columns and their scaling. It holds nothing of any one subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.reading import Readers
from ..data.source import ModelOptions
from ..data.states import StateGraph
from .data_summary import DataSummary
from .events import EventSpec
from .hazard_columns import HazardColumns
from .hazard_scaling import HazardScaling
from .markers import MarkerScaling, MarkerSpec
from .memory import MemoryEstimate
from .structure import AssociationLoadings, free_random_covariances


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The model in the user's units."""

    options: ModelOptions
    markers: list[MarkerSpec]
    events: list[EventSpec]

    @property
    def readers(self) -> Readers:
        return Readers(self.options, [own.reader for own in self.markers], [own.reader for own in self.events])

    @cached_property
    def states(self) -> StateGraph:
        return StateGraph.of(self.readers.events)

    @property
    def names(self) -> list[str]:
        return [marker.name for marker in self.markers] + [event.name for event in self.events]

    @property
    def mean_association(self) -> bool:
        return self.options.association == "mean" and any(event.associations for event in self.events)

    @cached_property
    def hazards(self) -> list[HazardColumns]:
        return [HazardColumns(event, self.markers, self.mean_association) for event in self.events]

    @cached_property
    def random_free(self) -> np.ndarray:
        return free_random_covariances(self.markers, self.events, self.options.cov_re)

    @cached_property
    def gaussian(self) -> np.ndarray:
        """The markers that have an error variance."""
        return np.flatnonzero([marker.reader.is_gaussian for marker in self.markers])

    @cached_property
    def may_correlate(self) -> np.ndarray:
        """Which entries of the Gaussian markers' error covariance are free, where the data allow."""
        plain = np.array([not self.markers[k].has_densities for k in self.gaussian], dtype=bool)
        return np.eye(len(plain), dtype=bool) | (plain[:, None] & plain & (self.options.cov_resid == "full"))

    @property
    def has_densities(self) -> bool:
        """Whether the integrand has any term besides the hazards' own."""
        return any(marker.has_densities for marker in self.markers) or any(
            event.is_interval_censored for event in self.events
        )

    def resid_free(self, data_summary: DataSummary) -> np.ndarray:
        return self.may_correlate & data_summary.measured_together[np.ix_(self.gaussian, self.gaussian)]


@dataclass(frozen=True, eq=False)
class DesignInfo:
    specs: ModelSpec
    data_summary: DataSummary
    markers: list[MarkerScaling]
    hazards: list[HazardScaling]
    links: AssociationLoadings
    memory_estimate: MemoryEstimate

    @cached_property
    def resid_free(self) -> np.ndarray:
        return self.specs.resid_free(self.data_summary)

    @cached_property
    def conditioned(self) -> list[int]:
        """The events in the entry term."""
        events = zip(self.specs.events, self.data_summary.events, strict=True)
        return [
            e
            for e, (event, data_summary) in enumerate(events)
            if event.reader.conditions_on_entry and data_summary.n_late_entries
        ]
