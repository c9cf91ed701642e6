"""Draws the random effects of the subjects who enter the study, and then their events."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT, FollowUp
from ..data.runs import first_rows
from ..design.episodes import AT_RISK, BEFORE_ENTRY
from ..design.hazards import Hazard
from ..errors import DataError
from ..fitted.linear_predictor import hazard_predictor
from ..parameters.model_parameters import ModelParameters
from .cumulative import MAX_EVENTS_PER_SUBJECT, CumulativeHazard, Precision, too_many_events
from .follow_up import rows_after, rows_until, split_at_events
from .inspections import interval_censor, left_censor
from .inversion import Equation, solve
from .parameters import draw_normal
from .state_clocks import with_state_clock
from .study_design import NO_EVENT, EventHistory, PotentialFollowUp, StudyDesign, SubjectTimes
from .units import join_rounds, rounds_of_units
from .unseen_illness import censor_beside_other_events

_MAX_TRIES = 200_000  # for one subject to survive to entry
_TRIES_PER_ROUND = 200_000  # over all subjects, once few enough are left for each to have several


class EventSampler:
    """Draws the random effects and the events of a study. ``effects`` is (subjects, random effects) throughout."""

    def __init__(
        self, design: StudyDesign, parameters: ModelParameters, rng: np.random.Generator, precision: Precision
    ) -> None:
        self._design = design
        self._parameters = parameters
        self._rng = rng
        self._precision = precision
        self._specs = design.specs
        self._origin = design.specs.options.origin
        self._n_subjects = len(design.ids)

    def draw_random_effects(self) -> np.ndarray:
        """Draws the random effects given survival to entry, by rejection sampling.

        A subject is drawn again, with the same covariates and entry, until no terminal event precedes entry, and
        no unit's event precedes that unit's entry.
        """
        psi = self._parameters.psi
        effects = draw_normal(self._rng, psi, self._n_subjects)

        truncated_rows = self._left_truncated_rows()
        is_pending = np.zeros(self._n_subjects, dtype=bool)
        for _, rows in truncated_rows:
            is_pending[rows.subject] = True

        n_tries = 0
        while is_pending.any():
            self._refuse_hopeless_entry(is_pending, n_tries)
            # Each round at most triples the tries so far, so that few are wasted.
            n_copies = int(np.clip(_TRIES_PER_ROUND // is_pending.sum(), 1, max(2 * n_tries, 1)))
            subject = np.repeat(np.flatnonzero(is_pending), n_copies)
            proposals = draw_normal(self._rng, psi, len(subject))

            survives = np.ones(len(subject), dtype=bool)
            for e, rows in truncated_rows:
                times = self._draw_first_times(e, rows[is_pending[rows.subject]], BEFORE_ENTRY, subject, proposals)
                survives &= times == np.inf

            entrants, first_survival = np.unique(subject[survives], return_index=True)
            effects[entrants] = proposals[survives][first_survival]
            is_pending[entrants] = False
            n_tries += n_copies
        return effects

    def draw_history(self, effects: np.ndarray) -> EventHistory:
        """Draws the terminal events, the units' and the recurrent ones, and censors them as the design would."""
        design = self._design
        history = self._draw_terminal_events(effects)
        self._draw_events_of_units(history, effects)

        # Until an inspection finds the terminal event, all else goes on: stopping sooner would give its time away.
        horizon = history.end if design.inspections is None else np.full(self._n_subjects, np.inf)
        recurrent = {follow_up.events[0]: follow_up for follow_up in design.follow_ups if follow_up not in history.rows}
        recurrences = {e: self._draw_recurrences(follow_up, horizon, effects) for e, follow_up in recurrent.items()}

        if isinstance(design.inspections, SubjectTimes):
            self._censor_at_inspections(history, design.inspections, effects)
        elif design.inspections is not None:
            self._censor_at_inspections(history, recurrences[design.inspections], effects)

        for e, follow_up in recurrent.items():
            subject, t = recurrences[e]
            is_seen = t <= history.end[subject]
            history.recurrences[e] = SubjectTimes(subject[is_seen], t[is_seen])
            rows = split_at_events(rows_until(follow_up.rows, history.end), history.recurrences[e])
            history.rows[follow_up] = rows
            history.cause[follow_up] = np.where(rows.status, 0, NO_EVENT)
        return history

    def _in_event(self, e: int) -> AbstractContextManager:
        """Returns a context that names the event in any error."""
        return checks.in_part("event", self._specs.events[e].name)

    def _cumulative_hazard(
        self, e: int, rows: FollowUp, phase: int, subject: np.ndarray, effects: np.ndarray
    ) -> CumulativeHazard:
        if not self._specs.events[e].reader.options.gap_time:  # it may share its rows with a transition that is
            rows = replace(rows, frame={label: values for label, values in rows.frame.items() if label != LAST_EVENT})
        hazard = Hazard(self._specs.hazards[e], self._design.cohort, rows, self._origin)
        return CumulativeHazard(hazard, phase, hazard_predictor(self._parameters, e), subject, effects, self._precision)

    def _draw_first_times(
        self, e: int, rows: FollowUp, phase: int, subject: np.ndarray, effects: np.ndarray
    ) -> np.ndarray:
        """Draws an event's first time, or infinity, for each entry of ``subject`` and its row of ``effects``."""
        if not len(rows):
            return np.full(len(subject), np.inf)
        with self._in_event(e):
            cumulative_hazard = self._cumulative_hazard(e, rows, phase, subject, effects)
            return cumulative_hazard.invert(self._rng.exponential(size=len(subject)))

    def _left_truncated_rows(self) -> list[tuple[int, FollowUp]]:
        """Returns each event whose absence tells of the random effects, with the rows of the late entrants.

        An event with units comes once for each round of them.
        """
        follow_ups = self._design.follow_ups
        at_risk = [(follow_up, follow_up.rows) for follow_up in follow_ups if follow_up.unit is None]
        at_risk += [pair for of_round in rounds_of_units(follow_ups) for pair in of_round.items()]
        truncated_rows = []
        for follow_up, rows in at_risk:
            for e in follow_up.events:
                conditions_on_entry = self._specs.events[e].reader.conditions_on_entry
                if conditions_on_entry and hazard_predictor(self._parameters, e).loadings.any():
                    truncated_rows.append(
                        (e, with_state_clock(self._design, follow_up, rows[rows.entry > self._origin]))
                    )
        return truncated_rows

    def _refuse_hopeless_entry(self, is_pending: np.ndarray, n_tries: int) -> None:
        """Raises once the tries are used up, or much sooner if hardly anyone in a sizeable study has entered."""
        nearly_everyone = 0.99 * self._n_subjects
        hardly_anyone_enters = n_tries >= 100 and nearly_everyone >= 100 and is_pending.sum() > nearly_everyone
        if n_tries >= _MAX_TRIES or hardly_anyone_enters:
            pending = self._design.cohort.row_labels(np.flatnonzero(is_pending))
            raise DataError(
                f"{pending.who} had a terminal event before entry in each "
                f"of {n_tries:,} tries. Check the parameters and origin=, or use Event(..., delayed_entry=False)."
            )

    def _draw_terminal_events(self, effects: np.ndarray) -> EventHistory:
        """Takes the subjects through the states in order. Each leaves a state by the earliest of its events."""
        states = self._specs.states
        never = np.full(self._n_subjects, np.inf)
        history = EventHistory(rows={}, cause={}, end=never.copy(), recurrences={})
        arrivals = [self._design.state_entries.get(state, never).copy() for state in range(states.n_transient)]

        for state, arrival in enumerate(arrivals):
            rows_at_risk = {
                follow_up: follow_up.rows if state == 0 else self._rows_from_arrival(follow_up, arrival)
                for follow_up in self._design.follow_ups
                if states.sources[follow_up.events[0]] == state
            }
            rows_at_risk = {
                follow_up: with_state_clock(self._design, follow_up, rows, arrival)
                for follow_up, rows in rows_at_risk.items()
            }
            exit_time, exit_event = self._draw_competing_events(rows_at_risk, effects)

            for follow_up, potential_rows in rows_at_risk.items():
                rows = rows_until(potential_rows, exit_time)
                ends_at_exit = rows.stop == exit_time[rows.subject]
                cause = np.full(len(rows), NO_EVENT)
                for position, e in enumerate(follow_up.events):
                    has_event = exit_event == e
                    cause[ends_at_exit & has_event[rows.subject]] = position
                    target = states.targets[e]
                    arrival_in_target = history.end if states.is_absorbing(target) else arrivals[target]
                    arrival_in_target[has_event] = exit_time[has_event]
                history.cause[follow_up] = cause
                history.rows[follow_up] = replace(rows, status=cause != NO_EVENT)
        return history

    def _draw_events_of_units(self, history: EventHistory, effects: np.ndarray) -> None:
        """Adds each unit's earliest event to the history. A unit is at risk until its subject's end at the latest."""
        drawn: dict[PotentialFollowUp, list[tuple[FollowUp, np.ndarray]]] = {}
        for of_round in rounds_of_units(self._design.follow_ups):
            rows_at_risk = {
                follow_up: rows_until(rows[rows.entry < history.end[rows.subject]], history.end)
                for follow_up, rows in of_round.items()
            }
            exit_time, exit_event = self._draw_competing_events(rows_at_risk, effects)
            for follow_up, potential_rows in rows_at_risk.items():
                rows = rows_until(potential_rows, exit_time)
                cause = np.full(len(rows), NO_EVENT)
                for position, e in enumerate(follow_up.events):
                    cause[(rows.stop == exit_time[rows.subject]) & (exit_event[rows.subject] == e)] = position
                drawn.setdefault(follow_up, []).append((replace(rows, status=cause != NO_EVENT), cause))
        for follow_up, rounds in drawn.items():
            history.rows[follow_up], history.cause[follow_up] = join_rounds(rounds)

    def _rows_from_arrival(self, follow_up: PotentialFollowUp, arrival: np.ndarray) -> FollowUp:
        """Returns the rows of those who reach a later state, with the covariates that hold the time of arrival."""
        rows = rows_after(follow_up.rows, arrival)
        reader = self._specs.events[follow_up.events[0]].reader
        if not follow_up.arrival_columns or reader.start is None:
            return rows
        covariates = {label: values for label, values in rows.frame.items() if label not in follow_up.arrival_columns}
        with self._in_event(follow_up.events[0]):
            arrival_columns = solve([Equation(reader.start, rows.entry)], covariates)
        return replace(rows, frame=covariates | arrival_columns)

    def _draw_competing_events(
        self, rows_at_risk: dict[PotentialFollowUp, FollowUp], effects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns, by subject, the earliest of the events' latent times and its event; or infinity and NO_EVENT."""
        everyone = np.arange(self._n_subjects)
        exit_time = np.full(self._n_subjects, np.inf)
        exit_event = np.full(self._n_subjects, NO_EVENT)
        for follow_up, rows in rows_at_risk.items():
            for e in follow_up.events:
                # No hazard need be integrated past the earliest event so far.
                times = self._draw_first_times(e, rows_until(rows, exit_time), AT_RISK, everyone, effects)
                exit_event[times < exit_time] = e
                exit_time = np.minimum(times, exit_time)
        return exit_time, exit_event

    def _draw_recurrences(self, follow_up: PotentialFollowUp, horizon: np.ndarray, effects: np.ndarray) -> SubjectTimes:
        """Draws the times of a recurrent event, up to each subject's horizon."""
        e = follow_up.events[0]
        if self._specs.events[e].reader.options.gap_time:
            return self._draw_renewal_process(follow_up, horizon, effects)
        rows = rows_until(follow_up.rows, horizon)
        everyone = np.arange(self._n_subjects)
        with self._in_event(e):
            batches = self._cumulative_hazard(e, rows, AT_RISK, everyone, effects).draw_poisson_process(self._rng)
        return SubjectTimes.merged(batches)

    def _draw_renewal_process(
        self, follow_up: PotentialFollowUp, horizon: np.ndarray, effects: np.ndarray
    ) -> SubjectTimes:
        """Draws a recurrent event in gap time. Its clock restarts at each event, so a round draws one a subject."""
        e = follow_up.events[0]
        rows = rows_until(follow_up.rows, horizon)
        last_event = rows.entry if follow_up.previous_event is None else follow_up.previous_event[rows.subject]
        rounds: list[tuple[np.ndarray, np.ndarray]] = []
        while len(rows):
            subject = rows.subject[first_rows(rows.subject)]
            if len(rounds) == MAX_EVENTS_PER_SUBJECT:
                with self._in_event(e):
                    raise too_many_events(self._design.cohort.row_labels(subject))

            rows_with_clock = replace(rows, frame=rows.frame | {LAST_EVENT: last_event})
            times = np.full(self._n_subjects, np.inf)
            times[subject] = self._draw_first_times(e, rows_with_clock, AT_RISK, subject, effects[subject])
            with_event = np.flatnonzero(times < np.inf)
            rounds.append((with_event, times[with_event]))

            rows = rows_after(rows, times)
            last_event = times[rows.subject]
        return SubjectTimes.merged(rounds)

    def _censor_at_inspections(self, history: EventHistory, inspections: SubjectTimes, effects: np.ndarray) -> None:
        """Replaces the terminal event's exact times in ``history`` by what the inspections tell of them."""
        if len(history.rows) > 1:
            draw_first_event = partial(self._draw_competing_events, effects=effects)
            censor_beside_other_events(self._design, history, inspections, draw_first_event, self._rng)
            return
        (follow_up,) = history.rows
        rows = history.rows[follow_up]
        e = follow_up.events[0]
        with self._in_event(e):
            if self._specs.events[e].reader.formula.censoring == "left":
                rows = left_censor(rows, inspections, self._origin, self._design.cohort)
            else:
                rows = interval_censor(rows, inspections, self._design.exact_fraction, self._rng)
        history.rows[follow_up] = rows
        history.end[rows.subject] = np.where(rows.status, rows.stop, np.inf)
