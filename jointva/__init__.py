"""Joint models of repeated measurements (markers) and times to events.

Describe a model in formulas like those of R's lme4 and survival, fit it, and ask the fit for the rest.

    To                               Use
    describe and fit a model         JointModel, with Marker and Event for a part's options
    get estimates, tests, residuals  JointResults, whose help also explains the keys of parameters
    predict, plot or save            the methods of JointResults; load opens a saved fit
    compare or validate models       anova, compare_accuracy, cross_validate
    combine fits to imputed data     pool
    plan a study                     power, simulate
    try things out                   datasets
    annotate a program               the classes here, and the types in aliases

The package's errors derive from JointVAError, and its warnings from JointVAWarning.

Examples
--------
>>> import jointva as jv
>>> pbc2 = jv.datasets.load_pbc2()
>>> fit = jv.JointModel(
...     markers={"bili": "log(serBilir) ~ year + (year | id)"},
...     events={"death": "Surv(years, status2) ~ age + value(bili)"},
...     data=pbc2,
...     time="year",
... ).fit()
>>> print(fit.params["death", "value(bili)"].round(1))  # a log hazard ratio
1.4
"""

from . import aliases, datasets
from .api.anova import anova
from .api.compare_accuracy import compare_accuracy
from .api.cross_validation import cross_validate
from .api.load import load
from .api.model import JointModel
from .api.parts import Event, Marker
from .api.pooling import PooledResults, pool
from .api.power import power
from .api.results import JointResults
from .api.simulate import simulate
from .api.simulated import Simulated
from .design.matrices import PartDesign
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
from .inference.bootstrap import Bootstrap
from .inference.random_effects import CovariancesById
from .inference.wald import WaldTest
from .report.summary import Summary
from .version import __version__ as __version__

__all__ = [
    "ApproximationWarning",
    "Bootstrap",
    "ConvergenceWarning",
    "CovariancesById",
    "DataError",
    "DataWarning",
    "Event",
    "FormulaError",
    "JointModel",
    "JointResults",
    "JointVAError",
    "JointVAWarning",
    "Marker",
    "PartDesign",
    "PooledResults",
    "Simulated",
    "SingularFitWarning",
    "Summary",
    "WaldTest",
    "aliases",
    "anova",
    "compare_accuracy",
    "cross_validate",
    "datasets",
    "load",
    "pool",
    "power",
    "simulate",
]
