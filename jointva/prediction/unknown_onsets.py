"""What a history says of an illness that is only looked for at inspections, as far as that is known at a landmark.

A subject who was found ill by the landmark fell ill at an unknown time in their interval. One whose last negative
inspection is before the landmark may have fallen ill since. Everyone else is taken to be healthy at the landmark.
"""

from collections.abc import Sequence

import numpy as np

from ..data.cohort import FollowUp
from ..data.unseen_transition import LastSeen, has_time_at_risk
from ..design.info import ModelSpec
from ..design.paths import OnsetWindows, events_on_paths, transition_of


def has_unseen_state(specs: ModelSpec) -> bool:
    """Returns whether a subject who is still followed can have fallen ill at an unknown time."""
    return specs.unseen_transition is not None and bool(specs.unseen_transition.successors)


def windows_at_landmark(specs: ModelSpec, events: Sequence[FollowUp], landmark: np.ndarray) -> OnsetWindows:
    """Returns when each subject's illness may have begun, given their follow-up up to the landmark."""
    transition = transition_of(specs)
    states = specs.states
    illness = LastSeen.of(events[transition.illness], len(landmark))

    is_followed = illness.status | has_time_at_risk(events[transition.illness], len(landmark))
    for e in transition.successors:  # those who were never inspected after entry have their time at risk there
        is_followed |= illness.has_rows & has_time_at_risk(events[e], len(landmark))

    # Nobody is dead at a landmark, so only a move to a state that can be left ends the time in which illness may begin.
    end = landmark
    must_be_ill = illness.status & (illness.stop <= landmark)
    for e in (*transition.rivals, *transition.successors):
        if not states.is_absorbing(states.targets[e]):
            seen = LastSeen.of(events[e], len(landmark))
            has_moved = seen.status & (seen.stop <= landmark)
            end = np.where(has_moved, np.minimum(seen.stop, end), end)
            if e in transition.successors and e not in transition.counterparts.values():
                must_be_ill |= has_moved

    start = np.where(is_followed, illness.left, np.nan)
    stop = np.where(illness.status, np.minimum(illness.stop, end), end)
    return OnsetWindows(start, stop, ~must_be_ill, end)


def known_onsets(windows: OnsetWindows) -> np.ndarray:
    """Returns the `Paths.onset` of one of each subject's paths, which is the healthy one if they have that."""
    onset = np.where(windows.may_be_healthy, np.inf, 0.5 * (windows.start + windows.stop))
    return np.where(np.isnan(windows.start), np.nan, onset)


def on_one_path(specs: ModelSpec, events: Sequence[FollowUp], windows: OnsetWindows) -> list[FollowUp]:
    """Returns follow-up with exact times, which stands for the subjects in all but the predictions themselves."""
    return events_on_paths(transition_of(specs), events, known_onsets(windows), windows.end)
