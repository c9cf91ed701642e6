"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (Biometrika 1999).

Over m imputations, W is the mean of an estimate's variances, and B the variance between its estimates:

    T = W + (1 + 1 / m) B                the total variance
    lambda = (1 + 1 / m) B / T           the share of it that is due to the missing data
    1 / df = lambda^2 / (m - 1) + 1 / observed
    observed = (1 - lambda) complete (complete + 1) / (complete + 3)

where complete is the degrees of freedom that the analysis would have had without missing data.
"""

from typing import NamedTuple

import numpy as np


class Combined(NamedTuple):
    """The result of Rubin's rules. Every field has an entry for each quantity."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray  # NaN for a quantity without any variance, such as a fixed coefficient
    fmi: np.ndarray  # the fraction of missing information; NaN likewise


def _from_first(estimates: np.ndarray) -> np.ndarray:
    """Returns the estimates less the first imputation's. Equal ones then have no variance, not even from rounding."""
    return estimates - estimates[0]


def combine(estimates: np.ndarray, variances: np.ndarray, df_complete: np.ndarray | float) -> Combined:
    """Applies the rules to (imputations, quantities) of estimates and of their variances."""
    m = len(estimates)
    between = (1 + 1 / m) * _from_first(estimates).var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    missing_share = between / np.where(total > 0, total, np.nan)

    with np.errstate(divide="ignore"):  # with infinite df_complete and no variance between, df is infinite
        inverse_observed = (1 + 2 / (np.asarray(df_complete) + 1)) / df_complete / (1 - missing_share)
        df = 1 / (missing_share**2 / (m - 1) + inverse_observed)
    fmi = missing_share + (1 - missing_share) * 2 / (df + 3)
    return Combined(estimates[0] + _from_first(estimates).mean(axis=0), np.sqrt(total), df, fmi)


def total_covariance(estimates: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Returns T as a matrix, from (imputations, quantities) of estimates and each imputation's covariance matrix."""
    between = np.atleast_2d(np.cov(_from_first(estimates), rowvar=False))
    return covariances.mean(axis=0) + (1 + 1 / len(estimates)) * between
