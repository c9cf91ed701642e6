"""Standard errors of the Kaplan-Meier, Aalen-Johansen and Ghosh-Lin estimates, by the infinitesimal jackknife.

This finds each subject's influence on whole curves, under delayed entry, and `influence.py` adds the influences up. The
errors are those of R's ``survfit(robust=TRUE)``. They allow for a subject's recurrent events being correlated. For
Kaplan-Meier's estimate without delayed entry they equal Greenwood's.

The curves are a row vector, which each event time multiplies by a step matrix. So an influence that arises at one time
is carried to a later one by the step matrices between them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.states import StateGraph
from .influence import Sampling
from .product_limit import AtRiskRows, nelson_aalen_increments, risk_starts, transition_matrices

_MOST_EXACT_TIMES = 200  # With more event times, the errors are interpolated between the ends of blocks of them.
_LARGEST_CHANGE = 0.05  # in a variance within a block, as a share of it


class _Exposure(NamedTuple):
    """How the subjects enter one event's Nelson-Aalen increments."""

    events: sparse.csc_matrix  # (subjects, times): who has the event when
    spans: sparse.csr_matrix  # (subjects, 1 + times): turns a running sum over times into its sum over those at risk
    inverse_at_risk: np.ndarray  # (times,): one over the weight at risk, or zero where there is no event


def _exposure(rows: AtRiskRows, times: np.ndarray, increments: np.ndarray, n_subjects: int) -> _Exposure:
    """Finds the event times at which each row is at risk, and adds the rows up by subject."""
    first = np.searchsorted(times, risk_starts(rows), side="right")
    after_last = np.searchsorted(times, rows.stop, side="right")
    has_event = rows.status & np.isin(rows.stop, times)
    event_position = after_last[has_event] - 1

    def by_subject(subject: np.ndarray, position: np.ndarray, n_columns: int) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(len(subject)), (subject, position)), shape=(n_subjects, n_columns))

    events = by_subject(rows.subject[has_event], event_position, len(times)).tocsc()
    spans = by_subject(rows.subject, after_last, len(times) + 1) - by_subject(rows.subject, first, len(times) + 1)
    event_weight = np.bincount(event_position, rows.weight[has_event], len(times))
    inverse_at_risk = np.divide(increments, event_weight, out=np.zeros(len(times)), where=event_weight > 0)
    return _Exposure(events, spans, inverse_at_risk)


def _step_matrices(states: StateGraph, increments: np.ndarray) -> np.ndarray:
    """Returns (times, columns, columns): the matrices that take the curves from just before each time to just after."""
    n_states = len(states.names)
    steps = np.tile(np.eye(n_states + states.n_events), (len(increments), 1, 1))
    steps[:, :n_states, :n_states] = transition_matrices(states, increments)
    steps[:, : states.n_transient, n_states:] = increments[:, None, :]
    return steps


def _slopes(states: StateGraph, event: int, before: np.ndarray) -> np.ndarray:
    """Returns (times, columns): the derivative of the curves at each time with respect to one event's increment."""
    slopes = np.zeros_like(before)
    slopes[:, len(states.names) + event] = before[:, : states.n_transient].sum(axis=1)
    if event in states.terminal:
        source = states.sources[event]
        slopes[:, source] = -before[:, source]
        slopes[:, states.targets[event]] = before[:, source]
    return slopes


def _products_to_end(steps: np.ndarray) -> np.ndarray:
    """Returns the product of all the step matrices, then of all but the first, and so on down to the identity."""
    products = [np.eye(steps.shape[1])]
    for step in steps[::-1]:
        products.append(step @ products[-1])
    return np.array(products[::-1])


def _block_ends(increments: np.ndarray, added_variance: np.ndarray) -> np.ndarray:
    """Returns zero, and the counts of event times after which the errors are computed.

    With many event times, a block ends as soon as a curve's variance may have changed by a small share. It grows by
    about ``added_variance``, (times, columns), and shrinks as the hazards' ``increments`` empty a state.
    """
    n_times = len(increments)
    if n_times <= _MOST_EXACT_TIMES:
        return np.arange(n_times + 1)
    so_far = np.cumsum(added_variance, axis=0)
    growth = np.divide(added_variance, so_far, out=np.zeros_like(so_far), where=so_far > 0)
    change = np.maximum(growth.max(axis=1), 2 * increments.sum(axis=1))

    ends = [0]
    change_in_block = 0.0
    for position, next_change in enumerate(change.tolist()):
        if position > 0 and change_in_block + next_change > _LARGEST_CHANGE:
            ends.append(position)
            change_in_block = 0.0
        change_in_block += next_change
    return np.array([*ends, n_times])


def aalen_johansen_errors(
    states: StateGraph,
    events: Sequence[AtRiskRows],
    curves: tuple[np.ndarray, np.ndarray],
    sampling: Sampling,
) -> np.ndarray:
    """Returns the standard errors of the values in ``curves``, which is the result of `aalen_johansen`.

    The rows number the subjects of ``sampling`` from zero. The errors are NaN if they are all one subject or cluster.
    """
    times = curves[0][1:-1]
    before = curves[1][:-2]
    n_subjects = len(sampling.weight)
    increments = np.column_stack([nelson_aalen_increments(rows, times) for rows in events])
    steps = _step_matrices(states, increments)
    exposures = [_exposure(rows, times, increments[:, event], n_subjects) for event, rows in enumerate(events)]
    jumps = [_slopes(states, event, before) * of.inverse_at_risk[:, None] for event, of in enumerate(exposures)]

    event_weights = [exposure.events.T @ sampling.weight for exposure in exposures]
    added_variance = np.sum(
        [jump**2 * weight[:, None] for jump, weight in zip(jumps, event_weights, strict=True)], axis=0
    )
    ends = _block_ends(increments, added_variance)
    influence = np.zeros((n_subjects, before.shape[1]))
    errors = [np.zeros(before.shape[1])]
    for low, high in pairwise(ends):
        to_end = _products_to_end(steps[low:high])
        influence = influence @ to_end[0]
        for event, exposure in enumerate(exposures):
            # A subject's influence is that of their events, less what was expected of them while at risk.
            carried = np.einsum("tc,tcd->td", jumps[event][low:high], to_end[1:])
            expected = np.cumsum(carried * increments[low:high, event, None], axis=0)
            running = np.pad(expected, ((1, 0), (0, 0)))[np.arange(-low, len(times) + 1 - low).clip(0, high - low)]
            influence += exposure.events[:, low:high] @ carried - exposure.spans @ running
        errors.append(np.array([sampling.spread(column).se for column in influence.T]))

    counts = np.append(np.arange(len(times) + 1), len(times))  # the curves repeat their last value at the end
    return np.column_stack([np.interp(counts, ends, column) for column in np.transpose(errors)])
