"""Nonparametric estimates from weighted start-stop rows: Nelson-Aalen's, Kaplan-Meier's and Aalen-Johansen's.

All of them rest on `_risk_sets`. A row that ends without the event at an event's time is still at risk of that event.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.runs import first_rows
from ..data.states import StateGraph


class AtRiskRows(NamedTuple):
    """One event's start-stop rows, in order of subject. Each row is at risk over (start, stop]."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    status: np.ndarray  # whether the row ends with the event
    weight: np.ndarray  # the subject's weight

    def where(self, mask: np.ndarray) -> "AtRiskRows":
        return AtRiskRows(*(values[mask] for values in self))


def just_before(times: np.ndarray) -> np.ndarray:
    """Returns the next smaller floating-point numbers, which serve to break ties between times."""
    return np.nextafter(times, -np.inf)


def _weight_at_or_after(row_times: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Returns, for each of ``times``, the total weight of the rows whose time is that or later."""
    order = np.argsort(row_times)
    tail_sums = np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)
    return tail_sums[np.searchsorted(row_times[order], times)]


def risk_starts(rows: AtRiskRows) -> np.ndarray:
    """Returns the time after which each row is at risk."""
    # Someone who has the event on entering was at risk of it. At the earliest entry, so was everyone who entered then.
    has_event_on_entry = rows.status & (rows.start == rows.stop)
    enters_earliest = rows.start == rows.start.min(initial=np.inf)
    is_at_risk_on_entry = first_rows(rows.subject) & (has_event_on_entry | enters_earliest)
    return np.where(is_at_risk_on_entry, just_before(rows.start), rows.start)


def _risk_sets(rows: AtRiskRows, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Splits the weight at risk at each of the sorted times into that which has the event then, and the rest.

    The survivors are summed directly, not found by taking the events from those at risk. So their weight is exactly
    zero once everybody has left, whatever the rounding of the weights.
    """
    event_free_until = np.where(rows.status, just_before(rows.stop), rows.stop)
    not_yet_entered = _weight_at_or_after(risk_starts(rows), rows.weight, times)
    survivors = _weight_at_or_after(event_free_until, rows.weight, times) - not_yet_entered

    is_counted = rows.status & np.isin(rows.stop, times)
    events = np.bincount(np.searchsorted(times, rows.stop[is_counted]), rows.weight[is_counted], len(times))
    return events, survivors


def nelson_aalen_increments(rows: AtRiskRows, times: np.ndarray) -> np.ndarray:
    """Returns the steps of the cumulative hazard at sorted times. A step is zero where nobody is at risk."""
    events, survivors = _risk_sets(rows, times)
    at_risk = events + survivors
    return np.divide(events, at_risk, out=np.zeros(len(times)), where=at_risk > 1e-12 * rows.weight.sum())


class KaplanMeier:
    """Kaplan-Meier's estimate, at times that may come in any order."""

    def __init__(self, rows: AtRiskRows) -> None:
        self._rows = rows
        self._times = np.unique(rows.stop[rows.status])
        self._events, self._survivors = _risk_sets(rows, self._times)
        at_risk = self._survivors + self._events
        self._factors = np.divide(self._survivors, at_risk, out=np.ones(len(at_risk)), where=self._events > 0)

    def before(self, times: np.ndarray) -> np.ndarray:
        """Returns the probability of no event strictly before each of the times."""
        survival = np.append(1.0, np.cumprod(self._factors))
        return survival[np.searchsorted(self._times, times)]

    def influence_on_logs(self, times: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Returns the derivative of ``coefficients @ log(before(times))`` in each row's weight.

        Every row must be at risk from before the first event. The log of a factor is log(survivors / at risk), so a
        row's derivative of it is (hazard - own event) / survivors for as long as the row is at risk.
        """
        n_steps = len(self._times)
        # A factor counts for all the times that come after it.
        by_steps_before = np.bincount(np.searchsorted(self._times, times), coefficients, n_steps + 1)
        later = np.cumsum(by_steps_before[::-1])[::-1][1:]
        per_survivor = np.divide(later, self._survivors, out=np.zeros(n_steps), where=self._survivors > 0)

        steps_at_risk = np.searchsorted(self._times, self._rows.stop, side="right")
        expected = np.append(0.0, np.cumsum(per_survivor * (1 - self._factors)))
        own_event = np.append(0.0, per_survivor)[steps_at_risk] * self._rows.status
        return expected[steps_at_risk] - own_event


def product_integral(states: StateGraph, transitions: np.ndarray, mean_counts: np.ndarray) -> np.ndarray:
    """Chains steps of time into curves for someone who starts in the first state.

    ``transitions`` is (steps, states, states), and holds each step's matrix of transition probabilities.
    ``mean_counts`` is (steps, events): the mean number of events in a step for someone who is in no absorbing state.
    The result is (1 + steps, states + events): each state's probability, and then each event's mean number so far.
    """
    probabilities = np.zeros((len(transitions) + 1, len(states.names)))
    probabilities[0, 0] = 1.0
    for step, matrix in enumerate(transitions):
        probabilities[step + 1] = probabilities[step] @ matrix

    survival = probabilities[:-1, : states.n_transient].sum(axis=1, keepdims=True)
    mean_numbers = np.vstack([np.zeros(mean_counts.shape[1]), np.cumsum(survival * mean_counts, axis=0)])
    return np.hstack([probabilities, mean_numbers])


def transition_matrices(states: StateGraph, increments: np.ndarray) -> np.ndarray:
    """Turns the events' Nelson-Aalen increments, (times, events), into transition probabilities at each time."""
    n_states = len(states.names)
    transitions = np.zeros((len(increments), n_states, n_states))
    for event in states.terminal:
        transitions[:, states.sources[event], states.targets[event]] += increments[:, event]
    # The increments of causes with different risk sets could sum to more than one.
    transitions /= np.maximum(transitions.sum(axis=2, keepdims=True), 1.0)
    diagonal = np.arange(n_states)
    transitions[:, diagonal, diagonal] = 1 - transitions.sum(axis=2)
    return transitions


def aalen_johansen(
    states: StateGraph, events: Sequence[AtRiskRows], start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the times from start to end at which the curves step, and their values as `product_integral` gives them.

    With one terminal event this is Kaplan-Meier's estimate. A recurrent event's mean number is Ghosh and Lin's.
    """
    starts_at_first_entry = start <= min(rows.start.min(initial=np.inf) for rows in events)
    times = np.unique(np.concatenate([rows.stop[rows.status] for rows in events]))
    times = times[((times > start) | starts_at_first_entry) & (times <= end)]
    increments = np.column_stack([nelson_aalen_increments(rows, times) for rows in events])
    values = product_integral(states, transition_matrices(states, increments), increments)
    return np.concatenate([[start], times, [end]]), np.vstack([values, values[-1]])
