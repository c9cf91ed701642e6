"""Predictions for a set of subjects, as tidy tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..data.checks import RowLabels
from ..data.cohort import LAST_EVENT, Cohort
from ..design.info import DesignInfo, ModelSpec
from ..errors import ConvergenceWarning, DataError, DataWarning, FormulaError, JointVAError, count_of, name_some, warn
from ..kernels.threads import serial_blas
from ..parameters.layout import ParameterLayout
from .expectation import Answers, PredictionTarget, nearby_settings, solve
from .extrapolation import check_event_predictions
from .future_events import EventTarget
from .future_markers import MEAN, PREDICTOR, VARIANCE, MarkerTarget
from .landmark import LandmarkHistory, at_landmark, covariates_only, in_full
from .states import require_states
from .subjects import PredictionSubjects
from .terms import WhitenedPredictors

Cut = Callable[..., tuple[LandmarkHistory, np.ndarray]]  # from a cohort: what is known, and of whom


class Found(NamedTuple):
    subject: np.ndarray  # those who could be predicted for
    state: np.ndarray
    values: np.ndarray
    se: np.ndarray
    last_events: np.ndarray  # (subjects, events): on gap time, when the clock last restarted


def _last_events(known: LandmarkHistory, n_events: int) -> np.ndarray:
    last_events = np.full((len(known), n_events), np.nan)
    for e, rows in enumerate(known.present):
        if LAST_EVENT in rows.frame:
            last_events[:, e] = rows.frame[LAST_EVENT]
    return last_events


def _answer(
    target: PredictionTarget,
    predictors: WhitenedPredictors,
    nearby: list[WhitenedPredictors],
    cut: Cut,
    cohort: Cohort,
    *shares: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Answers | None]:
    n_events = len(cohort.events)
    if not len(cohort):
        return np.empty(0, dtype=bool), np.empty(0, dtype=np.int64), np.empty((0, n_events)), None
    with serial_blas():
        known, complete = cut(cohort, *shares)
        answers = solve(target, known, predictors, nearby) if len(known) else None
        return complete, known.state, _last_events(known, n_events), answers


def _everyone(known: Callable[[Cohort], LandmarkHistory], cohort: Cohort) -> tuple[LandmarkHistory, np.ndarray]:
    return known(cohort), np.ones(len(cohort), dtype=bool)


def _at_last_measurement(specs: ModelSpec, cohort: Cohort) -> tuple[LandmarkHistory, np.ndarray]:
    landmark = np.full(len(cohort), specs.options.origin)
    for rows in cohort.markers:
        np.maximum.at(landmark, rows.subject, rows.t)
    return at_landmark(specs, cohort, landmark)


def _probability_limits(p: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Symmetric in the logarithm of the cumulative hazard, -log(1 - p)."""
    with np.errstate(all="ignore"):
        cumulative = -np.log1p(-p)
        limits = -np.expm1(-cumulative * np.exp(np.multiply.outer([-1, 1], margin / ((1 - p) * cumulative))))
    return np.where((p > 0) & (p < 1), limits, p)


def _positive_limits(x: np.ndarray, margin: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return x * np.exp(np.multiply.outer([-1, 1], margin / np.where(x > 0, x, np.inf)))


def _share_limits(p: np.ndarray, margin: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where((p > 0) & (p < 1), expit(logit(p) + np.multiply.outer([-1, 1], margin / (p * (1 - p)))), p)


def _tidy(
    ids: pd.Index, parts: dict[str, list[str]], times: np.ndarray, columns: dict[str, np.ndarray], shown: np.ndarray
) -> pd.DataFrame:
    """The columns are (subjects, parts, times)."""
    shown = np.broadcast_to(shown, next(iter(columns.values())).shape)
    subject, part, time = np.nonzero(shown)
    labels = {label: pd.Index(names).take(part) for label, names in parts.items()}
    values = {label: own[shown] for label, own in columns.items()}
    return pd.DataFrame({"id": ids.to_flat_index().take(subject), **labels, "time": times[time], **values}, copy=False)


@dataclass(frozen=True)
class Predictor:
    design_info: DesignInfo
    layout: ParameterLayout
    theta: np.ndarray
    covariance: np.ndarray | None = None  # of theta, where intervals are wanted
    quantile: float = 0.0

    def _ask(self, target: PredictionTarget, subjects: PredictionSubjects, cut: Cut, *by_subject: np.ndarray) -> Found:
        specs, covariance = self.design_info.specs, self.covariance
        with serial_blas():
            predictors = WhitenedPredictors.of(specs, self.layout, self.theta)
            nearby = [] if covariance is None else nearby_settings(specs, self.layout, self.theta, covariance)
            masks, states, last_events, answers = zip(
                *subjects.collect(partial(_answer, target, predictors, nearby, cut), *by_subject), strict=True
            )
        complete = np.concatenate(masks)
        if not complete.all():
            columns = list(dict.fromkeys(c for event in specs.events for c in event.reader.covariates.columns))
            message = (
                f"Some of the events' covariates ({name_some(columns, 10)}) are missing, or not yet known at the landmark, "
                f"for {count_of(int((~complete).sum()), 'subject')} ({RowLabels(subjects.ids, np.flatnonzero(~complete)).who})"
            )
            if not complete.any():
                raise DataError(f"{message}. Nobody is left to predict for.")
            warn(f"{message}. They are left out.", DataWarning)
        values, se, settled = map(np.concatenate, zip(*(own for own in answers if own is not None), strict=True))
        subject = np.flatnonzero(complete)
        if not settled.all():
            warn(
                f"The integrals did not settle for {count_of(int((~settled).sum()), 'subject')} "
                f"({RowLabels(subjects.ids, subject[~settled]).who}), whose predictions may be less accurate than usual, or "
                "undefined. Look for extreme covariates or measurements, or ask for earlier times.",
                ConvergenceWarning,
            )
        return Found(subject, np.concatenate(states), values, se, np.concatenate(last_events))

    def of_events(self, quantity: str, subjects: PredictionSubjects, landmark: np.ndarray, times: np.ndarray) -> Found:
        specs = self.design_info.specs
        require_states(self.design_info)
        if times[0] < landmark.min():
            raise FormulaError(
                f"The time {times[0]:g} is before the landmark, {landmark.min():g}. Times count from the origin, not "
                "from the landmark."
            )
        target = EventTarget(specs, specs.states, times, quantity == "hazard")
        found, rows = self._ask(target, subjects, partial(at_landmark, specs), landmark), target.rows_of(quantity)
        check_event_predictions(
            self.design_info, landmark[found.subject], found.state, found.last_events, times, target.of_hazards
        )
        return found._replace(values=found.values[:, rows], se=found.se[:, rows])

    def event_table(
        self, quantity: str, subjects: PredictionSubjects, landmark: np.ndarray, times: np.ndarray
    ) -> pd.DataFrame:
        specs, found = self.design_info.specs, self.of_events(quantity, subjects, landmark, times)
        states, values, margin = specs.states, found.values, self.quantile * found.se
        shown, sources = times >= landmark[found.subject, None, None], states.sources[:, None]
        parts = {"event": [event.name for event in specs.events]}
        if quantity == "hazard":  # it is defined only where the subject could be in the state that the event leaves
            state, later = found.state[:, None, None], times > landmark[found.subject, None, None]
            shown = shown & ((sources < 0) | (sources == state) | (states.reachable[state, sources.clip(0)] & later))
        elif quantity != "risk":
            parts = {"state": states.names} if quantity == "state" else {}
        columns = {"probability" if quantity == "state" else quantity: values}
        if self.covariance is not None:
            if quantity == "risk":
                limits = np.where(sources < 0, _positive_limits(values, margin), _probability_limits(values, margin))
            elif quantity == "survival":
                limits = 1 - _probability_limits(1 - values, margin)[::-1]
            else:
                limits = (_share_limits if quantity == "state" else _positive_limits)(values, margin)
            columns |= {"lower": limits[0], "upper": limits[1]}
        return _tidy(subjects.ids[found.subject], parts, times, columns, shown)

    def _marker_limits(self, found: Found, population: bool) -> np.ndarray:
        """(2, subjects, markers, times)"""
        specs, limits = self.design_info.specs, []
        parameters = self.layout.model_parameters(specs, self.theta)
        for k, marker in enumerate(specs.markers):
            values, se, kappa = found.values[:, :, k], found.se[:, :, k], parameters.kappa(k)
            if not population:
                spread = self.quantile * np.sqrt(values[:, VARIANCE] + se[:, PREDICTOR] ** 2)
                eta = values[:, PREDICTOR] + np.multiply.outer([-1, 1], spread)
                limits.append(eta if marker.reader.is_gaussian else marker.reader.distribution.mean(eta, 1.0, kappa))
            elif marker.reader.is_gaussian:
                limits.append(values[:, MEAN] + np.multiply.outer([-1, 1], self.quantile * se[:, MEAN]))
            else:
                limits.append(
                    marker.reader.distribution.mean_limits(values[:, MEAN], self.quantile * se[:, MEAN], kappa)
                )
        return np.stack(limits, axis=2)

    def marker_table(self, subjects: PredictionSubjects, given: str | np.ndarray, times: np.ndarray) -> pd.DataFrame:
        """``given`` is the landmarks, or "covariates", "measurements" or "everything"."""
        specs, target = self.design_info.specs, MarkerTarget(self.design_info.specs, times)
        if isinstance(given, np.ndarray):
            require_states(self.design_info)
            found = self._ask(target, subjects, partial(at_landmark, specs), given)
        elif given == "measurements":
            require_states(self.design_info)
            found = self._ask(target, subjects, partial(_at_last_measurement, specs))
        else:
            found = self._ask(
                target, subjects, partial(_everyone, in_full if given == "everything" else covariates_only)
            )
        columns = {"mean": found.values[:, MEAN]}
        if self.covariance is not None:
            columns["lower"], columns["upper"] = self._marker_limits(
                found, isinstance(given, str) and given == "covariates"
            )
        parts = {"marker": [marker.name for marker in specs.markers]}
        return _tidy(subjects.ids[found.subject], parts, times, columns, np.array(True))


def check_range(times: np.ndarray, ranges: dict[str, tuple[float, float]]) -> None:
    """``ranges`` has the times that each part was fitted to."""
    for name, (first, last) in ranges.items():
        slack = 1e-9 * (last - first)
        if len(outside := times[(times < first - slack) | (times > last + slack)]):
            warn(
                f"Some times ({name_some(outside)}) lie outside the fitted range of {name!r}, {first:g} to {last:g}, so the "
                "predictions there are extrapolations.",
                DataWarning,
            )
            return


def require_covariance(covariance: np.ndarray | None) -> np.ndarray:
    if covariance is None or not np.isfinite(covariance).all():
        cause = "was made with hessian=None" if covariance is None else "did not converge"
        raise JointVAError(
            f"Intervals need standard errors, and this fit {cause}. For point predictions pass alpha=None."
        )
    return covariance
