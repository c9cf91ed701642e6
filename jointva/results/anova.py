"""Compares fits."""

import pandas as pd

from ..errors import FormulaError
from ..inference import likelihood_ratio
from .fit import JointResults


def anova(*fits: JointResults) -> pd.DataFrame:
    """Likelihood-ratio tests of nested fits of the same data, each against the next smaller.

    Default fits can be compared even if one kept the bound and another went on to the exact likelihood.
    """
    if len(fits) < 2 or not all(isinstance(fit, JointResults) for fit in fits):
        raise FormulaError("anova takes two or more fits, as in jv.anova(fit0, fit1).")
    candidates = [
        likelihood_ratio.Candidate(
            data=fit._fingerprint,
            events=fit._estimates.blueprint.specs.events,
            n_params=fit.n_params,
            degrees_removed=sum(fit._maximum.degrees_removed),
            origin=fit._estimates.blueprint.specs.options.origin,
            n_effects=len(fit._layout.effects),
            llf=fit.llf,
            llf_by_likelihood=fit._llf_by_likelihood,
            aic=fit.aic,
            bic=fit.bic,
            converged=fit.converged,
            robust=fit._estimates.cov_type != "nonrobust",
        )
        for fit in fits
    ]
    return likelihood_ratio.compare(candidates)
