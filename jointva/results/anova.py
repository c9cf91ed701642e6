"""Compares fits."""

import pandas as pd

from ..errors import FormulaError
from ..inference import likelihood_ratio
from .fit import JointResults


def anova(*fits: JointResults) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits of the same data, each against the next smaller."""
    if len(fits) < 2 or not all(isinstance(fit, JointResults) for fit in fits):
        raise FormulaError("anova takes two or more fits, as in jv.anova(fit0, fit1).")
    candidates = [
        likelihood_ratio.Candidate(
            data=fit._fingerprint,
            exact=fit._estimates.likelihood == "exact" if fit._maximum.has_integral else None,
            n_params=fit.n_params,
            n_effects=len(fit._layout.effects),
            llf=fit.llf,
            aic=fit.aic,
            bic=fit.bic,
            converged=fit.converged,
            robust=fit._estimates.cov_type != "nonrobust",
        )
        for fit in fits
    ]
    return likelihood_ratio.compare(candidates)
