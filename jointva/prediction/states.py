"""Prediction follows a subject from state to state, so the terminal events must form a graph of states."""

from ..design.info import DesignInfo
from ..errors import JointVAError, count_of, name_some


def require_states(design_info: DesignInfo) -> None:
    """Refuses terminal events that neither compete nor are declared as transitions."""
    terminal = [own for own in design_info.specs.readers.events if not own.options.recurrent]
    if design_info.data_summary.n_followed_after_terminal and not any(own.options.transition for own in terminal):
        raise JointVAError(
            f"The events {name_some([own.name for own in terminal])} do not compete: "
            f"{count_of(design_info.data_summary.n_followed_after_terminal, 'subject')} had one and were still followed for another. To "
            "predict, say which states each leads between, as in Event(..., transition=('healthy', 'ill')), with one "
            "event for each transition; or end all follow-up at the first event."
        )
