"""What happened after the landmark, and the inverse probability weights that make up for censoring."""

from typing import NamedTuple

import numpy as np

from ..data.cohort import Cohort
from ..design.info import ModelSpec
from .product_limit import AtRiskRows, just_before, kaplan_meier_before


class TerminalOutcomes(NamedTuple):
    """The follow-up for the terminal events, with one entry for each subject."""

    weight: np.ndarray
    entry: np.ndarray  # when the follow-up began
    exit: np.ndarray  # when it ended
    absorbed: np.ndarray  # whether it ended with an event, rather than by censoring
    event_time: np.ndarray  # (subjects, terminal events); infinite where the event was not seen

    def of_subjects(self, mask: np.ndarray) -> "TerminalOutcomes":
        return TerminalOutcomes(*(values[mask] for values in self))


def read_outcomes(specs: ModelSpec, cohort: Cohort) -> TerminalOutcomes:
    """Reduces the start-stop rows of all the terminal events to one period of follow-up for each subject."""
    states = specs.states
    shape = (len(states.terminal), len(cohort))
    entries = np.full(shape, np.inf)
    last_stops = np.full(shape, -np.inf)
    event_time = np.full(shape, np.inf)
    for position, event in enumerate(states.terminal):
        rows = cohort.events[event]
        entries[position, rows.subject] = rows.entry
        np.maximum.at(last_stops[position], rows.subject, rows.stop)
        event_time[position, rows.subject[rows.status]] = rows.stop[rows.status]

    if states.n_transient == 1:
        # With competing events, the outcome is known only while the subject is followed for every cause.
        start = entries.max(axis=0)
        end = last_stops.min(axis=0)
        event_time[event_time > end + 1e-9 * np.abs(end)] = np.inf
    else:
        start = entries.min(axis=0)
        end = last_stops.max(axis=0)

    is_absorbing = states.targets[states.terminal] >= states.n_transient
    absorbed_at = event_time[is_absorbing].min(axis=0)
    absorbed = absorbed_at < np.inf
    return TerminalOutcomes(cohort.weights, start, np.where(absorbed, absorbed_at, end), absorbed, event_time.T)


def _probability_uncensored(outcomes: TerminalOutcomes, times: np.ndarray) -> np.ndarray:
    """Returns Kaplan-Meier's probability of not being censored before each time, among those at risk at a landmark.

    In a tie the event comes first, so whoever has it is not at risk of being censored at that time.
    """
    censoring = AtRiskRows(
        subject=np.arange(len(outcomes.exit)),
        start=outcomes.entry,
        stop=np.where(outcomes.absorbed, just_before(outcomes.exit), outcomes.exit),
        status=~outcomes.absorbed,
        weight=outcomes.weight,
    )
    return kaplan_meier_before(censoring, times)


def is_followed(outcomes: TerminalOutcomes, horizon: float) -> bool:
    """Says whether the risk by the horizon can be estimated. It cannot if the last subjects are censored before it."""
    return bool(_probability_uncensored(outcomes, np.array([horizon]))[0] > 0)


def cases_and_weights(outcomes: TerminalOutcomes, event: int, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns who has the event by the horizon, and each subject's inverse probability of censoring weight.

    ``event`` is a position among the terminal events. A weight is zero where censoring hides the outcome.
    """
    is_case = outcomes.event_time[:, event] <= horizon
    is_known = is_case | outcomes.absorbed | (outcomes.exit >= horizon)
    known_at = np.where(is_case, outcomes.event_time[:, event], np.minimum(outcomes.exit, horizon))
    uncensored = _probability_uncensored(outcomes, known_at)
    return is_case, np.divide(outcomes.weight, uncensored, out=np.zeros(len(is_case)), where=is_known)
