"""Says which part and which rows a message is about."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import JointVAError, count_of, name_some


@contextmanager
def in_part(kind: str, name: str) -> Iterator[None]:
    """Puts the part's name before the message of any error within."""
    try:
        yield
    except JointVAError as error:
        message = f"{kind.capitalize()} {name!r}: {error}"
        raise type(error)(message) from error.__cause__


@dataclass(frozen=True)
class RowLabels:
    """Says which of a part's rows are meant."""

    ids: pd.Index
    subject: np.ndarray

    def __getitem__(self, selection: Any) -> "RowLabels":
        return RowLabels(self.ids, self.subject[selection])

    def __str__(self) -> str:
        return f"{count_of(len(self.subject), 'row')} ({self.who})"

    @property
    def who(self) -> str:
        return f"{self.ids.name or 'row'} {name_some(self.ids[np.unique(self.subject)])}"
