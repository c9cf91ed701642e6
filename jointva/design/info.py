"""All that the shards agree on: the parts' columns and their scaling. It holds nothing of any one subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.planning import Readers
from ..data.source import ModelOptions
from ..data.states import StateGraph
from ..data.unseen_transition import UnseenTransition
from ..formula.columns import Columns
from ..kernels.records import N_CELLS, LinkFunctions
from .data_summary import DataSummary
from .events import EventSpec
from .hazard_columns import HazardColumns
from .hazard_scaling import HazardScaling
from .link_functions import link_functions
from .markers import MarkerScaling, MarkerSpec
from .memory import MemoryEstimate
from .structure import AssociationLoadings, free_random_covariances


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The model in the user's units, with its formulas bound to the fitted data's knots and levels."""

    options: ModelOptions
    markers: list[MarkerSpec]
    events: list[EventSpec]

    @property
    def readers(self) -> Readers:
        """What reads each part's rows from a table."""
        return Readers(
            self.options, [marker.reader for marker in self.markers], [event.reader for event in self.events]
        )

    @cached_property
    def states(self) -> StateGraph:
        """The states between which the events move a subject."""
        return StateGraph.of(self.readers.events)

    @cached_property
    def unseen_transition(self) -> UnseenTransition | None:
        """The interval-censored transition of a multi-state model, and those around it; None if there is none."""
        return UnseenTransition.of(self.readers.events)

    @cached_property
    def sums_over_paths(self) -> bool:
        """Whether the likelihood sums over the times at which an interval-censored event may have happened.

        Otherwise such an event's intervals are density terms, whose bound needs a log-linear hazard. See paths.py.
        """
        has_non_linear_intervals = any(
            columns.non_linear and columns.event.is_interval_censored for columns in self.hazards
        )
        return self.unseen_transition is not None or has_non_linear_intervals

    @property
    def columns_with_coefficients(self) -> list[tuple[str, Columns]]:
        """Each marker's fixed columns, and each event's fixed columns and multipliers, after the part's name."""
        of_events = [(event.name, columns) for event in self.events for columns in (event.fixed, event.multipliers)]
        return [*((marker.name, marker.fixed) for marker in self.markers), *of_events]

    def covariates_of(self, marker: MarkerSpec) -> list[str]:
        """Returns the columns that the right side of a marker's formula reads, other than time."""
        return [column for column in marker.reader.covariates.columns if column != self.options.time]

    @property
    def marker_covariates(self) -> list[str]:
        """The covariates of all the markers, without repeats."""
        return list(dict.fromkeys(column for marker in self.markers for column in self.covariates_of(marker)))

    @property
    def covariates(self) -> list[str]:
        """The covariates of the markers and then of the events, without repeats."""
        of_events = [column for event in self.events for column in event.reader.covariates.columns]
        return list(dict.fromkeys([*self.marker_covariates, *of_events]))

    @property
    def names(self) -> list[str]:
        """The names of the parts: the markers, and then the events."""
        return [marker.name for marker in self.markers] + [event.name for event in self.events]

    @property
    def mean_association(self) -> bool:
        """Whether the markers' means enter any hazard, and not only the subjects' deviations from them."""
        return self.options.association == "mean" and any(event.associations for event in self.events)

    @cached_property
    def hazards(self) -> list[HazardColumns]:
        """The columns of each event's log hazard."""
        return [HazardColumns(event, self.markers, self.mean_association) for event in self.events]

    @cached_property
    def random_free(self) -> np.ndarray:
        """Which entries of the random effects' covariance Psi are estimated, as (d, d) booleans."""
        return free_random_covariances(self.markers, self.events, self.options.cov_re)

    @property
    def marker_spellings(self) -> dict[str, tuple[str, ...]]:
        """By a marker's name, what else stands for it: its response, and the column of that."""
        return {marker.name: marker.reader.other_spellings for marker in self.markers}

    @property
    def cluster(self) -> str | None:
        """The column that a cluster() term names, if a formula has one."""
        return next((event.reader.formula.cluster for event in self.events if event.reader.formula.cluster), None)

    @cached_property
    def gaussian_markers(self) -> np.ndarray:
        """The indices of the Gaussian markers. Only they have an error variance, and so a row in Sigma."""
        return np.flatnonzero([marker.reader.is_gaussian for marker in self.markers])

    @cached_property
    def may_correlate(self) -> np.ndarray:
        """Which entries of the error covariance Sigma are free if the data allow it, as a square of booleans.

        The errors of a marker with a detection limit are independent of the others'.
        """
        has_no_limit = np.array([not self.markers[k].has_densities for k in self.gaussian_markers], dtype=bool)
        covariances = has_no_limit[:, None] & has_no_limit & (self.options.cov_resid == "full")
        return np.eye(len(has_no_limit), dtype=bool) | covariances

    @cached_property
    def has_densities(self) -> bool:
        """Whether the integrand has other terms than log-linear hazards: of a marker, an interval or a link."""
        has_intervals = any(event.is_interval_censored for event in self.events) and not self.sums_over_paths
        return has_intervals or self.has_non_linear_links or any(marker.has_densities for marker in self.markers)

    @cached_property
    def has_non_linear_links(self) -> bool:
        """Whether any log hazard is not linear in the random effects."""
        return any(not association.is_linear for event in self.events for association in event.associations)

    @property
    def has_analytic_hessian(self) -> bool:
        """Whether the kernels have the bound's second derivatives. Otherwise its gradient is differenced."""
        return not self.has_sigmas

    @cached_property
    def has_sigmas(self) -> bool:
        """Whether any marker has a formula for its residual standard deviation."""
        return any(marker.sigma is not None for marker in self.markers)

    @cached_property
    def has_random_sigmas(self) -> bool:
        """Whether any of those formulas has a random intercept."""
        return any(marker.has_random_sigma for marker in self.markers)

    def resid_free(self, data_summary: DataSummary) -> np.ndarray:
        """Returns which entries of Sigma are estimated. A covariance needs a visit that has both of its markers."""
        return self.may_correlate & data_summary.measured_together[np.ix_(self.gaussian_markers, self.gaussian_markers)]


@dataclass(frozen=True, eq=False)
class DesignInfo:
    """The model with all that it learnt from the data, which is enough to make the design of any other subjects."""

    specs: ModelSpec
    data_summary: DataSummary
    markers: list[MarkerScaling]  # one for each marker
    hazards: list[HazardScaling]  # one for each event
    association_loadings: AssociationLoadings  # from the random effects to x
    memory_estimate: MemoryEstimate

    @cached_property
    def resid_free(self) -> np.ndarray:
        """Which entries of the error covariance Sigma are estimated, as a square of booleans."""
        return self.specs.resid_free(self.data_summary)

    @cached_property
    def link_functions(self) -> LinkFunctions:
        """The functions in the non-linear associations, tabulated for the kernels."""
        return link_functions(self.specs.hazards, [scaling.arguments for scaling in self.hazards])

    @cached_property
    def links_have_corners(self) -> bool:
        """Whether any of those functions has a corner, and so several tables."""
        return bool((self.link_functions.functions[:, 2] > N_CELLS).any())

    @cached_property
    def links_are_tabulated(self) -> bool:
        """Whether any of those functions is no cubic. It may then bend within a subject's spread, as a spline does."""
        return bool((self.link_functions.functions[:, 2] > 1).any())

    @cached_property
    def events_in_entry_term(self) -> list[int]:
        """The indices of the events in the entry term: those that condition on entry, and that someone enters late."""
        events = zip(self.specs.events, self.data_summary.events, strict=True)
        return [
            e
            for e, (event, summary) in enumerate(events)
            if event.reader.conditions_on_entry and summary.n_late_entries
        ]
