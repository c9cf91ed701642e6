"""Joint models of repeated measurements and times to events."""

from . import datasets
from .errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    JointVAError,
    JointVAWarning,
    SingularFitWarning,
)
from .model import JointModel
from .parts import Event, Marker
from .prediction.cross_validation import cross_validate
from .results import JointResults, anova
from .simulation.from_formulas import simulate
from .storage import load

__version__ = "0.2.0"

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Event",
    "FormulaError",
    "JointModel",
    "JointResults",
    "JointVAError",
    "JointVAWarning",
    "Marker",
    "SingularFitWarning",
    "anova",
    "cross_validate",
    "datasets",
    "load",
    "simulate",
]
