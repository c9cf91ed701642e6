"""The states that a model's events lead between. Competing events all leave one first state."""

from dataclasses import dataclass

import numpy as np

from ..data.follow_up import EventReader
from ..data.states import state_order
from ..design.blueprint import Blueprint
from ..errors import JointVAError, count, some
from .records import RECURRING, RENEWING

_FIRST = "event-free"


@dataclass(frozen=True)
class States:
    names: list[str]  # those that can be left come first, each after all that lead to it
    n_transient: int
    events: np.ndarray  # (events, 2): the states left and entered; negative for a recurrent event

    @classmethod
    def of(cls, readers: list[EventReader]) -> "States":
        declared = [own.options.transition for own in readers if own.options.transition]
        terminal = [own.name for own in readers if not own.options.recurrent]
        sources = {before for before, _ in declared} or {_FIRST}
        names = sorted(state_order(declared), key=lambda name: name not in sources) if declared else [_FIRST, *terminal]

        def ends(reader: EventReader) -> list[int]:
            if reader.options.recurrent:
                return [RENEWING if reader.options.gap_time else RECURRING] * 2
            if reader.options.transition:
                return [names.index(name) for name in reader.options.transition]
            return [0, 1 + terminal.index(reader.name)]

        return cls(names, len(sources), np.array([ends(own) for own in readers], dtype=np.int64).reshape(-1, 2))

    @property
    def terminal(self) -> np.ndarray:
        """The places of the events that are not recurrent."""
        return np.flatnonzero(self.events[:, 0] >= 0)

    @property
    def reachable(self) -> np.ndarray:
        """(states, states): whether one in the first is, or can come to be, in the second."""
        reach = np.eye(len(self.names), dtype=bool)
        reach[tuple(self.events[self.terminal].T)] = True
        return np.linalg.matrix_power(reach, len(reach))


def require_states(blueprint: Blueprint) -> None:
    """Refuses terminal events that neither compete nor are declared as transitions."""
    terminal = [own for own in blueprint.specs.readers.events if not own.options.recurrent]
    if blueprint.census.n_outliving and not any(own.options.transition for own in terminal):
        raise JointVAError(
            f"The events {some([own.name for own in terminal])} do not compete: "
            f"{count(blueprint.census.n_outliving, 'subject')} had one and were still followed for another. To "
            "predict, say which states each leads between, as in Event(..., transition=('healthy', 'ill')), with one "
            "event for each transition; or end all follow-up at the first event."
        )
