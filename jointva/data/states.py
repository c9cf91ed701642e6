"""How the terminal events relate: they compete, or they are the transitions of a multi-state model."""

from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from ..errors import FormulaError, some
from ..formula.parts import EventFormula
from .follow_up import EventOptions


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
