"""What is averaged over the cohort: risks, survival, restricted mean survival, or the markers' means."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ...data.cohort import LAST_EVENT, Cohort
from ...design.info import ModelSpec
from ...design.smoothness import roughness
from ...families import LINKS
from ...fitted.linear_predictor import NonLinearPredictor
from ...kernels.prediction.records import EXPONENTIAL
from ...parameters.model_parameters import ModelParameters
from ...quadrature.time_nodes import TimeRule, cut_at
from ..expectation import PredictionTarget
from ..future_events import EventTarget, hazards_after_landmark
from ..future_markers import MEAN, MarkerTarget
from ..intervals import event_limits, plus_minus
from ..landmark import LandmarkHistory, at_landmark, covariates_only
from ..terms import AT_PREDICTION_TIME, PartTerms, WhitenedPredictors, hazard_terms

_SUMMARY_POINTS = np.array([0.1, 0.5, 0.9])  # where subjects are compared, as shares of the span of time
_COUNT_TOLERANCE = 5e-3  # relative
_MOST_EFFECTS_FOR_A_PRODUCT_GRID = 3


class _RoughCountsTarget(EventTarget):
    """Asks less accuracy of expected numbers, for models with many random effects or with gap time.

    Quasi-random points and the renewal equation are slow to settle on a count with a long tail. The mean of such a
    count is far less certain than this tolerance.
    """

    def tolerance(self, predictions: np.ndarray) -> np.ndarray:
        return np.maximum(super().tolerance(predictions), _COUNT_TOLERANCE * predictions * self._is_count)


class Outcome(Protocol):
    """A prediction without measurements, as (subjects, rows, times). The rows are events or markers."""

    @property
    def times(self) -> np.ndarray: ...

    @property
    def row_names(self) -> dict[str, list[str]]:
        """The heading and the names of the rows. It is empty if there is just one, as for survival."""

    @property
    def target(self) -> PredictionTarget: ...

    def history(self, cohort: Cohort) -> tuple[LandmarkHistory, np.ndarray]:
        """Returns the history of a cohort at baseline, and a mask of the subjects who have the covariates for it."""

    def summaries(self, history: LandmarkHistory, predictors: WhitenedPredictors) -> np.ndarray:
        """Returns (subjects, anything): linear predictors at a few times, which all but determine the outcome."""

    def values(self, predictions: np.ndarray) -> np.ndarray:
        """Turns the target's predictions into the outcome. It is linear, so it serves for their derivatives too."""

    def limits(self, means: np.ndarray, margin: np.ndarray, parameters: ModelParameters) -> np.ndarray:
        """Returns confidence limits within the outcome's range, for means of (scenarios, rows, times)."""


def _rows_that_summarise(terms: PartTerms, predictors: WhitenedPredictors) -> list[np.ndarray]:
    """Returns arrays with a row for each term, which together determine a hazard for any random effects."""
    predictor = predictors.parts[terms.part]
    rows = [terms.as_rows(predictors), *terms.argument_rows(predictors)]
    if isinstance(predictor, NonLinearPredictor):
        design_info = predictors.design_info
        units = design_info.hazards[terms.part - len(design_info.markers)].link_transform.diagonal()
        rows.append(predictor.coefficients_at(terms.columns).T / units)
    return rows


@dataclass(frozen=True)
class EventOutcome:
    """The "risk" of each event, "survival", or its area, "rmst", from the landmark on."""

    specs: ModelSpec
    kind: str
    landmark: float
    times: np.ndarray

    @property
    def row_names(self) -> dict[str, list[str]]:
        return {"event": [event.name for event in self.specs.events]} if self.kind == "risk" else {}

    @cached_property
    def _area_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes in time, and the (nodes, times) weights that integrate survival from the landmark to each time."""
        specs = self.specs
        end = self.times[-1]
        if end == self.landmark:
            return self.times, np.zeros((1, 1))
        # A hazard on gap time has its knots at no fixed time.
        terminal = [specs.events[e] for e in specs.states.terminal if not specs.events[e].reader.options.gap_time]
        columns = [columns for event in terminal for columns in (event.fixed, event.offsets, event.multipliers)]
        knots = roughness(columns, specs.options.origin, end).knots
        knots = knots[knots > self.landmark]

        # The nodes crowd near the landmark, as the survival of the frailest falls fastest there.
        rule = TimeRule(self.landmark, end, knots, singular=False)
        early = self.landmark + (end - self.landmark) * np.array([0.01, 0.1])
        pieces = cut_at(np.array([self.landmark]), np.array([end]), np.unique([*self.times, *knots, *early]))
        _, nodes, weights = rule.nodes(pieces.start, pieces.stop, level=0)
        return nodes, weights[:, None] * (nodes[:, None] < self.times)

    @cached_property
    def target(self) -> EventTarget:
        times = self._area_rule[0] if self.kind == "rmst" else self.times
        is_sampled = len(self.specs.random_free) > _MOST_EFFECTS_FOR_A_PRODUCT_GRID
        has_gap_time = any(event.reader.options.gap_time for event in self.specs.events)
        kind = _RoughCountsTarget if is_sampled or has_gap_time else EventTarget
        return kind(self.specs, self.specs.states, times, of_hazards=False)

    def history(self, cohort: Cohort) -> tuple[LandmarkHistory, np.ndarray]:
        return at_landmark(self.specs, cohort, np.full(len(cohort), self.landmark))

    def summaries(self, history: LandmarkHistory, predictors: WhitenedPredictors) -> np.ndarray:
        n_subjects = len(history)
        horizon = self.times[-1]
        if horizon == self.landmark:
            return np.zeros((n_subjects, 1))
        row = np.repeat(np.arange(n_subjects), len(_SUMMARY_POINTS))
        since_landmark = np.tile(_SUMMARY_POINTS * (horizon - self.landmark), n_subjects)
        by_event = []
        for event, hazard in enumerate(hazards_after_landmark(self.specs, history, horizon)):
            clock = since_landmark if LAST_EVENT in hazard.rows.frame else self.landmark + since_landmark
            points = hazard.points(row, clock, np.ones(len(row)))
            terms = hazard_terms(EXPONENTIAL, event, hazard, points, AT_PREDICTION_TIME)
            by_event += [rows.reshape(n_subjects, -1) for rows in _rows_that_summarise(terms, predictors)]
        return np.hstack(by_event)

    def values(self, predictions: np.ndarray) -> np.ndarray:
        if self.kind == "rmst":
            return predictions[:, self.target.rows_of("survival")] @ self._area_rule[1]
        return predictions[:, self.target.rows_of(self.kind)]

    def limits(self, means: np.ndarray, margin: np.ndarray, parameters: ModelParameters) -> np.ndarray:
        if self.kind == "rmst":
            span = np.maximum(self.times - self.landmark, 1e-300)
            return span * LINKS["logit"].limits(means / span, margin / span)
        return event_limits(self.kind, means, margin, is_recurrent=self.specs.states.sources[:, None] < 0)


@dataclass(frozen=True)
class MarkerOutcome:
    """Each marker's mean, had nobody left the study."""

    specs: ModelSpec
    times: np.ndarray

    @property
    def row_names(self) -> dict[str, list[str]]:
        return {"marker": [marker.name for marker in self.specs.markers]}

    @cached_property
    def target(self) -> MarkerTarget:
        return MarkerTarget(self.specs, self.times)

    def history(self, cohort: Cohort) -> tuple[LandmarkHistory, np.ndarray]:
        has_covariates = np.ones(len(cohort), dtype=bool)
        for covariates in (*cohort.fixed_histories, *cohort.random_histories):
            if covariates.frame:
                has_covariates &= np.bincount(covariates.subject, minlength=len(cohort)) > 0
        return covariates_only(cohort.of_subjects(has_covariates)), has_covariates

    def summaries(self, history: LandmarkHistory, predictors: WhitenedPredictors) -> np.ndarray:
        first_middle_and_last = np.unique(self.times[[0, len(self.times) // 2, -1]])
        terms, _ = replace(self.target, times=first_middle_and_last).future_terms(history, 0)
        return np.hstack([block.as_rows(predictors).reshape(len(history), -1) for block in terms.blocks])

    def values(self, predictions: np.ndarray) -> np.ndarray:
        return predictions[:, MEAN]

    def limits(self, means: np.ndarray, margin: np.ndarray, parameters: ModelParameters) -> np.ndarray:
        limits = means + plus_minus(margin)
        for position, marker in enumerate(self.specs.markers):
            if not marker.reader.is_gaussian:
                limits[:, :, position] = marker.reader.distribution.mean_limits(
                    means[:, position], margin[:, position], parameters.kappa(position)
                )
        return limits
