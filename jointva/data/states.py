"""Says how the terminal events relate: they compete, or they are the transitions of a multi-state model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from ..errors import FormulaError, name_some
from ..formula.parts import EventFormula
from .checks import inspections
from .cohort import FollowUp
from .follow_up import EventOptions, EventReader
from .unit_options import check_unit_options

EVENT_FREE = "event-free"  # the name of the one state that competing events leave
NO_STATE = -1  # a recurrent event leaves and enters none, and so does an event of the subject's units


def _in_order_of_passage(transitions: list[tuple[str, str]]) -> list[str]:
    """Returns the states, each after all those that lead to it. A cycle is an error."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for before, after in transitions:
        sorter.add(after, before)
    try:
        return list(sorter.static_order())
    except CycleError as error:
        raise FormulaError(
            f"The transitions return to an earlier state ({' to '.join(error.args[1])}), which is not supported. "
            "Give the return a state of its own, such as 'recovered', or model an event that repeats with "
            "recurrent=True."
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
        """Returns the graph of events from their options by name. All terminal ones are transitions, or none is."""
        declared = [options.transition for options in events.values() if options.transition]
        terminal = [name for name, options in events.items() if options.is_terminal]
        transient = {before for before, _ in declared} or {EVENT_FREE}
        if declared:
            # The sort is stable, so it only moves the absorbing states to the end.
            names = sorted(_in_order_of_passage(declared), key=lambda state: state not in transient)
        else:
            names = [EVENT_FREE, *terminal]

        sources = np.full(len(events), NO_STATE, dtype=np.int64)
        targets = np.full(len(events), NO_STATE, dtype=np.int64)
        for position, (name, options) in enumerate(events.items()):
            if options.transition:
                sources[position] = names.index(options.transition[0])
                targets[position] = names.index(options.transition[1])
            elif options.is_terminal:
                sources[position] = 0
                targets[position] = 1 + terminal.index(name)
        return cls(names, len(transient), sources, targets, bool(declared))

    @classmethod
    def of(cls, readers: Sequence[EventReader]) -> "StateGraph":
        """Returns the graph of a model's events."""
        return cls.of_options({reader.name: reader.options for reader in readers})

    @property
    def n_events(self) -> int:
        return len(self.sources)

    @property
    def terminal(self) -> np.ndarray:
        """The positions of the events that move the subject: neither recurrent, nor of their units."""
        return np.flatnonzero(self.sources != NO_STATE)

    def leaving(self, state: int) -> list[int]:
        """Returns the positions of the events that lead out of a state."""
        return np.flatnonzero(self.sources == state).tolist()

    def is_absorbing(self, state: int) -> bool:
        """Returns whether no event leads out of a state."""
        return bool(state >= self.n_transient)

    @property
    def reachable(self) -> np.ndarray:
        """A (states, states) matrix of whether someone in the row's state is, or can come to be, in the column's."""
        one_step = np.eye(len(self.names), dtype=bool)
        one_step[self.sources[self.terminal], self.targets[self.terminal]] = True
        return np.linalg.matrix_power(one_step, len(one_step))


def transitions_on_gap_time(readers: Sequence[EventReader]) -> dict[int, list[int]]:
    """Returns the positions of the transitions whose clock restarts, by the state that they leave."""
    restarting = [event for event, reader in enumerate(readers) if reader.options.restarts_in_state]
    if not restarting:
        return {}
    sources = StateGraph.of(readers).sources
    states = np.unique(sources[restarting]).tolist()
    return {state: [event for event in restarting if sources[event] == state] for state in states}


def columns_of_entry(readers: Sequence[EventReader], event: int) -> list[str]:
    """Returns those of an event's covariates that hold the time of entering its state, if a clock restarts then.

    They are the column of its start, as in ``Surv(onset, stop, dead) ~ onset``, and any that ``previous=`` names. In
    the first state these are covariates like any other, since they are known from the outset.
    """
    for state, on_gap_time in transitions_on_gap_time(readers).items():
        if state > 0 and event in StateGraph.of(readers).leaving(state):
            start = readers[event].start
            names = [start and start.expression.column, *(readers[other].options.previous for other in on_gap_time)]
            return [column for column in readers[event].covariates.columns if column in names]
    return []


def later_state_entries(readers: Sequence[EventReader], events: Sequence[FollowUp], n_subjects: int) -> np.ndarray:
    """Returns, by subject, the time of entry of those who are never seen in the first state, and otherwise infinity."""
    entry = np.full(n_subjects, np.inf)
    in_first_state = np.zeros(n_subjects, dtype=bool)
    for reader, source_state, rows in zip(readers, StateGraph.of(readers).sources, events, strict=True):
        if source_state > 0:
            np.minimum.at(entry, rows.subject, rows.entry)
        elif source_state == 0:
            # Follow-up for an interval-censored event goes on, unseen, after a row of no length.
            was_at_risk = rows.status | (rows.entry < rows.stop) | (reader.formula.censoring != "right")
            in_first_state[rows.subject[was_at_risk]] = True
    return np.where(in_first_state, np.inf, entry)


def _refuse_unknown_clocks(events: Mapping[str, tuple[EventFormula, EventOptions]]) -> None:
    """Refuses gap time for an interval-censored transition, and for the others out of its state."""
    for censored, (formula, options) in events.items():
        if formula.censoring == "right" or options.transition is None:
            continue
        state = options.transition[0]
        leaving = [name for name, (_, other) in events.items() if other.transition and other.transition[0] == state]
        restarting = [name for name in leaving if events[name][1].gap_time]
        if restarting:
            raise FormulaError(
                f"The clock of {name_some(restarting)} cannot restart on entering {state!r}, since {censored!r} leaves "
                "that state and is left- or interval-censored. Leave out timescale='gap' there."
            )


def resolve_event_options(events: Mapping[str, tuple[EventFormula, EventOptions]]) -> dict[str, EventOptions]:
    """Refuses events that cannot be combined, and returns each one's options as the model uses them, by name.

    Only a transition out of the first state is conditioned on survival to entry, so any other loses ``delayed_entry``.
    """
    check_unit_options(events)
    options_by_name = {name: options for name, (_, options) in events.items()}
    terminal = [name for name, options in options_by_name.items() if options.is_terminal]
    _refuse_unknown_clocks(events)
    censoring = {name: formula.censoring for name, (formula, _) in events.items() if formula.censoring != "right"}
    inspections.censored_events_can_be_combined(censoring, terminal)

    without_transition = [name for name in terminal if options_by_name[name].transition is None]
    if without_transition == terminal:  # the terminal events compete, if there are any
        return options_by_name
    if without_transition:
        raise FormulaError(
            f"In a multi-state model every terminal event needs transition=, but {name_some(without_transition)} has "
            "none. Give it one; if it can happen from several states, write an event for each of them."
        )

    graph = StateGraph.of_options(options_by_name)
    first_states = [name for state, name in enumerate(graph.names) if state not in graph.targets]
    if len(first_states) > 1:
        raise FormulaError(
            f"No transition leads to {name_some(first_states)}. A multi-state model has one first state."
        )
    for name, source_state, target in zip(events, graph.sources, graph.targets, strict=True):
        if name in censoring:
            n_ways_in = int(np.count_nonzero(graph.targets == target))
            inspections.unseen_transition_comes_first(name, leaves_first_state=source_state == 0, n_ways_in=n_ways_in)
        if source_state > 0:
            options_by_name[name] = replace(options_by_name[name], delayed_entry=False)
    return options_by_name
