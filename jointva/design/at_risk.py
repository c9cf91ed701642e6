"""The periods in which somebody was at risk. They are few, and those of several shards can be joined."""

import numpy as np

Periods = tuple[tuple[float, float], ...]  # periods of time, each a start and a stop; in order, and apart

_NARROWEST_GAP = 0.01  # as a share of the whole range, which leaves at most 100 periods


def periods_at_risk(start: np.ndarray, stop: np.ndarray) -> Periods:
    """Returns the union of some intervals, with its narrow gaps closed.

    A gap that is narrow in one shard is narrow in the whole cohort, so the result does not depend on the shards.
    """
    if not len(start):
        return ()
    start = np.sort(start)
    stop = np.sort(stop)
    # Nobody is at risk from the k-th stop to the next start, since as many intervals have then ended as have begun.
    is_gap = start[1:] - stop[:-1] > _NARROWEST_GAP * (stop[-1] - start[0])
    period_starts = start[np.append(True, is_gap)]
    period_stops = stop[np.append(is_gap, True)]
    return tuple(zip(period_starts.tolist(), period_stops.tolist(), strict=True))


def join_periods(first: Periods, second: Periods) -> Periods:
    """Returns the periods at risk of two shards together."""
    periods = np.reshape([*first, *second], (-1, 2))
    return periods_at_risk(periods[:, 0], periods[:, 1])
