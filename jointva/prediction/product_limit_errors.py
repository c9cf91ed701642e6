"""Standard errors of the Kaplan-Meier, Aalen-Johansen and Ghosh-Lin estimates, by the infinitesimal jackknife.

A subject's influence is the derivative of an estimate with respect to their weight. The variance is the sum of the
squared influences, as in R's ``survfit(robust=TRUE)``. It allows for a subject's recurrent events being correlated. For
Kaplan-Meier's estimate without delayed entry it equals Greenwood's.

The curves are a row vector, which each event time multiplies by a step matrix. So an influence that arises at one time
is carried to a later one by the step matrices between them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.states import StateGraph
from .product_limit import AtRiskRows, nelson_aalen_increments, risk_starts, transition_matrices

_MOST_EXACT_TIMES = 200  # With more event times, the errors are interpolated between about this many.


class _Exposure(NamedTuple):
    """How the independent units, which are subjects or clusters, enter one event's Nelson-Aalen increments."""

    events: sparse.csr_matrix  # (units, times): who has the event when
    spans: sparse.csr_matrix  # (units, 1 + times): turns a running sum over times into its sum over those at risk
    inverse_at_risk: np.ndarray  # (times,): one over the weight at risk, or zero where there is no event


def _exposure(rows: AtRiskRows, times: np.ndarray, increments: np.ndarray, units: sparse.csr_matrix) -> _Exposure:
    """Finds the event times at which each row is at risk, and adds the rows up by unit."""
    first = np.searchsorted(times, risk_starts(rows), side="right")
    after_last = np.searchsorted(times, rows.stop, side="right")
    has_event = rows.status & np.isin(rows.stop, times)
    event_position = after_last[has_event] - 1

    def by_unit(subject: np.ndarray, position: np.ndarray, n_columns: int) -> sparse.csr_matrix:
        counts = sparse.csr_matrix((np.ones(len(subject)), (subject, position)), shape=(units.shape[1], n_columns))
        return units @ counts

    events = by_unit(rows.subject[has_event], event_position, len(times))
    spans = by_unit(rows.subject, after_last, len(times) + 1) - by_unit(rows.subject, first, len(times) + 1)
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


def _block_ends(times: np.ndarray) -> np.ndarray:
    """Returns zero, and the counts of event times after which the errors are computed.

    If not all, half are evenly spaced among the events and half in time, which serves the sparse ends of a curve.
    """
    if len(times) <= _MOST_EXACT_TIMES:
        return np.arange(len(times) + 1)
    by_count = np.linspace(0, len(times), _MOST_EXACT_TIMES // 2).astype(int)
    by_time = np.searchsorted(times, np.linspace(times[0], times[-1], _MOST_EXACT_TIMES // 2), side="right")
    return np.union1d(by_count, by_time)


def aalen_johansen_errors(
    states: StateGraph,
    events: Sequence[AtRiskRows],
    curves: tuple[np.ndarray, np.ndarray],
    scale: np.ndarray,
    clusters: np.ndarray | None = None,
) -> np.ndarray:
    """Returns the standard errors of the values in ``curves``, which is the result of `aalen_johansen`.

    ``scale`` multiplies each subject's influence. It is their sampling weight, or the root of their frequency weight.
    ``clusters`` numbers each subject's cluster from zero.
    """
    times = curves[0][1:-1]
    before = curves[1][:-2]
    subjects = np.arange(len(scale))
    units = sparse.csr_matrix((scale, (subjects if clusters is None else clusters, subjects)))
    increments = np.column_stack([nelson_aalen_increments(rows, times) for rows in events])
    steps = _step_matrices(states, increments)
    exposures = [_exposure(rows, times, increments[:, event], units) for event, rows in enumerate(events)]
    jumps = [_slopes(states, event, before) * of.inverse_at_risk[:, None] for event, of in enumerate(exposures)]

    ends = _block_ends(times)
    influence = np.zeros((units.shape[0], before.shape[1]))
    errors = [np.zeros(before.shape[1])]
    for low, high in pairwise(ends):
        to_end = _products_to_end(steps[low:high])
        influence = influence @ to_end[0]
        for event, exposure in enumerate(exposures):
            # A unit's influence is that of its events, less what was expected of it while at risk.
            carried = np.einsum("tc,tcd->td", jumps[event][low:high], to_end[1:])
            expected = np.cumsum(carried * increments[low:high, event, None], axis=0)
            running = np.pad(expected, ((1, 0), (0, 0)))[np.arange(-low, len(times) + 1 - low).clip(0, high - low)]
            influence += exposure.events[:, low:high] @ carried - exposure.spans @ running
        errors.append(np.sqrt(np.einsum("uc,uc->c", influence, influence)))

    counts = np.append(np.arange(len(times) + 1), len(times))  # the curves repeat their last value at the end
    return np.column_stack([np.interp(counts, ends, column) for column in np.transpose(errors)])
