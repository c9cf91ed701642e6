"""What happened after the landmark, and the weights that make up for censoring."""

from typing import NamedTuple

import numpy as np

from ..data.cohort import Cohort
from ..design.info import ModelSpec


class ObservedOutcomes(NamedTuple):
    """By subject."""

    weight: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    absorbed: np.ndarray  # whether an event ended the follow-up
    event_time: np.ndarray  # (subjects, terminal events); infinite where it was not seen

    def of_subjects(self, chosen: np.ndarray) -> "ObservedOutcomes":
        return ObservedOutcomes(*(values[chosen] for values in self))


def read_outcomes(specs: ModelSpec, cohort: Cohort) -> ObservedOutcomes:
    states = specs.states
    entry, last, event_time = np.full((3, len(states.terminal), len(cohort)), np.inf)
    last[:] = -np.inf
    for place, rows in enumerate(cohort.events[e] for e in states.terminal):
        entry[place, rows.subject] = rows.entry
        np.maximum.at(last[place], rows.subject, rows.stop)
        event_time[place, rows.subject[rows.status]] = rows.stop[rows.status]
    if states.n_transient == 1:  # the outcome is known only while every cause is watched for
        start, end = entry.max(axis=0), last.min(axis=0)
        event_time[event_time > end + 1e-9 * np.abs(end)] = np.inf
    else:
        start, end = entry.min(axis=0), last.max(axis=0)
    absorbed_at = event_time[states.targets[states.terminal] >= states.n_transient].min(axis=0)
    absorbed = absorbed_at < np.inf
    return ObservedOutcomes(cohort.weights, start, np.where(absorbed, absorbed_at, end), absorbed, event_time.T)


def _uncensored_until(outcomes: ObservedOutcomes, t: np.ndarray) -> np.ndarray:
    """Kaplan-Meier's chance of not being censored before t. In a tie the event comes first."""
    times, place = np.unique(outcomes.exit, return_inverse=True)
    leaving, censored = (np.bincount(place, outcomes.weight * own) for own in (1.0, ~outcomes.absorbed))
    later = np.append(np.cumsum(leaving[::-1])[::-1][1:], 0.0)
    kept = np.divide(later, later + censored, out=np.ones(len(times)), where=censored > 0)
    return np.append(1.0, np.cumprod(kept))[np.searchsorted(times, t)]


def is_followed(outcomes: ObservedOutcomes, horizon: float) -> bool:
    """Whether the risk by the horizon can be estimated."""
    return bool(_uncensored_until(outcomes, np.array([horizon]))[0] > 0)


def cases_and_weights(outcomes: ObservedOutcomes, event: int, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Who has the event by the horizon; and weights, which are zero where censoring hides that."""
    case = outcomes.event_time[:, event] <= horizon
    known = case | outcomes.absorbed | (outcomes.exit >= horizon)
    settled_at = np.where(case, outcomes.event_time[:, event], np.minimum(outcomes.exit, horizon))
    return case, np.divide(
        outcomes.weight, _uncensored_until(outcomes, settled_at), out=np.zeros(len(case)), where=known
    )
