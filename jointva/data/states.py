"""How the terminal events relate: they compete, or they are the transitions of a multi-state model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from ..errors import FormulaError, some
from ..formula.parts import EventFormula
from .cohort import FollowUp
from .follow_up import EventOptions, EventReader


def state_order(transitions: list[tuple[str, str]]) -> list[str]:
    """The states, each after all that lead to it."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for before, after in transitions:
        sorter.add(after, before)
    try:
        return list(sorter.static_order())
    except CycleError as error:
        raise FormulaError(
            f"The transitions return to an earlier state ({' to '.join(error.args[1])}), which is not supported."
        ) from None


def later_state_entries(readers: Sequence[EventReader], events: Sequence[FollowUp], n_subjects: int) -> np.ndarray:
    """By subject, when they enter the study, if they are never seen in the first state; otherwise infinity."""
    reached = {reader.options.transition[1] for reader in readers if reader.options.transition}
    entry = np.full(n_subjects, np.inf)
    in_first_state = np.zeros(n_subjects, dtype=bool)
    for reader, rows in zip(readers, events, strict=True):
        if reader.options.transition is None:
            continue
        if reader.options.transition[0] in reached:
            np.minimum.at(entry, rows.subject, rows.entry)
        else:
            in_first_state[rows.subject[rows.status | (rows.entry < rows.stop)]] = True
    return np.where(in_first_state, np.inf, entry)


def settle_options(events: Mapping[str, tuple[EventFormula, EventOptions]]) -> dict[str, EventOptions]:
    """Refuses what cannot be combined. Only a transition out of the first state is conditioned on survival to entry."""
    terminal = {name: options for name, (_, options) in events.items() if not options.recurrent}
    for name, (formula, options) in events.items():
        if formula.censoring != "right" and (options.recurrent or len(terminal) > 1):
            raise FormulaError(
                f"Event {name!r}: left and interval censoring are supported for a model's only terminal event, and "
                "not for a recurrent event, competing events or transitions."
            )
    transitions = [options.transition for options in terminal.values() if options.transition is not None]
    if not transitions:
        return {name: options for name, (_, options) in events.items()}
    if unnamed := [name for name, options in terminal.items() if options.transition is None]:
        raise FormulaError(
            f"In a multi-state model every terminal event needs transition=, but {some(unnamed)} has none."
        )
    first = [state for state in state_order(transitions) if all(state != after for _, after in transitions)]
    if len(first) > 1:
        raise FormulaError(f"No transition leads to {some(first)}. A multi-state model has one first state.")
    return {
        name: replace(options, delayed_entry=False)
        if options.transition and options.transition[0] != first[0]
        else options
        for name, (_, options) in events.items()
    }
