"""One event's columns, bound to the fitted follow-up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.follow_up import EventReader
from ..data.runs import starts_of_runs
from ..data.source import ModelOptions
from ..errors import FormulaError, did_you_mean
from ..formula.columns import Columns, bind_columns, bind_offsets
from ..formula.expressions import Binder, Frame, take
from ..formula.samples import Sample
from ..formula.syntax import Node
from ..formula.terms import ASSOCIATIONS, Term, is_association
from .baseline import Baseline, with_baseline
from .data_summary import EventSummary


@dataclass(frozen=True)
class Association:
    name: str
    marker: int
    order: int  # of the derivative in time; -1 is the integral


@dataclass(frozen=True, eq=False)
class EventSpec:
    """Its columns are functions of the event's clock: the time itself, or the gap since the last event."""

    reader: EventReader
    baseline: Baseline
    fixed: Columns
    offsets: Columns
    multipliers: Columns  # one column for each association
    associations: tuple[Association, ...]
    changing: frozenset[str]  # the covariates that change within a subject
    end: float  # of all follow-up
    clock_range: tuple[float, float]

    @property
    def name(self) -> str:
        return self.reader.name

    @property
    def has_frailty(self) -> bool:
        return self.reader.formula.group is not None

    @property
    def is_interval_censored(self) -> bool:
        return self.reader.formula.censoring != "right"


def on_event_clock(rows: FollowUp, t: np.ndarray) -> np.ndarray:
    """One time for each row, on the event's clock."""
    return t - rows.frame[LAST_EVENT] if LAST_EVENT in rows.frame else t


def _associations(terms: tuple[Term, ...], multipliers: Columns, markers: list[str]) -> tuple[Association, ...]:
    calls: dict[str, Node] = {}
    for node in (factor for term in terms for factor in term if is_association(factor)):
        marker = node.arguments[0].label
        if marker not in markers:
            raise FormulaError(f"{node} names no marker.{did_you_mean(marker, markers)}")
        calls[f"{node.function}({marker})"] = node
    found = []
    for factors, labels in zip(multipliers.products, multipliers.names_by_product, strict=True):
        node = next(calls[factor.name] for factor in factors if factor.name in calls)
        place, order = markers.index(node.arguments[0].label), ASSOCIATIONS[str(node.function)]
        found += [Association(label, place, order) for label in labels]
    return tuple(found)


def _binder(
    sample: Callable[[Callable[[FollowUp], Frame]], Sample], scope: Mapping[str, Any], time: str, zero: float
) -> Binder:
    def covariates(rows: FollowUp) -> Frame:
        """Rows that merely split the follow-up count once."""
        own = {label: values for label, values in rows.frame.items() if label != LAST_EVENT}
        return take(own | {time: rows.stop}, starts_of_runs(len(rows), [rows.subject, *own.values()]))

    def at_events(rows: FollowUp) -> Frame:
        middle = np.where(rows.left < rows.stop, 0.5 * (rows.left + rows.stop), rows.stop)
        return take(rows.frame | {time: on_event_clock(rows, middle)}, rows.status)

    def at_ends(rows: FollowUp) -> Frame:
        ends = np.append(np.full(len(rows), zero), on_event_clock(rows, rows.stop))
        return take(rows.frame, np.tile(np.arange(len(rows)), 2)) | {time: ends}

    return Binder(sample(covariates), scope, time, sample(at_events), sample(at_ends))


def bind_event(
    reader: EventReader,
    sample: Callable[[Callable[[FollowUp], Frame]], Sample],
    scope: Mapping[str, Any],
    markers: list[str],
    options: ModelOptions,
    data_summary: EventSummary,
) -> EventSpec:
    """``sample`` turns a function of any shard's follow-up into a sample over all of it."""
    time, zero = options.time, 0.0 if reader.options.gap_time else options.origin
    binder = _binder(sample, scope, time, zero)
    fixed, baseline = with_baseline(reader, binder, zero, (data_summary.first_clock, data_summary.last_clock))
    multipliers = bind_columns(reader.associations, binder, time)
    return EventSpec(
        reader=reader,
        baseline=baseline,
        fixed=fixed,
        offsets=bind_offsets(reader.formula.offsets, binder, time),
        multipliers=multipliers,
        associations=_associations(reader.associations, multipliers, markers),
        changing=data_summary.changing,
        end=data_summary.end,
        clock_range=(zero, data_summary.last_clock),
    )
