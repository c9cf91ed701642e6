"""The columns of a linear predictor, in the one form that markers and log hazards share."""

from typing import NamedTuple

import numpy as np


class PredictorColumns(NamedTuple):
    """The design of a marker at some measurements, or of a log hazard at some times; in the user's units."""

    fixed: np.ndarray  # (columns, points): X for a marker, z for a hazard
    random: np.ndarray  # (columns, points): M for a marker; for a hazard, its random columns
    offset: np.ndarray  # (points,)
