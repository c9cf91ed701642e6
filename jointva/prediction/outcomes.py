"""What happened after the landmark, and the inverse probability weights that make up for censoring."""

from typing import NamedTuple

import numpy as np

from ..data.cohort import Cohort
from ..design.info import ModelSpec
from .product_limit import AtRiskRows, KaplanMeier, just_before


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
        rounding = 1e-9 * np.abs(end, out=np.zeros(len(end)), where=np.isfinite(end))  # a subject may have no rows
        event_time[event_time > end + rounding] = np.inf
    else:
        start = entries.min(axis=0)
        end = last_stops.max(axis=0)

    is_absorbing = states.targets[states.terminal] >= states.n_transient
    absorbed_at = event_time[is_absorbing].min(axis=0)
    absorbed = absorbed_at < np.inf
    return TerminalOutcomes(cohort.weights, start, np.where(absorbed, absorbed_at, end), absorbed, event_time.T)


class KnownOutcomes(NamedTuple):
    """Who has an event by a horizon, and for how many subjects each one with a known outcome stands."""

    is_case: np.ndarray
    known_at: np.ndarray  # the time at which the outcome was settled
    inverse_probability: np.ndarray  # of not being censored before then; zero where censoring hides the outcome
    subject_weight: np.ndarray
    censoring: KaplanMeier

    @property
    def weight(self) -> np.ndarray:
        """Each subject's own weight times their inverse probability of censoring weight."""
        return self.subject_weight * self.inverse_probability

    def influence(self, derivative: np.ndarray) -> np.ndarray:
        """Turns a statistic's derivatives in `weight` into those in the subjects' own weights.

        A subject counts twice: through their outcome, and through the estimate of censoring, which weights the others.
        """
        through_censoring = self.censoring.influence_on_logs(self.known_at, derivative * self.weight)
        return derivative * self.inverse_probability - through_censoring


class Censoring:
    """The censoring of subjects who are all at risk at a landmark, as Kaplan-Meier's method estimates it.

    In a tie the event comes first, so whoever has it is not at risk of being censored at that time.
    """

    def __init__(self, outcomes: TerminalOutcomes) -> None:
        rows = AtRiskRows(
            subject=np.arange(len(outcomes.exit)),
            start=outcomes.entry,
            stop=np.where(outcomes.absorbed, just_before(outcomes.exit), outcomes.exit),
            status=~outcomes.absorbed,
            weight=outcomes.weight,
        )
        self._outcomes = outcomes
        self._estimate = KaplanMeier(rows)

    def is_followed(self, horizon: float) -> bool:
        """Says whether the risk by the horizon can be estimated. It cannot if the last subjects are censored sooner."""
        return bool(self._estimate.before(np.array([horizon]))[0] > 0)

    def known_outcomes(self, event: int, horizon: float) -> KnownOutcomes:
        """Returns the outcomes by the horizon. ``event`` is a position among the terminal events."""
        outcomes = self._outcomes
        is_case = outcomes.event_time[:, event] <= horizon
        is_known = is_case | outcomes.absorbed | (outcomes.exit >= horizon)
        known_at = np.where(is_case, outcomes.event_time[:, event], np.minimum(outcomes.exit, horizon))
        inverse_probability = np.divide(
            1.0, self._estimate.before(known_at), out=np.zeros(len(is_case)), where=is_known
        )
        return KnownOutcomes(is_case, known_at, inverse_probability, outcomes.weight, self._estimate)
