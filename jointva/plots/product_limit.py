"""Nonparametric estimates from weighted start-stop rows: Nelson-Aalen's, and Aalen-Johansen's or Kaplan-Meier's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.states import StateGraph


class Spells(NamedTuple):
    """One event's rows. Each is at risk over (start, stop]."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    status: np.ndarray
    weight: np.ndarray

    def where(self, chosen: np.ndarray) -> "Spells":
        return Spells(*(values[chosen] for values in self))


def _weight_from(ends: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of the rows whose end is at or after each time."""
    order = np.argsort(ends)
    return np.append(np.cumsum(weight[order][::-1])[::-1], 0.0)[np.searchsorted(ends[order], times)]


def hazard_steps(rows: Spells, times: np.ndarray) -> np.ndarray:
    """Nelson-Aalen's increments at some of the event times."""
    # Someone who has the event on entering was at risk of it, as at the origin was everyone who entered there.
    entering = np.diff(rows.subject, prepend=-1) != 0
    at_once = entering & ((rows.status & (rows.start == rows.stop)) | (rows.start == rows.start.min(initial=np.inf)))
    start = np.where(at_once, np.nextafter(rows.start, -np.inf), rows.start)
    at_risk = _weight_from(rows.stop, rows.weight, times) - _weight_from(start, rows.weight, times)
    seen = rows.status & np.isin(rows.stop, times)
    events = np.bincount(np.searchsorted(times, rows.stop[seen]), rows.weight[seen], len(times))
    return np.divide(events, at_risk, out=np.zeros(len(times)), where=at_risk > 1e-12 * rows.weight.sum())


def chain(states: StateGraph, moves: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(1 + steps, states + events): from the first state, each state's probability and then each mean number.

    ``moves`` is (steps, states, states), and ``counts`` (steps, events) for someone who is in no absorbing state.
    """
    inside = np.zeros((len(moves) + 1, len(states.names)))
    inside[0, 0] = 1.0
    for step, matrix in enumerate(moves):
        inside[step + 1] = inside[step] @ matrix
    alive = inside[:-1, : states.n_transient].sum(axis=1, keepdims=True)
    return np.hstack([inside, np.vstack([np.zeros(counts.shape[1]), np.cumsum(alive * counts, axis=0)])])


def product_limit(
    states: StateGraph, events: Sequence[Spells], start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times from start to end at which the curves step, and their values in the layout of `chain`."""
    from_outset = start <= min(rows.start.min(initial=np.inf) for rows in events)
    times = np.unique(np.concatenate([rows.stop[rows.status] for rows in events]))
    times = times[((times > start) | from_outset) & (times <= end)]
    steps = np.column_stack([hazard_steps(rows, times) for rows in events])
    moves, diagonal = np.zeros((len(times), *2 * [len(states.names)])), np.arange(len(states.names))
    for e in states.terminal:
        moves[:, states.sources[e], states.targets[e]] += steps[:, e]
    moves /= np.maximum(moves.sum(axis=2, keepdims=True), 1.0)  # causes with different risk sets could exceed one
    moves[:, diagonal, diagonal] = 1 - moves.sum(axis=2)
    values = chain(states, moves, steps)
    return np.concatenate([[start], times, [end]]), np.vstack([values, values[-1]])
