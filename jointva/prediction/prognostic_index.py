"""The linear predictor of each log hazard, without its baseline, given a subject's history.

It is linear in the random effects, so the kernel finds its mean and variance as it does those of a Gaussian marker.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..data import checks
from ..data.cohort import LAST_EVENT
from ..design.features import Feature
from ..design.hazard_columns import HazardColumns
from ..design.hazards import Hazard, HazardPoints
from ..design.predictor_columns import PredictorColumns
from ..kernels.prediction.records import IDENTITY, Mesh
from .future_markers import EMPTY_MESH, PREDICTOR, VARIANCE, MarkerTarget
from .intervals import plus_minus
from .landmark import LandmarkHistory, at_landmark
from .predictor import Predictor, tidy_table
from .reference_subject import EventReference, without_baseline
from .subjects import PredictionSubjects
from .terms import AT_PREDICTION_TIME, PartTerms, StackedTerms


def _reference_columns(reference: EventReference, hazard: Hazard, points: HazardPoints, origin: float) -> np.ndarray:
    """Returns the reference subject's z in the order of the hazard's, and their offset in a last row."""
    clock_range = hazard.rule.origin, hazard.rule.end
    end = max(hazard.event.end, points.t.max())
    multipliers = reference.multipliers.at(points.clock, *clock_range)
    blocks = [reference.fixed.at(points.clock, *clock_range)[hazard.columns.order]]
    for placed, mean in zip(hazard.columns.with_means, reference.means, strict=True):
        feature = placed.feature if placed.feature.follows_curve else Feature("value")
        multiplier = 1.0 if placed.multiplier is None else multipliers[placed.multiplier]
        blocks.append(mean.at(points.t, origin, end, feature) * multiplier)
    return np.vstack([*blocks, reference.offsets.at(points.clock, *clock_range).sum(axis=0)])


@dataclass(frozen=True)
class IndexTarget(MarkerTarget):
    """The events' linear predictors at some times, as (subjects, 3, events, times).

    A time before a subject's landmark stands for the landmark itself.
    """

    references: list[EventReference] | None = None  # by event; None leaves the columns as they are

    @property
    def n_thresholds(self) -> np.ndarray:
        return np.zeros(len(self.specs.events), dtype=np.int64)

    @property
    def is_linear(self) -> np.ndarray:
        return np.ones(len(self.specs.events), dtype=bool)

    def _columns(self, event: int, history: LandmarkHistory, subject: np.ndarray, t: np.ndarray) -> PredictorColumns:
        """Returns an event's columns less the reference subject's, with zeros in place of the baseline's.

        The baseline is not evaluated, as it need not be finite at the origin.
        """
        specs = self.specs
        origin = specs.options.origin
        spec = specs.events[event]
        reduced = replace(spec, fixed=without_baseline(specs, event))
        stop = np.maximum(history.landmark, self.times[-1])
        rows = replace(history.present[event], entry=np.full(len(history), origin), left=stop, stop=stop)
        hazard = Hazard(HazardColumns(reduced, specs.markers, specs.mean_association), history.past, rows, origin)

        clock = t - rows.frame[LAST_EVENT][subject] if LAST_EVENT in rows.frame else t
        # A hazard sees a marker's covariates as they were just before. One that changes at the landmark must count.
        is_at_landmark = (t == history.landmark[subject]) & (t > origin)
        t = np.where(is_at_landmark, np.nextafter(t, np.inf), t)
        points = HazardPoints(subject, subject, t, clock, np.ones(len(t)))
        z, random, offset = hazard.columns_at(points, AT_PREDICTION_TIME)
        if self.references is not None:
            of_reference = _reference_columns(self.references[event], hazard, points, origin)
            z = z - of_reference[:-1]
            offset = offset - of_reference[-1]

        is_kept = np.ones(len(z) + len(spec.baseline.terms), dtype=bool)
        is_kept[: len(spec.fixed.names)] = ~np.isin(spec.fixed.names, spec.baseline.terms)[specs.hazards[event].order]
        fixed = np.zeros((len(is_kept), len(t)))
        fixed[is_kept] = z
        return PredictorColumns(fixed, random, offset)

    def future_terms(self, history: LandmarkHistory, stage: int) -> tuple[StackedTerms, Mesh]:
        """Returns each event's linear predictor for every subject and time. They are the same at every stage."""
        subject = np.repeat(np.arange(len(history)), len(self.times))
        t = np.maximum(self.times, history.landmark[:, None]).ravel()
        blocks = []
        for event, spec in enumerate(self.specs.events):
            with checks.in_part("event", spec.name):
                columns = self._columns(event, history, subject, t)
            blocks.append(PartTerms(IDENTITY, len(self.specs.markers) + event, subject, columns))
        return StackedTerms(blocks, len(history)), EMPTY_MESH


def index_table(
    predictor: Predictor,
    subjects: PredictionSubjects,
    landmark: np.ndarray,
    times: np.ndarray | None,
    references: list[EventReference] | None,
) -> pd.DataFrame:
    """Returns the linear predictors at the times, or without times at each subject's landmark.

    There is no row for a time before the landmark, or for a transition that the subject can no longer make.
    """
    specs = predictor.design_info.specs
    states = specs.states
    target = IndexTarget(specs, landmark.min(keepdims=True) if times is None else times, references=references)
    predictions = predictor.predict(target, subjects, partial(at_landmark, specs), landmark)

    columns = {"linear_predictor": predictions.values[:, PREDICTOR]}
    if predictor.covariance is not None:
        margin = predictor.quantile * np.sqrt(predictions.values[:, VARIANCE] + predictions.se[:, PREDICTOR] ** 2)
        columns["lower"], columns["upper"] = columns["linear_predictor"] + plus_minus(margin)

    subject_landmark = landmark[predictions.subject, None, None]
    shown_times = subject_landmark if times is None else times
    is_ahead = (states.sources < 0) | states.reachable[predictions.state[:, None], states.sources.clip(0)]
    is_shown = is_ahead[:, :, None] & (shown_times >= subject_landmark)
    row_names = {"event": [event.name for event in specs.events]}
    return tidy_table(subjects.ids[predictions.subject], row_names, shown_times, columns, is_shown)
