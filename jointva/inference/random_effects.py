"""`CovariancesById`: the conditional covariances of the subjects' random effects, looked up by id."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..aliases import SubjectId


class CovariancesById(Mapping[Any, pd.DataFrame]):
    """The covariance matrix of each subject's random effects, as `JointResults.random_effects_cov` holds them.

    It is a read-only mapping from an id to a DataFrame, whose rows and columns are indexed by (submodel, term). An
    unknown id raises KeyError. The examples use the ``fit`` that those of `JointResults` make.

    Examples
    --------
    >>> covariances = fit.random_effects_cov
    >>> len(covariances)
    312
    >>> print(covariances[2].loc[("bili", "Intercept"), ("bili", "Intercept")].round(2))
    0.03
    """

    def __init__(self, ids: pd.Index, labels: pd.Index, matrices: np.ndarray) -> None:
        self._ids = ids
        self._labels = labels
        self._matrices = matrices

    def __getitem__(self, subject: SubjectId) -> pd.DataFrame:
        matrix = self._matrices[self._ids.get_loc(subject)]
        return pd.DataFrame(matrix, self._labels, self._labels, copy=True)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)

    def to_numpy(self) -> np.ndarray:
        """Return all the matrices in one array.

        Returns
        -------
        ndarray
            A copy of the shape (subjects, effects, effects), in the order of `JointResults.random_effects`.

        Examples
        --------
        >>> fit.random_effects_cov.to_numpy().shape
        (312, 2, 2)
        """
        return self._matrices.copy()

    def __repr__(self) -> str:
        return f"<covariances of {len(self._labels)} random effects for {len(self):,} subjects, by id>"
