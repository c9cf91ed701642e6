"""Joint models of repeated measurements and times to events."""

from . import datasets
from .api.anova import anova
from .api.cross_validation import cross_validate
from .api.load import load
from .api.model import JointModel
from .api.parts import Event, Marker
from .api.results import JointResults
from .api.simulate import simulate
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
from .version import __version__ as __version__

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
