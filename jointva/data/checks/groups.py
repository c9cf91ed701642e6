"""Words the advice for a model that takes groups of subjects, such as centres, for the subjects themselves."""

import re

from ...errors import DataWarning, warn
from ...formula.parts import advice_for_groups
from ...formula.spelling import quoted

_ID_NAME = re.compile(
    r"(u?subj(ect)?|pat(ient)?|person|participant|pt|p)[ ._]?(id|no|nr|num)|id|subject|patient", re.IGNORECASE
)


def names_an_id(column: str) -> bool:
    """Returns whether a column has one of the usual names for the subjects' ids."""
    return _ID_NAME.fullmatch(column) is not None


def group_advice(group: str, id_column: str | None) -> str:
    """Says what to do if the column ``group`` is not the subjects'. ``id_column`` is the likelier one, if any is."""
    bar = "the subjects' own column" if id_column is None else quoted(id_column)
    return (
        f"Each {group!r} is taken for one subject, since the column after a bar, or in id=, says who the subjects "
        f"are. If it is a group of subjects, write {bar} there in its place. {advice_for_groups(quoted(group))}"
    )


def subjects_are_not_groups(marker: str, group: str, id_column: str) -> None:
    """Warns that what the model takes for one subject holds several series of a marker, one for each id."""
    warn(
        f"In {marker!r}, a subject's measurements form several series, which {id_column!r} tells apart. "
        f"{group_advice(group, id_column)}",
        DataWarning,
    )
