"""The subjects' conditional covariances, looked up by id."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd


class CovariancesById(Mapping[Any, pd.DataFrame]):
    """A mapping from id to a labelled matrix. ``to_numpy()`` gives them all, as (subjects, d, d)."""

    def __init__(self, ids: pd.Index, labels: pd.Index, matrices: np.ndarray) -> None:
        self._ids, self._labels, self._matrices = ids, labels, matrices

    def __getitem__(self, subject: Any) -> pd.DataFrame:
        return pd.DataFrame(self._matrices[self._ids.get_loc(subject)], self._labels, self._labels, copy=True)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)

    def to_numpy(self) -> np.ndarray:
        return self._matrices.copy()

    def __repr__(self) -> str:
        return f"<covariances of {len(self._labels)} random effects for {len(self):,} subjects, by id>"
