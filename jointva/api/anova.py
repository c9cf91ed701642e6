"""Compares fits."""

import pandas as pd

from ..errors import FormulaError
from ..inference import likelihood_ratio
from .results import JointResults, fitted_model_of


def anova(*fits: JointResults) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits of the same data, each against the next smaller.

    Default fits can be compared even if one kept the bound and another went on to the exact likelihood.
    """
    if len(fits) < 2 or not all(isinstance(fit, JointResults) for fit in fits):
        raise FormulaError("anova takes two or more fits, as in jv.anova(fit0, fit1).")
    return likelihood_ratio.compare([fitted_model_of(fit) for fit in fits])
