"""Warns of subjects who are at risk in two states of a multi-state model at once."""

from functools import partial

import numpy as np

from ...data.checks import RowLabels
from ...data.checks.plausibility import STATES_ADVICE
from ...data.cohort import Cohort
from ...errors import DataWarning, warn
from ..info import ModelSpec
from ..shards import Shards

_ROUNDING = 1e-6  # of a subject's time at risk, by which two states may overlap


def _span_in_state(specs: ModelSpec, cohort: Cohort, state: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each subject's first and last time at risk of leaving a state; infinity and its negative if never."""
    first = np.full(len(cohort), np.inf)
    last = np.full(len(cohort), -np.inf)
    for event in specs.states.leaving(state):
        rows = cohort.events[event]
        np.minimum.at(first, rows.subject, rows.start)
        np.maximum.at(last, rows.subject, rows.stop)
    return first, last


def _in_both(specs: ModelSpec, earlier: int, later: int, cohort: Cohort) -> RowLabels:
    """Returns the subjects whose times in two states overlap."""
    first, last = _span_in_state(specs, cohort, earlier)
    later_first, later_last = _span_in_state(specs, cohort, later)
    seen = np.flatnonzero(np.isfinite(first) & np.isfinite(later_first))
    overlap = np.minimum(last, later_last)[seen] - np.maximum(first, later_first)[seen]
    at_risk = np.maximum(last, later_last)[seen] - np.minimum(first, later_first)[seen]
    return cohort.row_labels(seen[overlap > _ROUNDING * at_risk])


def warn_of_two_states_at_once(specs: ModelSpec, cohorts: Shards[Cohort]) -> None:
    """Warns of the first pair of states in which some subjects are at the same time."""
    if specs.unseen_transition is not None:  # whose rows overlap wherever the state is unknown
        return
    names = specs.states.names
    for later in range(specs.states.n_transient):
        for earlier in range(later):
            subjects = RowLabels.of_shards(cohorts.collect(partial(_in_both, specs, earlier, later)))
            if len(subjects.subject):
                warn(
                    f"Some subjects ({subjects.who}) are at risk in both {names[earlier]!r} and {names[later]!r} at "
                    "the same time, which distorts the hazards. A transition's rows must cover only the time in the "
                    f"state that it leaves. {STATES_ADVICE}",
                    DataWarning,
                )
                return
