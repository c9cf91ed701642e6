"""Predicts for a set of subjects, shard by shard, and lays the predictions out as tidy tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.checks import RowLabels
from ..data.cohort import LAST_EVENT, Cohort
from ..design.curves import AREA, SLOPE, VALUE
from ..design.info import DesignInfo, ModelSpec
from ..errors import ConvergenceWarning, DataError, DataWarning, count_of, name_some, require_choice, warn
from ..kernels.threads import serial_blas
from ..parameters.layout import ParameterLayout
from .expectation import PosteriorExpectations, PredictionTarget, perturbed_predictors, posterior_expectations
from .extrapolation import check_event_predictions
from .future_events import EventTarget
from .future_markers import MEAN, PREDICTOR, VARIANCE, MarkerTarget
from .intervals import event_limits, plus_minus
from .landmark import LandmarkHistory, at_landmark, at_last_measurement, covariates_only, whole_history
from .own_risk import OwnRisk, steadied_covariance
from .states import require_states
from .subjects import PredictionSubjects, require_times_from_landmark
from .terms import WhitenedPredictors

INTERVALS = ("confidence", "subject")
MARKER_KINDS = {"mean": VALUE, "slope": SLOPE, "area": AREA}

# Takes a cohort and any arrays by subject. Returns the landmark history, and a mask of the subjects who are in it.
HistoryMaker = Callable[..., tuple[LandmarkHistory, np.ndarray]]
# Takes a history, with the linear predictors at the estimates and at their perturbations, and predicts for it.
Calculation = Callable[[LandmarkHistory, WhitenedPredictors, list[WhitenedPredictors]], PosteriorExpectations]


class Predictions(NamedTuple):
    """Predictions for the subjects whose covariates are known. Every field has a first axis of those subjects."""

    subject: np.ndarray  # their positions among all the subjects who were asked about
    state: np.ndarray  # at the landmark
    values: np.ndarray  # in the shape that the prediction target gives them
    se: np.ndarray
    last_events: np.ndarray  # (subjects, events): on gap time, when the clock last restarted; otherwise NaN


class _ShardPredictions(NamedTuple):
    """What one shard sends back. All but the first field are for its subjects whose covariates are known."""

    has_covariates: np.ndarray  # for each of the shard's subjects
    state: np.ndarray
    last_events: np.ndarray
    expectations: PosteriorExpectations | None  # None if there is nobody to predict for


def _last_events(history: LandmarkHistory, n_events: int) -> np.ndarray:
    """Returns (subjects, events): when each gap-time clock last restarted, and NaN for the other events."""
    last_events = np.full((len(history), n_events), np.nan)
    for event, rows in enumerate(history.present):
        if LAST_EVENT in rows.frame:
            last_events[:, event] = rows.frame[LAST_EVENT]
    return last_events


def _predict_shard(
    calculate: Calculation,
    predictors: WhitenedPredictors,
    perturbed: list[WhitenedPredictors],
    make_history: HistoryMaker,
    cohort: Cohort,
    *by_subject: np.ndarray,
) -> _ShardPredictions:
    """Predicts for one shard of subjects. It runs where the shard is, which may be on a worker of a cluster."""
    n_events = len(cohort.events)
    if not len(cohort):
        return _ShardPredictions(np.empty(0, dtype=bool), np.empty(0, dtype=np.int64), np.empty((0, n_events)), None)
    with serial_blas():
        history, has_covariates = make_history(cohort, *by_subject)
        expectations = calculate(history, predictors, perturbed) if len(history) else None
        return _ShardPredictions(has_covariates, history.state, _last_events(history, n_events), expectations)


def _keeping_everyone(
    history_of: Callable[[Cohort], LandmarkHistory], cohort: Cohort
) -> tuple[LandmarkHistory, np.ndarray]:
    """Lets a function that leaves nobody out serve as a `HistoryMaker`."""
    return history_of(cohort), np.ones(len(cohort), dtype=bool)


def report_missing_covariates(specs: ModelSpec, ids: pd.Index, has_covariates: np.ndarray) -> None:
    """Warns that some subjects are left out, or raises an error if all of them are."""
    columns = list(dict.fromkeys(column for event in specs.events for column in event.reader.covariates.columns))
    left_out = np.flatnonzero(~has_covariates)
    message = (
        f"Some of the events' covariates ({name_some(columns, 10)}) are missing, or not yet known at the landmark, "
        f"for {count_of(len(left_out), 'subject')} ({RowLabels(ids, left_out).who})"
    )
    if not has_covariates.any():
        raise DataError(f"{message}. Nobody is left to predict for.")
    warn(f"{message}. They are left out.", DataWarning)


def _warn_of_unconverged(ids: pd.Index, unconverged: np.ndarray) -> None:
    """Names the subjects, given by their positions, whose integrals missed the tolerance at the last stage."""
    warn(
        f"The integrals did not settle for {count_of(len(unconverged), 'subject')} "
        f"({RowLabels(ids, unconverged).who}), whose predictions may be less accurate than usual, or "
        "undefined. Look for extreme covariates or measurements, or ask for earlier times.",
        ConvergenceWarning,
    )


def tidy_table(
    ids: pd.Index,
    row_names: dict[str, list[str]],
    times: np.ndarray,
    columns: dict[str, np.ndarray],
    is_shown: np.ndarray,
) -> pd.DataFrame:
    """Turns arrays of (subjects, rows, times) into a long table, with a line for each entry that is shown.

    ``row_names`` has the heading and the names of the second axis, such as the events. It is empty for survival.
    ``times`` may differ between subjects, as (subjects, 1, times).
    """
    shape = next(iter(columns.values())).shape
    is_shown = np.broadcast_to(is_shown, shape)
    subject, row, time = np.nonzero(is_shown)
    t = times[time] if times.ndim == 1 else times[subject, 0, time]
    labels = {heading: pd.Index(names).take(row) for heading, names in row_names.items()}
    values = {heading: array[is_shown] for heading, array in columns.items()}
    return pd.DataFrame({"id": ids.to_flat_index().take(subject), **labels, "time": t, **values}, copy=False)


@dataclass(frozen=True)
class Predictor:
    """A model at one value of its parameters, from which events and markers are predicted."""

    design_info: DesignInfo
    layout: ParameterLayout
    theta: np.ndarray
    covariance: np.ndarray | None = None  # of theta; None if no intervals are wanted
    quantile: float = 0.0  # of the normal distribution, for the intervals' level

    def predict(
        self,
        target: PredictionTarget,
        subjects: PredictionSubjects,
        make_history: HistoryMaker,
        *by_subject: np.ndarray,
    ) -> Predictions:
        """Predicts a target for all the shards, and warns of subjects who are left out or did not converge.

        ``make_history`` gets each shard's cohort, followed by that shard's entries of the arrays ``by_subject``.
        """
        return self.apply(partial(posterior_expectations, target), subjects, make_history, *by_subject)

    def apply(
        self, calculate: Calculation, subjects: PredictionSubjects, make_history: HistoryMaker, *by_subject: np.ndarray
    ) -> Predictions:
        """Does what `predict` does, for a prediction that is more than one expectation."""
        specs = self.design_info.specs
        with serial_blas():
            predictors = WhitenedPredictors.of(self.design_info, self.layout, self.theta)
            perturbed = []
            if self.covariance is not None:
                perturbed = perturbed_predictors(self.design_info, self.layout, self.theta, self.covariance)
            predict_shard = partial(_predict_shard, calculate, predictors, perturbed, make_history)
            shards = subjects.collect(predict_shard, *by_subject)

        has_covariates = np.concatenate([shard.has_covariates for shard in shards])
        if not has_covariates.all():
            report_missing_covariates(specs, subjects.ids, has_covariates)
        subject = np.flatnonzero(has_covariates)

        expectations = [shard.expectations for shard in shards if shard.expectations is not None]
        converged = np.concatenate([of_shard.converged for of_shard in expectations])
        if not converged.all():
            _warn_of_unconverged(subjects.ids, subject[~converged])
        return Predictions(
            subject,
            state=np.concatenate([shard.state for shard in shards]),
            values=np.concatenate([of_shard.values for of_shard in expectations]),
            se=np.concatenate([of_shard.se for of_shard in expectations]),
            last_events=np.concatenate([shard.last_events for shard in shards]),
        )

    def predict_events(
        self,
        quantity: str,
        subjects: PredictionSubjects,
        landmark: np.ndarray,
        times: np.ndarray,
        with_own_limits: bool = False,
    ) -> Predictions:
        """Predicts a "risk", "survival", "state" or "hazard" as (subjects, rows, times), and warns of extrapolation.

        ``with_own_limits`` gives the values of `OwnRisk` instead, which have one more axis.
        """
        specs = self.design_info.specs
        require_states(self.design_info)
        require_times_from_landmark(times, landmark)
        target = EventTarget(specs, specs.states, times, of_hazards=quantity == "hazard")
        make_history = partial(at_landmark, specs)
        if with_own_limits:
            assert self.covariance is not None
            steadied = replace(self, covariance=steadied_covariance(self.layout, self.theta, self.covariance))
            predictions = steadied.apply(OwnRisk(target, quantity, self.quantile), subjects, make_history, landmark)
        else:
            predictions = self.predict(target, subjects, make_history, landmark)
        check_event_predictions(
            self.design_info,
            landmark[predictions.subject],
            predictions.state,
            predictions.last_events,
            times,
            target.of_hazards,
        )
        if with_own_limits:
            return predictions
        rows = target.rows_of(quantity)
        return predictions._replace(values=predictions.values[:, rows], se=predictions.se[:, rows])

    def event_table(
        self,
        quantity: str,
        subjects: PredictionSubjects,
        landmark: np.ndarray,
        times: np.ndarray,
        interval: str = "confidence",
    ) -> pd.DataFrame:
        """Returns `predict_events` as a table. A time before a subject's landmark has no row.

        The limits of a "risk" or "survival" are those of the subject's own if ``interval`` is "subject".
        """
        require_choice("interval", interval, INTERVALS if quantity in ("risk", "survival") else INTERVALS[:1])
        with_own_limits = interval == "subject" and self.covariance is not None
        specs = self.design_info.specs
        states = specs.states
        predictions = self.predict_events(quantity, subjects, landmark, times, with_own_limits)
        sources = states.sources[:, None]
        is_recurrent = sources < 0

        subject_landmark = landmark[predictions.subject, None, None]
        is_shown = times >= subject_landmark
        if quantity == "hazard":
            # A hazard is defined only where the subject could be in the state that the event leaves.
            state = predictions.state[:, None, None]
            may_have_arrived = states.reachable[state, sources.clip(0)] & (times > subject_landmark)
            is_shown = is_shown & (is_recurrent | (sources == state) | may_have_arrived)

        if quantity == "state":
            row_names = {"state": states.names}
        elif quantity == "survival":
            row_names = {}
        else:
            row_names = {"event": [event.name for event in specs.events]}

        heading = "probability" if quantity == "state" else quantity
        columns = {heading: predictions.values}
        if with_own_limits:
            columns[heading], columns["lower"], columns["upper"] = predictions.values.swapaxes(0, 1)
        elif self.covariance is not None:
            margin = self.quantile * predictions.se
            columns["lower"], columns["upper"] = event_limits(quantity, predictions.values, margin, is_recurrent)
        return tidy_table(subjects.ids[predictions.subject], row_names, times, columns, is_shown)

    def _marker_limits(self, target: MarkerTarget, predictions: Predictions, of_population: bool) -> np.ndarray:
        """Returns the lower and upper limits of the markers' curves, as (2, subjects, markers, times).

        A population's interval is for its mean. A subject's is made on the scale of the linear predictor, and includes
        the uncertainty of their random effects.
        """
        specs = self.design_info.specs
        parameters = self.layout.model_parameters(specs, self.theta)
        limits = []
        for position, marker in enumerate(specs.markers):
            reader = marker.reader
            is_linear = target.is_linear[position]
            values = predictions.values[:, :, position]
            se = predictions.se[:, :, position]
            kappa = parameters.kappa(position)
            if not of_population:
                margin = self.quantile * np.sqrt(values[:, VARIANCE] + se[:, PREDICTOR] ** 2)
                eta = values[:, PREDICTOR] + plus_minus(margin)
                limits.append(eta if is_linear else reader.distribution.mean(eta, 1.0, kappa))
            elif is_linear:
                limits.append(values[:, MEAN] + plus_minus(self.quantile * se[:, MEAN]))
            else:
                limits.append(reader.distribution.mean_limits(values[:, MEAN], self.quantile * se[:, MEAN], kappa))
        return np.stack(limits, axis=2)

    def marker_table(
        self, subjects: PredictionSubjects, condition_on: str | np.ndarray, times: np.ndarray, kind: str = "mean"
    ) -> pd.DataFrame:
        """Returns the markers' curves, or another of the `MARKER_KINDS`, as a table.

        ``condition_on`` is an array of landmarks, or one of:

        - "covariates", for the population's curves;
        - "measurements", for all of them and being event-free at the last;
        - "everything", for all the measurements and the outcomes.
        """
        specs = self.design_info.specs
        target = MarkerTarget(specs, times, MARKER_KINDS[kind])
        of_population = False
        if isinstance(condition_on, np.ndarray):
            require_states(self.design_info)
            predictions = self.predict(target, subjects, partial(at_landmark, specs), condition_on)
        elif condition_on == "measurements":
            require_states(self.design_info)
            predictions = self.predict(target, subjects, partial(at_last_measurement, specs))
        elif condition_on == "everything":
            predictions = self.predict(target, subjects, partial(_keeping_everyone, whole_history))
        else:
            of_population = True
            predictions = self.predict(target, subjects, partial(_keeping_everyone, covariates_only))

        columns = {kind: predictions.values[:, MEAN]}
        if self.covariance is not None:
            columns["lower"], columns["upper"] = self._marker_limits(target, predictions, of_population)
        row_names = {"marker": [marker.name for marker in specs.markers]}
        return tidy_table(subjects.ids[predictions.subject], row_names, times, columns, is_shown=np.array(True))
