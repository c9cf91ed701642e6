"""Says which part and which rows a message is about."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import JointVAError, count_of, name_some
from ...formula.labels import level_order


@contextmanager
def in_part(kind: str, name: str) -> Iterator[None]:
    """Puts the part's kind and name, as in "Marker 'bili': ", before the message of any error raised within."""
    try:
        yield
    except JointVAError as error:
        message = f"{kind.capitalize()} {name!r}: {error}"
        raise type(error)(message) from error.__cause__


@dataclass(frozen=True)
class RowLabels:
    """Some rows of a part, which a message prints as their number and their subjects, as in "3 rows (id 4, 7)"."""

    ids: pd.Index  # of all the subjects
    subject: np.ndarray  # for each row that is meant, its subject's position among the ids

    @classmethod
    def of_shards(cls, by_shard: Sequence["RowLabels"]) -> "RowLabels":
        """Joins the rows of several shards, so that one message can speak for all."""
        if len(by_shard) == 1:
            return by_shard[0]
        counted = [np.unique(rows.subject, return_counts=True) for rows in by_shard]
        ids = [value for rows, (subject, _) in zip(by_shard, counted, strict=True) for value in rows.ids[subject]]
        n_rows = np.concatenate([n_rows for _, n_rows in counted])
        order = sorted(range(len(ids)), key=lambda position: level_order(ids[position]))
        return cls(pd.Index(ids, name=by_shard[0].ids.name)[order], np.repeat(np.arange(len(ids)), n_rows[order]))

    def __getitem__(self, selection: slice | np.ndarray) -> "RowLabels":
        return RowLabels(self.ids, self.subject[selection])

    def __str__(self) -> str:
        return f"{count_of(len(self.subject), 'row')} ({self.who})"

    @property
    def who(self) -> str:
        """The subjects of the rows, as in "id 4, 7"."""
        return f"{self.ids.name or 'row'} {name_some(self.ids[np.unique(self.subject)])}"
