"""Draws the random effects of those who enter, and then their events."""

from dataclasses import dataclass, replace

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT, FollowUp
from ..data.runs import starts_of_runs, subject_time_keys
from ..design.episodes import AT_RISK, BEFORE_ENTRY
from ..design.hazards import Hazard
from ..errors import DataError
from ..fitted.linear_predictor import hazard_predictor
from ..parameters.model_parameters import ModelParameters
from .cumulative import MOST_EVENTS_A_SUBJECT, Intensity, too_many_events
from .inversion import Equation, solve
from .parameters import draw_normal
from .plan import Exposure, Plan, Times

_MOST_TRIES = 200_000  # for a subject to survive to entry
_BATCH = 200_000  # tries at once, when few subjects are left


@dataclass(frozen=True)
class Course:
    """What happened to the subjects, as far as it was seen."""

    rows: dict[Exposure, FollowUp]  # a status of true is any of the exposure's events
    cause: dict[Exposure, np.ndarray]  # for each row, the event's place in the exposure
    end: np.ndarray  # when a terminal event stopped each subject's visits; infinity if none did
    recurrences: dict[int, Times]


def _firsts(rows: FollowUp) -> np.ndarray:
    return starts_of_runs(len(rows), [rows.subject])


def _after(rows: FollowUp, start: np.ndarray) -> FollowUp:
    rows = rows[rows.stop > start[rows.subject]]
    later = start[rows.subject]
    return replace(rows, start=np.maximum(rows.start, later), entry=np.maximum(rows.entry, later))


def _until(rows: FollowUp, end: np.ndarray) -> FollowUp:
    """A subject's first row stays in any case, as it says when they entered."""
    rows = rows[(rows.start < end[rows.subject]) | _firsts(rows)]
    stop = np.clip(end[rows.subject], rows.start, rows.stop)
    return replace(rows, left=stop, stop=stop)


def _split_at(rows: FollowUp, events: Times) -> FollowUp:
    """A row for each event, and one for what is left of each row after its last."""
    row = np.searchsorted(subject_time_keys(rows.subject, rows.stop), subject_time_keys(*events))
    is_left = np.ones(len(rows), dtype=bool)
    is_left[row[events.t == rows.stop[row]]] = False
    owner, stop = np.append(row, np.flatnonzero(is_left)), np.append(events.t, rows.stop[is_left])
    order = np.argsort(owner, kind="stable")
    owner, stop = owner[order], stop[order]
    start = np.where(starts_of_runs(len(owner), [owner]), rows.start[owner], np.roll(stop, 1))
    return replace(rows[owner], start=start, left=stop, stop=stop, status=order < len(row))


class EventSampler:
    def __init__(self, plan: Plan, parameters: ModelParameters, rng: np.random.Generator) -> None:
        self.plan, self.parameters, self.rng, self.specs, self.n = plan, parameters, rng, plan.specs, len(plan.ids)
        self.effects = self._effects_of_entrants()

    def _intensity(self, e: int, rows: FollowUp, phase: int, subject: np.ndarray, effects: np.ndarray) -> Intensity:
        hazard = Hazard(self.specs.hazards[e], self.plan.cohort, rows, self.specs.options.origin)
        return Intensity(hazard, phase, hazard_predictor(self.parameters, e), subject, effects)

    def _first_times(self, e: int, rows: FollowUp, phase: int, subject: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.full(len(subject), np.inf)
        with checks.in_part("event", self.specs.events[e].name):
            return self._intensity(e, rows, phase, subject, effects).first_times(
                self.rng.exponential(size=len(subject))
            )

    def _effects_of_entrants(self) -> np.ndarray:
        """A subject is drawn again, with the same covariates and entry, until no terminal event precedes entry."""
        effects = draw_normal(self.rng, self.parameters.psi, self.n)
        late = [
            (e, exposure.rows[exposure.rows.entry > self.specs.options.origin])
            for exposure in self.plan.exposures
            for e in exposure.events
            if self.specs.events[e].reader.conditions_on_entry and hazard_predictor(self.parameters, e).loadings.any()
        ]
        waiting, tries = np.zeros(self.n, dtype=bool), 0
        for _, rows in late:
            waiting[rows.subject] = True
        while waiting.any():
            if tries >= _MOST_TRIES or (tries >= 100 and waiting.sum() > 0.99 * self.n >= 100):
                raise DataError(
                    f"{self.plan.cohort.row_labels(np.flatnonzero(waiting)).who} had a terminal event before entry in each "
                    f"of {tries:,} tries. Check the parameters and origin=, or use Event(..., delayed_entry=False)."
                )
            copies = int(np.clip(_BATCH // waiting.sum(), 1, max(2 * tries, 1)))
            subject = np.repeat(np.flatnonzero(waiting), copies)
            tried, survives = (
                draw_normal(self.rng, self.parameters.psi, len(subject)),
                np.ones(len(subject), dtype=bool),
            )
            for e, rows in late:
                survives &= self._first_times(e, rows[waiting[rows.subject]], BEFORE_ENTRY, subject, tried) == np.inf
            entrants, first = np.unique(subject[survives], return_index=True)
            effects[entrants], waiting[entrants], tries = tried[survives][first], False, tries + copies
        return effects

    def _on_arrival(self, exposure: Exposure, arrival: np.ndarray) -> FollowUp:
        rows, reader = _after(exposure.rows, arrival), self.specs.events[exposure.events[0]].reader
        if not exposure.arrival_columns or reader.start is None:
            return rows
        known = {label: values for label, values in rows.frame.items() if label not in exposure.arrival_columns}
        with checks.in_part("event", reader.name):
            return replace(rows, frame=known | solve([Equation(reader.start, rows.entry)], known))

    def _terminal(self) -> Course:
        """State by state, the earliest of the events that leave it."""
        course = Course({}, {}, np.full(self.n, np.inf), {})
        graph = self.specs.states
        states = range(graph.n_transient)
        arrivals = {state: self.plan.arrivals.get(state, course.end).copy() for state in states}
        for state in states:
            exposed = {
                exposure: exposure.rows if state == states[0] else self._on_arrival(exposure, arrivals[state])
                for exposure in self.plan.exposures
                if graph.sources[exposure.events[0]] == state
            }
            leaves, cause = np.full(self.n, np.inf), np.full(self.n, -1)
            for exposure, rows in exposed.items():
                for e in exposure.events:
                    times = self._first_times(e, _until(rows, leaves), AT_RISK, np.arange(self.n), self.effects)
                    cause[times < leaves], leaves = e, np.minimum(times, leaves)
            for exposure, rows in exposed.items():
                rows, place = _until(rows, leaves), np.full(len(self.specs.events) + 1, -1)
                place[exposure.events] = np.arange(len(exposure.events))
                course.cause[exposure] = np.where(rows.stop == leaves[rows.subject], place[cause[rows.subject]], -1)
                course.rows[exposure] = replace(rows, status=course.cause[exposure] >= 0)
                for e in exposure.events:
                    reached = arrivals.get(graph.targets[e], course.end)
                    reached[cause == e] = leaves[cause == e]
        return course

    def _recurrences(self, exposure: Exposure, horizon: np.ndarray) -> Times:
        """The times of a recurrent event, up to each subject's horizon."""
        e = exposure.events[0]
        rows = _until(exposure.rows, horizon)
        subject = np.arange(self.n)
        if not self.specs.events[e].reader.options.gap_time:
            with checks.in_part("event", self.specs.events[e].name):
                return Times.joined(self._intensity(e, rows, AT_RISK, subject, self.effects).all_times(self.rng))
        found: list[tuple[np.ndarray, np.ndarray]] = []
        last_event = rows.entry if exposure.previous is None else exposure.previous[rows.subject]
        while len(rows):
            subject = rows.subject[_firsts(rows)]
            if len(found) == MOST_EVENTS_A_SUBJECT:
                with checks.in_part("event", self.specs.events[e].name):
                    raise too_many_events(self.plan.cohort.row_labels(subject))
            clocked = replace(rows, frame=rows.frame | {LAST_EVENT: last_event})
            times = np.full(self.n, np.inf)
            times[subject] = self._first_times(e, clocked, AT_RISK, subject, self.effects[subject])
            found.append((np.flatnonzero(times < np.inf), times[times < np.inf]))
            rows = _after(rows, times)
            last_event = times[rows.subject]
        return Times.joined(found)

    def _inspect(self, rows: FollowUp, inspections: Times, censoring: str) -> FollowUp:
        """One row a subject, with the event known only as well as the inspections tell."""
        origin, subject = self.specs.options.origin, np.append(inspections.subject, -1)
        t = np.append(inspections.t, np.nan)
        if censoring == "left":
            if not rows.status.all():
                raise DataError(
                    f"{self.plan.cohort.row_labels(rows.subject[~rows.status]).who} had no event by the end of follow-up, "
                    "which type='left' cannot record. Follow them for longer, or use type='interval2'."
                )
            first = np.searchsorted(
                subject_time_keys(*inspections), subject_time_keys(rows.subject, rows.start), side="right"
            )
            early = (subject[first] == rows.subject) & (rows.stop <= t[first])
            return replace(rows, left=np.where(early, origin, rows.stop), stop=np.where(early, t[first], rows.stop))
        reach = np.where(rows.status, rows.stop, np.inf)
        following = np.searchsorted(subject_time_keys(*inspections), subject_time_keys(rows.subject, reach))
        left = np.where(subject[following - 1] == rows.subject, t[following - 1], origin)
        found = subject[following] == rows.subject
        exact = rows.status & (self.rng.random(len(rows)) < self.plan.exact_share)
        stop = np.where(exact, rows.stop, np.where(found, t[following], left))
        return replace(rows, left=np.where(exact, stop, left), stop=stop, status=found | exact)

    def course(self) -> Course:
        course, plan, events = self._terminal(), self.plan, self.specs.events
        recurrent = [own for own in plan.exposures if own not in course.rows]
        # Until an inspection finds the event, all else goes on: stopping sooner would give its time away.
        horizon = course.end if plan.inspections is None else np.full(self.n, np.inf)
        drawn = {own.events[0]: self._recurrences(own, horizon) for own in recurrent}
        if plan.inspections is not None:
            inspections = plan.inspections if isinstance(plan.inspections, Times) else drawn[plan.inspections]
            ((exposure, rows),) = course.rows.items()
            with checks.in_part("event", events[exposure.events[0]].name):
                rows = self._inspect(rows, inspections, events[exposure.events[0]].reader.formula.censoring)
            course.rows[exposure], course.end[rows.subject] = rows, np.where(rows.status, rows.stop, np.inf)
        for exposure in recurrent:
            subject, t = drawn[exposure.events[0]]
            seen = t <= course.end[subject]
            course.recurrences[exposure.events[0]] = times = Times(subject[seen], t[seen])
            course.rows[exposure] = rows = _split_at(_until(exposure.rows, course.end), times)
            course.cause[exposure] = rows.status - 1
        return course
