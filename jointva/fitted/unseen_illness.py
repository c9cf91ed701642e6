"""Words, for a summary, what a model assumes of the time in which an interval-censored event is not yet found."""

from ..data.unseen_transition import inspected_event
from ..design.events import EventSpec
from ..design.info import ModelSpec


def with_unseen_illness(facts: list[str], event: EventSpec, specs: ModelSpec) -> list[str]:
    """Amends an event's lines, of which the first counts its events and the last says how its subjects enter."""
    illness = inspected_event(specs.readers.events)
    position = specs.events.index(event)
    if illness is None or position == illness or event.reader.options.recurrent:
        return facts
    name = repr(specs.events[illness].name)
    transition = specs.unseen_transition
    if transition is None:
        return [*facts, f"Assumed: this hazard is the same with and without {name}, found or not"]

    counts, *others, entry = facts
    if position in transition.counterparts:
        return [f"{counts}; some of those may have followed {name} unseen", *others, entry]
    if position in transition.successors:
        if position in transition.counterparts.values():
            counts += f"; more may have followed {name} unseen"
        return [counts, *others, f"Entry: at the unknown time of {name}, over which the likelihood is integrated"]
    if not transition.successors and position in transition.rivals:
        return [*facts, f"Assumed: this cannot happen after {name}, even while that is not yet found"]
    return facts
