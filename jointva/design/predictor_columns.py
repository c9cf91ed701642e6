"""What a linear predictor multiplies its coefficients with."""

from typing import NamedTuple

import numpy as np


class PredictorColumns(NamedTuple):
    """The design of a marker at some measurements, or of a log hazard at some times; in the user's units."""

    fixed: np.ndarray  # (columns, points): X for a marker, z for a hazard
    random: np.ndarray  # (columns, points): M for a marker; for a hazard, the functions of time in its random part
    offset: np.ndarray  # (points,)
