"""The prediction target for survival at times that differ between subjects, as a search for quantiles needs."""

from dataclasses import dataclass

import numpy as np

from ..design.hazards import HazardPoints
from ..design.info import ModelSpec
from ..kernels.prediction.records import EXPONENTIAL, Mesh
from ..quadrature.legendre import partial_integral_tables
from ..quadrature.time_nodes import NODE_GROWTH, Subintervals
from .future_events import (
    cut_at_subjects_breaks,
    cut_for_entries,
    hazards_after_landmark,
    probability_tolerance,
    shared_pieces,
    stacked_blocks,
)
from .landmark import LandmarkHistory
from .pieces import Pieces, rough_count_in_stays
from .stays import SlottedTerms, follow_stays
from .terms import AT_PREDICTION_TIME, StackedTerms, hazard_terms

_SURVIVAL_RANGE = (1e-120, 1 - 1e-15)  # keeps the logarithms of a survival of 0 or 1 finite


@dataclass(frozen=True)
class TimedHistory(LandmarkHistory):
    """A landmark history with each subject's own times, which stay with them through batches and stages."""

    times: np.ndarray  # (subjects, times): sorted, and from the landmark on

    def of_subjects(self, subjects: slice | np.ndarray) -> "TimedHistory":
        return TimedHistory(**vars(super().of_subjects(subjects)), times=self.times[subjects])


@dataclass(frozen=True)
class SurvivalTarget:
    """Survival at the times of a `TimedHistory`, as (subjects, times), on the scale log(-log(survival)).

    Given the random effects, future recurrent events say nothing about survival. So they are not followed.
    """

    specs: ModelSpec
    n_times: int
    end: float  # no time is later

    @property
    def n_results(self) -> int:
        """At each time, the kernel gives the states' probabilities, the events' risks, and room for their rates."""
        states = self.specs.states
        return self.n_times * (len(states.names) + 2 * len(states.terminal))

    def rough_node_count(self, stage: int) -> float:
        in_stays = rough_count_in_stays(self.specs, self.n_times, stage)
        return len(self.specs.states.terminal) * (15 + 3 * self.n_times) * NODE_GROWTH**stage + in_stays

    def future_terms(self, history: LandmarkHistory, stage: int) -> tuple[StackedTerms, Mesh]:
        """Returns the terminal events' log hazards up to each subject's last time, and their mesh."""
        assert isinstance(history, TimedHistory)
        states = self.specs.states
        terminal = states.terminal.tolist()
        n_subjects = len(history)
        every_hazard = hazards_after_landmark(self.specs, history, self.end)
        hazards = [every_hazard[event] for event in terminal]

        rule, pieces = shared_pieces(hazards, history.landmark, np.array([self.end]))
        pieces = cut_at_subjects_breaks(pieces, np.repeat(np.arange(n_subjects), self.n_times), history.times.ravel())
        pieces = cut_for_entries(self.specs, history, pieces, history.times)
        is_needed = (pieces.start < pieces.stop) & (pieces.stop <= history.times[pieces.owner, -1])
        owner, start, stop = (values[is_needed] for values in pieces)

        needed = Pieces.of(self.specs, Subintervals(owner, start, stop), rule, stage)
        node_counts = needed.counts
        nodes_by_subject = np.bincount(owner, node_counts, n_subjects).astype(np.int64)
        pieces_before = [np.bincount(owner[stop <= t[owner]], minlength=n_subjects) for t in history.times.T]
        mesh = Mesh(
            np.column_stack([states.sources[terminal], states.targets[terminal]]),
            len(states.names),
            states.n_transient,
            history.state,
            np.searchsorted(owner, np.arange(n_subjects + 1)),
            node_counts,
            np.column_stack(pieces_before),
            np.maximum(nodes_by_subject, 1),
            *partial_integral_tables(node_counts),
        )

        stays = follow_stays(self.specs, history, needed, mesh)
        piece, t, weight = needed.nodes
        points = HazardPoints(owner[piece], owner[piece], t, t, weight)
        blocks = [
            stays.cumulative.get(event)
            or SlottedTerms(hazard_terms(EXPONENTIAL, event, hazard, points, AT_PREDICTION_TIME), needed.rank_of_node)
            for event, hazard in zip(terminal, hazards, strict=True)
        ]
        return stacked_blocks(blocks, n_subjects), stays.mesh

    def predictions(self, results: np.ndarray) -> np.ndarray:
        in_state = results.reshape(len(results), self.n_times, -1)
        survival = in_state[:, :, : self.specs.states.n_transient].sum(axis=2)
        return np.log(-np.log(survival.clip(*_SURVIVAL_RANGE)))

    def tolerance(self, predictions: np.ndarray) -> np.ndarray:
        """Carries the tolerance of a probability over to the predictions' scale."""
        cumulative = np.exp(predictions)
        survival = np.exp(-cumulative)
        return probability_tolerance(np.minimum(survival, 1 - survival)) / (survival * cumulative)
