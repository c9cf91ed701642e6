"""How the terminal events relate: they compete, or they are the transitions of a multi-state model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from ..errors import FormulaError, name_some
from ..formula.parts import EventFormula
from .cohort import FollowUp
from .follow_up import EventOptions, EventReader

EVENT_FREE = "event-free"  # the name of the one state that competing events leave
NO_STATE = -1  # a recurrent event leaves and enters none


def _in_order_of_passage(transitions: list[tuple[str, str]]) -> list[str]:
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


@dataclass(frozen=True, eq=False)
class StateGraph:
    """The states that a model's events lead between. Everyone starts in state 0.

    Competing events are the simplest case: each leads from "event-free" to a state of its own name.
    """

    names: list[str]  # the transient states come first, each after all that lead to it; then the absorbing ones
    n_transient: int  # the number of states that can be left
    sources: np.ndarray  # by event, the state that it leaves; NO_STATE for a recurrent one
    targets: np.ndarray  # likewise, the state that it enters
    is_multi_state: bool  # whether the events were declared as transitions

    @classmethod
    def of_options(cls, events: Mapping[str, EventOptions]) -> "StateGraph":
        """From each event's options, by name. Either every terminal event is a transition, or none is."""
        declared = [options.transition for options in events.values() if options.transition]
        terminal = [name for name, options in events.items() if not options.recurrent]
        transient = {before for before, _ in declared} or {EVENT_FREE}
        if declared:
            names = sorted(_in_order_of_passage(declared), key=lambda state: state not in transient)
        else:
            names = [EVENT_FREE, *terminal]

        sources = np.full(len(events), NO_STATE, dtype=np.int64)
        targets = np.full(len(events), NO_STATE, dtype=np.int64)
        for e, (name, options) in enumerate(events.items()):
            if options.transition:
                sources[e] = names.index(options.transition[0])
                targets[e] = names.index(options.transition[1])
            elif not options.recurrent:
                sources[e] = 0
                targets[e] = 1 + terminal.index(name)
        return cls(names, len(transient), sources, targets, bool(declared))

    @classmethod
    def of(cls, readers: Sequence[EventReader]) -> "StateGraph":
        return cls.of_options({reader.name: reader.options for reader in readers})

    @property
    def n_events(self) -> int:
        return len(self.sources)

    @property
    def terminal(self) -> np.ndarray:
        """The positions of the events that are not recurrent."""
        return np.flatnonzero(self.sources != NO_STATE)

    def leaving(self, state: int) -> list[int]:
        """The positions of the events that lead out of a state."""
        return np.flatnonzero(self.sources == state).tolist()

    def is_absorbing(self, state: int) -> bool:
        return bool(state >= self.n_transient)

    @property
    def reachable(self) -> np.ndarray:
        """(states, states): whether someone in the first is, or can come to be, in the second."""
        one_step = np.eye(len(self.names), dtype=bool)
        one_step[self.sources[self.terminal], self.targets[self.terminal]] = True
        return np.linalg.matrix_power(one_step, len(one_step))


def later_state_entries(readers: Sequence[EventReader], events: Sequence[FollowUp], n_subjects: int) -> np.ndarray:
    """By subject, when they enter the study, if they are never seen in the first state; otherwise infinity."""
    entry = np.full(n_subjects, np.inf)
    in_first_state = np.zeros(n_subjects, dtype=bool)
    for source, rows in zip(StateGraph.of(readers).sources, events, strict=True):
        if source > 0:
            np.minimum.at(entry, rows.subject, rows.entry)
        elif source == 0:
            in_first_state[rows.subject[rows.status | (rows.entry < rows.stop)]] = True
    return np.where(in_first_state, np.inf, entry)


def resolve_event_options(events: Mapping[str, tuple[EventFormula, EventOptions]]) -> dict[str, EventOptions]:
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
            f"In a multi-state model every terminal event needs transition=, but {name_some(unnamed)} has none."
        )
    graph = StateGraph.of_options({name: options for name, (_, options) in events.items()})
    first_states = [name for state, name in enumerate(graph.names) if state not in graph.targets]
    if len(first_states) > 1:
        raise FormulaError(
            f"No transition leads to {name_some(first_states)}. A multi-state model has one first state."
        )
    return {
        name: replace(options, delayed_entry=False) if source > 0 else options
        for (name, (_, options)), source in zip(events.items(), graph.sources, strict=True)
    }
