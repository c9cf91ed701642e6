"""One event's formula, bound to the fitted follow-up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.follow_up import EventReader
from ..data.runs import starts_of_runs
from ..data.source import ModelOptions
from ..formula.columns import Columns, bind_offsets
from ..formula.expressions import Binder, Frame, take
from ..formula.samples import Sample
from .associations import LinkableParts, bind_associations
from .baseline import Baseline, with_baseline
from .data_summary import EventSummary
from .features import Association, Feature


@dataclass(frozen=True, eq=False)
class EventSpec:
    """An event's columns. They are functions of the event's clock: the time itself, or the gap since it restarted."""

    reader: EventReader
    baseline: Baseline
    fixed: Columns  # the baseline's columns and the covariates', in the formula's order
    offsets: Columns
    multipliers: Columns  # one column for each association: one for value(bili), and age for value(bili):age
    associations: tuple[Association, ...]
    changing: frozenset[str]  # the covariates that change within a subject
    end: float  # of all follow-up, in the model's time
    clock_range: tuple[float, float]  # the clock's zero, and its highest reading in the follow-up

    @property
    def name(self) -> str:
        return self.reader.name

    @property
    def has_frailty(self) -> bool:
        return self.reader.formula.group is not None

    @property
    def features(self) -> list[Feature]:
        """The features in all its associations."""
        return [feature for association in self.associations for feature in association.features]

    @property
    def linked_curves(self) -> list[int]:
        """The indices of the markers whose curves the hazard follows."""
        return sorted({feature.part for feature in self.features if feature.follows_curve})

    @property
    def linked_means(self) -> list[int]:
        """The indices of the markers whose fixed effects the hazard has under ``association="mean"``."""
        return sorted({feature.part for feature in self.features if feature.has_mean})

    @property
    def association_factors(self) -> frozenset[str]:
        """The names of the factors that hold a call. Among the multipliers, columns of ones stand for them."""
        return frozenset(factor.name for association in self.associations for factor in association.factors)

    @property
    def is_interval_censored(self) -> bool:
        return self.reader.formula.censoring != "right"


def on_event_clock(rows: FollowUp, t: np.ndarray) -> np.ndarray:
    """Turns one time for each row of the follow-up into the event's clock."""
    return t - rows.frame[LAST_EVENT] if LAST_EVENT in rows.frame else t


def _covariate_rows(time: str, rows: FollowUp) -> Frame:
    """Returns the rows from which terms in covariates learn. Rows that merely split the follow-up count once."""
    covariates = {name: values for name, values in rows.frame.items() if name != LAST_EVENT}
    has_new_covariates = starts_of_runs(len(rows), [rows.subject, *covariates.values()])
    return take(covariates | {time: rows.stop}, has_new_covariates)


def _rows_at_events(time: str, rows: FollowUp) -> Frame:
    """Returns a row at each event, or in the middle of its interval. Terms in time learn their knots from these."""
    event_time = np.where(rows.left < rows.stop, 0.5 * (rows.left + rows.stop), rows.stop)
    return take(rows.frame | {time: on_event_clock(rows, event_time)}, rows.status)


def _rows_at_ends(time: str, clock_zero: float, rows: FollowUp) -> Frame:
    """Returns each row twice, at the clock's zero and at its stop. Terms in time learn their boundaries from these."""
    ends = np.append(np.full(len(rows), clock_zero), on_event_clock(rows, rows.stop))
    return take(rows.frame, np.tile(np.arange(len(rows)), 2)) | {time: ends}


def bind_event(
    reader: EventReader,
    sample: Callable[[Callable[[FollowUp], Frame]], Sample],
    scope: Mapping[str, Any],
    parts: LinkableParts,
    options: ModelOptions,
    data_summary: EventSummary,
) -> EventSpec:
    """Fixes an event's columns, its baseline and its associations with the other parts.

    ``sample`` turns a function of any shard's follow-up into a sample over all of it. ``scope`` holds the caller's
    variables.
    """
    time = options.time
    clock_zero = 0.0 if reader.options.gap_time else options.origin
    covariates = sample(partial(_covariate_rows, time))
    at_events = sample(partial(_rows_at_events, time))
    at_ends = sample(partial(_rows_at_ends, time, clock_zero))
    binder = Binder(covariates, scope, time, at_events, at_ends)

    fixed, baseline = with_baseline(reader, binder, clock_zero, (data_summary.first_clock, data_summary.last_clock))
    multipliers, associations = bind_associations(reader.name, reader.associations, binder, parts)
    return EventSpec(
        reader=reader,
        baseline=baseline,
        fixed=fixed,
        offsets=bind_offsets(reader.formula.offsets, binder, time),
        multipliers=multipliers,
        associations=associations,
        changing=data_summary.changing,
        end=data_summary.end,
        clock_range=(clock_zero, data_summary.last_clock),
    )
