"""`anova`, which compares nested fits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import FormulaError
from ..inference import likelihood_ratio
from ..report.numbers import SMALLEST_P_VALUE
from .results import JointResults, fitted_model_of


def anova(*fits: JointResults) -> pd.DataFrame:
    """Compare nested fits of the same data by likelihood-ratio tests, each against the next smaller.

    Default fits can be compared even if one kept the variational bound and another went on to the exact likelihood.
    Whether the models are nested cannot be told in general, so that is yours to check.

    Parameters
    ----------
    *fits : JointResults
        Two or more fits, in any order.

    Returns
    -------
    DataFrame
        A row for each fit, from the fewest parameters to the most, indexed by its position among the arguments. The
        columns are ``n_params``, ``llf``, ``aic``, ``bic``, the chi-squared ``statistic``, its ``df`` and ``pvalue``,
        and a ``note``. The note says why a row has no test, or that a variance is tested on its boundary. A p-value
        is never zero: one below 1e-300 is given as that, and the note says so.

    Raises
    ------
    FormulaError
        If there are fewer than two arguments, or one is not a fit.
    DataError
        If the likelihoods do not compare: the fits are of different data, only some condition on survival to entry, or
        one was made with ``likelihood="gva"`` and another with ``likelihood="exact"``.

    Warns
    -----
    JointVAWarning
        If a fit did not converge or has robust standard errors, or if origins or automatic baselines differ so that the
        models are not nested.

    Examples
    --------
    >>> import jointva as jv
    >>> pbc2 = jv.datasets.load_pbc2()
    >>> bili = {"bili": "log(serBilir) ~ year + (year | id)"}
    >>> smaller = jv.JointModel(bili, "Surv(years, status2) ~ age", pbc2, time="year").fit()
    >>> larger = jv.JointModel(bili, "Surv(years, status2) ~ age + sex", pbc2, time="year").fit()
    >>> jv.anova(smaller, larger)[["n_params", "statistic", "df", "pvalue"]].round(1)
         n_params  statistic   df  pvalue
    fit
    0          14        NaN  NaN     NaN
    1          15        0.3  1.0     0.6
    """
    if len(fits) < 2 or not all(isinstance(fit, JointResults) for fit in fits):
        raise FormulaError("anova takes two or more fits, as in jv.anova(fit0, fit1).")
    return _without_zero_p_values(likelihood_ratio.compare([fitted_model_of(fit) for fit in fits]))


def _without_zero_p_values(table: pd.DataFrame) -> pd.DataFrame:
    """Replaces a p-value that is too small to compute by an upper limit, with a note."""
    remark = f"the p-value is below {SMALLEST_P_VALUE:g}"
    notes = [
        "; ".join(filter(None, [note, remark])) if p_value < SMALLEST_P_VALUE else note
        for note, p_value in zip(table["note"], table["pvalue"], strict=True)
    ]
    return table.assign(pvalue=np.maximum(table["pvalue"], SMALLEST_P_VALUE), note=notes)
