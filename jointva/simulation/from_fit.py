"""Simulates the fitted study again: the same subjects and design, with new random effects and outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.follow_up import EventReader
from ..data.measurements import MarkerReader
from ..data.reading import CheckedData, PartDefinition
from ..data.runs import sort_order, starts_of_runs, subject_time_keys
from ..data.tables import Table
from ..design.info import ModelSpec
from ..errors import DataError, DataWarning, JointVAError, count_of, warn
from ..fitted.model import FittedModel
from ..formula.scope import Scope
from .continuation import continue_follow_up, interval_inspections, left_inspections
from .markers import measurable, needed_columns
from .plan import Exposure, Plan, PlannedVisits, at_risk, columns_at, linked_covariates
from .study import SimulatedStudy, draw_study

_LEFT_CENSORED_REACH = 100  # with type='left' everyone must have the event, so follow-up is this many times as long


def _lasts(subject: np.ndarray) -> np.ndarray:
    return np.roll(starts_of_runs(len(subject), [subject]), -1)


class _Study:
    """The design of a fitted study, as far as it can be told from the tables."""

    def __init__(self, specs: ModelSpec, checked_data: CheckedData, rng: np.random.Generator) -> None:
        self.specs, self.cohort, self.rng, self.states = specs, checked_data.cohort, rng, specs.states
        subject_index, takes_part = checked_data.by_subject
        renumbered = np.append(np.where(takes_part, np.cumsum(takes_part) - 1, -1), -1)
        self.subjects = {table: renumbered[subject] for table, subject in subject_index.of_rows.items()}
        self.tables = {
            name: table
            for name, index in checked_data.indexes.items()
            for table in subject_index.of_rows
            if table.index is index
        }
        if self.tables.keys() != checked_data.indexes.keys():
            raise JointVAError("simulate() needs the fitted tables as they were given, and this fit has not kept them.")
        self.terminal = self.states.terminal.tolist()
        self.entry, self.last = self._span(self.terminal)
        self.ended = np.zeros(len(self.cohort), dtype=bool)
        for e in self.terminal:
            rows = self.cohort.events[e]
            if self.states.is_absorbing(self.states.targets[e]):
                self.ended[rows.subject[rows.status & (rows.stop == self.last[rows.subject])]] = True
        self.censoring, self.loans = continue_follow_up(self.entry, self.last, self.ended, rng)

    def _span(self, events: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's first and last time in the rows of some events."""
        first, last = np.full(len(self.cohort), np.inf), np.full(len(self.cohort), -np.inf)
        for rows in (self.cohort.events[e] for e in events):
            np.minimum.at(first, rows.subject, rows.start)
            np.maximum.at(last, rows.subject, rows.stop)
        return first, last

    def _event_columns(self, e: int) -> list[str]:
        """Its covariates, and those of linked markers that its table may have had to lend."""
        event = self.specs.events[e]
        linked = [own for k in range(len(self.specs.markers)) for own in linked_covariates(self.specs, k)]
        lent = [c for own in linked if set(own.columns) <= self.tables[event.name].columns.keys() for c in own.columns]
        return list(dict.fromkeys([*event.reader.covariates.columns, *lent]))

    def _extended(self, e: int, columns: list[str]) -> FollowUp:
        """An event's rows, joined where they agree, and carried on to censoring where a terminal event ended them."""
        event, rows = self.specs.events[e], self.cohort.events[e]
        frame = self.tables[event.name].frame(columns, rows.table_rows)
        opens = starts_of_runs(len(rows), [rows.subject, *frame.values()])
        opens[1:] |= rows.start[1:] > rows.stop[:-1]
        subject, table_rows, stop = rows.subject[opens], rows.table_rows[opens], rows.stop[np.roll(opens, -1)]
        is_later = self.states.sources[e] > 0
        was_stopped = np.zeros(len(self.cohort), dtype=bool)
        for other in (self.cohort.events[k] for k in self.terminal):
            was_stopped[other.subject[other.status]] = True
        reaches = (e in self.terminal) | (stop >= (self.last - 1e-9 * np.abs(self.last))[subject])
        stop = np.where(
            _lasts(subject) & was_stopped[subject] & reaches, np.maximum(stop, self.censoring[subject]), stop
        )
        if event.reader.formula.censoring == "left":
            origin = self.specs.options.origin
            stop = np.full(len(stop), origin + _LEFT_CENSORED_REACH * (stop.max() - origin))
        start = np.where(is_later & starts_of_runs(len(subject), [subject]), self.entry[subject], rows.start[opens])
        return at_risk(subject, {c: own[opens] for c, own in frame.items()}, table_rows, start, stop)

    def _looked_up(self, e: int, column: str, subject: np.ndarray) -> pd.Series:
        """A covariate of subjects who have no row for an event, from wherever it is first given."""
        name, pieces, lacking = self.specs.events[e].name, [], subject
        for table in dict.fromkeys([self.tables[name], *self.subjects]):
            if column in table.columns:
                rows = np.flatnonzero(~table.missing([column]) & np.isin(self.subjects[table], lacking))
                owners, first = np.unique(self.subjects[table][rows], return_index=True)
                pieces.append(pd.Series(table.series(column).array.take(rows[first]), owners))
                lacking = np.setdiff1d(lacking, owners)
        if len(lacking) and column in self.specs.events[e].reader.covariates.required:
            raise DataError(
                f"Event {name!r}: no table gives {column!r} for {self.cohort.row_labels(lacking).who}, who may reach its "
                "state in a simulation. Add the column to the table of the first transitions."
            )
        return pd.concat([own for own in pieces if len(own)] or pieces[:1]).reindex(subject)

    def _for_everyone(self, exposure: Exposure) -> Exposure:
        """A later transition has rows only for those who reached its state, which next time anyone may."""
        rows, e = exposure.rows, exposure.events[0]
        others = np.setdiff1d(np.flatnonzero(np.isfinite(self.last)), rows.subject)
        starts = [own for k in exposure.events if (own := self.specs.events[k].reader.start) is not None]
        arrival = {own.columns[0] for own in starts if len(own.columns) == 1}.intersection(exposure.columns)
        table = pd.DataFrame(columns_at(exposure.table, exposure.columns, rows.table_rows), range(len(rows)))
        if len(others):
            found = {c: 0.0 if c in arrival else self._looked_up(e, c, others).array for c in exposure.columns}
            table = pd.concat([table, pd.DataFrame(found, range(len(others)))], ignore_index=True)
        subject = np.append(rows.subject, others)
        order, whole = np.argsort(subject, kind="stable"), Table(table)
        start, stop = np.append(rows.start, self.entry[others]), np.append(rows.stop, self.censoring[others])
        rows = at_risk(subject[order], whole.frame(exposure.columns, order), order, start[order], stop[order])
        return replace(exposure, table=whole, rows=rows, arrival_columns=tuple(arrival))

    def _previous_events(self, e: int) -> np.ndarray | None:
        """By subject, the last event before their first row, if the fit was given it."""
        if self.specs.events[e].reader.options.previous is None:
            return None
        rows = self.cohort.events[e]
        previous = np.full(len(self.cohort), np.inf)
        np.minimum.at(previous, rows.subject, rows.frame[LAST_EVENT])
        return previous

    def exposures(self) -> list[Exposure]:
        """Events share a table if they did so before, leave the same state and have the same rows."""
        groups: list[list[int]] = []
        for e in range(len(self.specs.events)):
            if group := next((own for own in groups if self._are_alike(own[0], e)), None):
                group.append(e)
            else:
                groups.append([e])
        found = []
        for events in groups:
            event, columns = self.specs.events[events[0]], [c for e in events for c in self._event_columns(e)]
            table, columns = self.tables[event.name], list(dict.fromkeys(columns))
            rows = self._extended(events[0], columns)
            exposure = Exposure(events, table, columns, rows, examples=table, previous=self._previous_events(events[0]))
            is_later = self.states.sources[events[0]] > 0
            found.append(self._for_everyone(exposure) if is_later else exposure)
        return found

    def _are_alike(self, a: int, b: int) -> bool:
        one, other = self.specs.events[a], self.specs.events[b]
        rows, others = self.cohort.events[a], self.cohort.events[b]
        return (
            {a, b} <= set(self.terminal)
            and self.states.sources[a] == self.states.sources[b]
            and self.tables[one.name] is self.tables[other.name]
            and all(np.array_equal(getattr(rows, key), getattr(others, key)) for key in ("subject", "start", "stop"))
        )

    def arrivals(self) -> dict[int, np.ndarray]:
        found, placed = {}, np.zeros(len(self.cohort), dtype=bool)
        for state in range(self.states.n_transient):
            first = self._span(self.states.leaving(state))[0]
            found[state], placed = np.where(placed, np.inf, first), placed | np.isfinite(first)
        return found

    @cached_property
    def _drivers(self) -> list[tuple[int, np.ndarray] | None]:
        """For each marker, a recurrent event at which all its measurements after entry were taken; and those."""
        found: list[tuple[int, np.ndarray] | None] = [None] * len(self.specs.markers)
        for e in (e for e in range(len(self.specs.events)) if e not in self.terminal):
            rows, entry = self.cohort.events[e], self._span([e])[0]
            times = subject_time_keys(rows.subject, rows.stop)[rows.status]
            for k, own in enumerate(self.cohort.markers):
                later = own.t > entry[own.subject]
                if (
                    found[k] is None
                    and later.any()
                    and np.isin(subject_time_keys(own.subject, own.t)[later], times).all()
                ):
                    found[k] = e, later
        return found

    def _observed_visits(self, markers: list[int]) -> PlannedVisits:
        specs, time, table = self.specs, self.specs.options.time, self.tables[self.specs.markers[markers[0]].name]
        subject, t = self.subjects[table], table[time]
        rows = np.flatnonzero((subject >= 0) & np.isfinite(t))
        rows, seen, trials = rows[sort_order(subject[rows], t[rows])], np.zeros((len(table), len(markers)), bool), {}
        for place, k in enumerate(markers):
            own, driven = self.cohort.markers[k], self._drivers[k]
            seen[own.table_rows if driven is None else own.table_rows[~driven[1]], place] = True
            if len(specs.markers[k].reader.responses) == 2:
                trials[k] = np.full(len(table), np.nan)
                trials[k][own.table_rows] = own.n
        columns = list(dict.fromkeys(c for k in markers for c in needed_columns(specs.markers[k], time)))
        return PlannedVisits(markers, table, columns, subject[rows], t[rows], rows, seen[rows], trials, examples=table)

    def _continued(self, visits: PlannedVisits) -> PlannedVisits:
        """With the donors' visits, at which the subject's last complete row gives the covariates."""
        usable = measurable(self.specs.markers, visits, visits.table_rows, self.specs.options.time)
        ranked = np.lexsort([usable.all(axis=1), visits.subject])
        ranked, own = ranked[_lasts(visits.subject[ranked])], np.full(len(self.cohort), -1)
        own[visits.subject[ranked]] = ranked
        loan, lent = self.loans.rows(visits.subject, visits.t)
        subject, t = self.loans.subject[loan], visits.t[lent] + self.loans.shift[loan]
        latest = visits.t[np.searchsorted(visits.subject, subject, side="right") - 1]
        kept = (own[subject] >= 0) & (t > latest) & (t <= self.censoring[subject])
        subject, t, lent = subject[kept], t[kept], lent[kept]
        return visits.with_rows(subject, t, visits.table_rows[own[subject]], visits.seen[lent] & usable[own[subject]])

    def visits(self) -> list[PlannedVisits]:
        groups: dict[Any, list[int]] = {}
        for k, (marker, driven) in enumerate(zip(self.specs.markers, self._drivers, strict=True)):
            groups.setdefault((self.tables[marker.name], driven and driven[0]), []).append(k)
        found = []
        for (_, driver), markers in groups.items():
            visits = self._observed_visits(markers)
            if driver is None:
                found.append(self._continued(visits))
            else:
                taken = [own[1].sum() for k in markers if (own := self._drivers[k])]
                found.append(replace(visits, driver=driver, shares=taken / self.cohort.events[driver].status.sum()))
        return found

    def plan(self) -> Plan:
        ids = self.cohort.ids
        if self.specs.options.id is None:
            used = {label for table in self.subjects for label in table.columns}
            ids = pd.RangeIndex(
                len(ids), name=next(own for k in range(len(used) + 1) if (own := "id" + "_" * k) not in used)
            )
        plan = Plan(self.specs, ids, self.exposures(), self.visits(), arrivals=self.arrivals())
        for event, rows in zip(self.specs.events, self.cohort.events, strict=True):
            if event.reader.formula.censoring == "left":
                return replace(plan, inspections=left_inspections(rows, self.rng))
            if event.is_interval_censored:
                inspections = interval_inspections(rows, self.censoring, self.specs.options.origin, self.rng)
                return replace(plan, inspections=inspections, exact_share=(rows.left == rows.stop)[rows.status].mean())
        return plan


def _fitted_parts(specs: ModelSpec, variables: Mapping[str, Mapping[str, Any]]) -> dict[str, PartDefinition]:
    """With the variables as they were at the fit: the caller's may have changed since, and the model with them."""
    readers: list[MarkerReader | EventReader] = [*specs.readers.markers, *specs.readers.events]
    return {
        reader.name: PartDefinition(
            reader.name, reader.formula, reader.options, None, Scope.of(variables.get(reader.name, {}))
        )
        for reader in readers
    }


def simulate_fitted_study(fit: FittedModel, rng: np.random.Generator) -> SimulatedStudy:
    """The study of `JointResults.simulate`."""
    advice = "To simulate other subjects, pass this fit's params and covariance matrices to jv.simulate."
    if fit.problem is None:
        raise JointVAError(f"simulate() needs the fitted tables, and the fit was saved without them. {advice}")
    if fit.checked_data is None:
        raise JointVAError(f"simulate() needs the fitted tables in memory, not on a cluster. {advice}")
    specs = fit.specs
    checked_data = fit.checked_data
    weights = checked_data.cohort.weights
    n_followed_after_terminal = fit.design_info.data_summary.n_followed_after_terminal
    if n_followed_after_terminal and not specs.states.is_multi_state:
        warn(
            f"{count_of(n_followed_after_terminal, 'subject')} went on after one terminal event to be followed for another. In the "
            "simulation the first ends all follow-up; for anything else, fit the events with transition=.",
            DataWarning,
        )
    plan = _Study(specs, checked_data, rng).plan()
    by_id = pd.Series(weights, plan.ids) if (weights != 1).any() else None
    return draw_study(plan, fit.parameters, _fitted_parts(specs, checked_data.variables), by_id, rng)
