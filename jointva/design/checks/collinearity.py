"""Judges, on a sample of rows, whether some columns are linear combinations of others."""

from collections.abc import Sequence

import numpy as np

_MOST_ROWS = 1_000  # that are looked at in a shard
_ROUNDING = 1e-5  # the relative size of a residual that numerical slopes and areas can leave


def sample_rows(rows: np.ndarray) -> np.ndarray:
    """Returns all of a few rows, or else the same random sample every time. A stride could miss one arm of a trial."""
    if len(rows) <= _MOST_ROWS:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))


def are_spanned(triangles: Sequence[np.ndarray], n_spanning: int) -> np.ndarray:
    """Returns, for each column after the first ``n_spanning``, whether it is a linear combination of those.

    Each of ``triangles`` is the R of a QR factorisation of some of the rows, with the columns in order.
    """
    stacked = np.vstack(triangles)
    lengths = np.linalg.norm(stacked, axis=0)
    stacked = stacked / np.where(lengths > 0, lengths, 1.0)
    spanning, others = np.hsplit(stacked, [n_spanning])
    coefficients = np.linalg.lstsq(spanning, others, rcond=1e-9)[0]
    residuals = others - spanning @ coefficients
    return np.linalg.norm(residuals, axis=0) <= _ROUNDING
