"""Prediction follows a subject from state to state, so the terminal events must form a graph of states."""

from ..data.checks.plausibility import STATES_ADVICE
from ..data.new_data import lendable_columns
from ..data.states import columns_of_entry
from ..design.info import DesignInfo, ModelSpec
from ..errors import JointVAError, count_of, name_some


def require_states(design_info: DesignInfo) -> None:
    """Refuses terminal events that neither compete nor are declared as transitions."""
    specs = design_info.specs
    n_still_followed = design_info.data_summary.n_followed_after_terminal
    if n_still_followed and not specs.states.is_multi_state:
        names = [event.name for event in specs.events if not event.reader.options.recurrent]
        raise JointVAError(
            f"The events {name_some(names)} do not compete: "
            f"{count_of(n_still_followed, 'subject')} had one and were still followed for another. To "
            "predict which comes first, end all follow-up at the first event, and count only that one. To predict "
            f"what follows too, give one event for each transition between states. {STATES_ADVICE}"
        )


def require_known_at_outset(specs: ModelSpec, consequence: str) -> None:
    """Refuses a later transition with an outcome as a covariate, such as the time of entering its state.

    A curve from the first state would need it too soon. Where a clock restarts on entering the state, prediction
    integrates over that time anyway, and so it is allowed. ``consequence`` ends the message.
    """
    known_at_outset = lendable_columns(specs.readers)
    for position, (event, source) in enumerate(zip(specs.events, specs.states.sources, strict=True)):
        allowed = [*known_at_outset, *columns_of_entry(specs.readers.events, position)]
        outcomes = [column for column in event.reader.covariates.columns if column not in allowed]
        if source > 0 and outcomes:
            raise JointVAError(
                f"The hazard of {event.name!r} depends on {name_some(outcomes)}, which is an outcome and is not known "
                f"in the first state, so {consequence}"
            )
