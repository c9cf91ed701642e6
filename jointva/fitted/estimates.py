"""A fit's estimates as labelled tables, with their standard errors and Wald intervals."""

import numpy as np
import pandas as pd
from scipy import special

from ..errors import FormulaError
from ..parameters.names import key_index
from .model import FittedModel


def check_alpha(alpha: float) -> None:
    """Refuses an ``alpha=`` that is not a probability."""
    if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise FormulaError(f"alpha= must lie between 0 and 1, as 0.05 does for 95% intervals; not {alpha!r}.")


def normal_quantile(alpha: float) -> float:
    """The number of standard errors in half of a two-sided interval."""
    check_alpha(alpha)
    return float(special.ndtri(1 - alpha / 2))


def coefficients(fit: FittedModel) -> pd.Series:
    """The estimates. A fixed coefficient has exactly the value that it was given."""
    estimates = fit.layout.coefficients(fit.maximum.theta)
    values = [fit.fixed.get(key, estimate) for key, estimate in zip(fit.layout.keys, estimates, strict=True)]
    return pd.Series(values, fit.coefficient_index, float, "coef")


def standard_errors(fit: FittedModel) -> pd.Series:
    """The coefficients' standard errors; zero for a fixed one."""
    return pd.Series(np.sqrt(np.diag(fit.coefficient_covariance)), fit.coefficient_index, name="se")


def z_values(fit: FittedModel) -> pd.Series:
    """The coefficients' Wald statistics; NaN for a fixed one."""
    errors = standard_errors(fit)
    return (coefficients(fit) / errors.where(errors > 0)).rename("z")


def p_values(fit: FittedModel) -> pd.Series:
    """The two-sided p-values of those statistics."""
    return pd.Series(2 * special.ndtr(-np.abs(z_values(fit).to_numpy())), fit.coefficient_index, name="p")


def wald_intervals(fit: FittedModel, alpha: float) -> pd.DataFrame:
    """The coefficients' ``lower`` and ``upper`` limits."""
    margin = normal_quantile(alpha) * standard_errors(fit)
    estimates = coefficients(fit)
    return pd.DataFrame({"lower": estimates - margin, "upper": estimates + margin})


def variance_components(fit: FittedModel, alpha: float = 0.05) -> pd.DataFrame:
    """The standard deviations and correlations. Intervals are symmetric in their log and in Fisher's z."""
    quantile = normal_quantile(alpha)
    components = fit.layout.components
    values, jacobian = fit.layout.component_values(fit.maximum.theta)
    se = np.full(len(values), np.nan)
    if fit.covariance is not None:
        se = np.sqrt(np.abs(((jacobian @ fit.covariance) * jacobian).sum(axis=1)))
    se[fit.on_boundary] = np.nan

    is_sd = np.array([component.i == component.j for component in components], dtype=bool)
    table = {"estimate": values, "se": se}
    with np.errstate(all="ignore"):
        for name, z in (("lower", -quantile), ("upper", quantile)):
            of_sd = values * np.exp(z * se / values)
            of_correlation = np.tanh(np.arctanh(values) + z * se / (1 - values**2))
            table[name] = np.where(is_sd, of_sd, of_correlation)
    return pd.DataFrame(table, index=key_index([component.key for component in components]))


def random_effects_covariance(fit: FittedModel) -> pd.DataFrame:
    """The covariance of the markers' random effects, without the frailties."""
    n_effects = len(fit.layout.effects) - fit.layout.n_frailties
    labels = fit.layout.effects[:n_effects]
    return pd.DataFrame(fit.parameters.psi[:n_effects, :n_effects], key_index(labels), key_index(labels), copy=True)


def frailty_covariance(fit: FittedModel) -> pd.DataFrame:
    """The covariance of the log frailties, by event."""
    first = len(fit.layout.effects) - fit.layout.n_frailties
    events = [event for event, _ in fit.layout.effects[first:]]
    return pd.DataFrame(fit.parameters.psi[first:, first:], events, events, copy=True)


def residual_covariance(fit: FittedModel) -> pd.DataFrame:
    """The covariance of the Gaussian markers' errors at one visit."""
    names = fit.layout.marker_names
    return pd.DataFrame(fit.parameters.sigma, names, names, copy=True)
