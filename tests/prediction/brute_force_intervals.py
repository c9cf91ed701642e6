"""The uncertainty of one subject's predictions, by moving the parameters under the Monte Carlo of brute_force.py.

From jointva it takes only the estimates and their covariance, and what a vector of estimates means in the user's units.
"""

from copy import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

from jointva.api.results import fitted_model_of

STEP = 1e-5  # in standard errors. The draws stay the same, so their error does not grow as the step shrinks.


def _symmetric_root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _root_of_random_effects(fit):
    return _symmetric_root(linalg.block_diag(*(block for block in (fit.cov_re, fit.cov_frailty) if len(block))))


def _parameters_at(fit, shift):
    """What brute_force.Subject reads of a fit, after a shift of the estimates."""
    theta, layout = fitted_model_of(fit).maximum.theta + shift, fitted_model_of(fit).layout
    effects, split = layout.random_covariance(theta), len(fit.cov_re)
    params = {}
    for (part, term), value in zip(layout.keys, layout.coefficients(theta), strict=True):
        params.setdefault(part, {})[term] = value
    return SimpleNamespace(
        params=params,
        cov_re=pd.DataFrame(effects[:split, :split], fit.cov_re.index, fit.cov_re.columns),
        cov_frailty=effects[split:, split:],
        cov_resid=pd.DataFrame(layout.resid_covariance(theta), fit.cov_resid.index, fit.cov_resid.columns),
    )


def moved(subject, shifts):
    """The subject under each shift of the estimates: the same standardised draws, with new weights."""
    standardised = np.linalg.solve(_root_of_random_effects(subject.fit), subject.draws.T)
    log_likelihood = subject._log_likelihood()
    for shift in shifts:
        other = copy(subject)
        other.fit = _parameters_at(subject.fit, shift)
        other.draws = (_root_of_random_effects(other.fit) @ standardised).T
        weights = subject.weights * np.exp(other._log_likelihood() - log_likelihood)
        other.weights = weights / weights.sum()
        yield other


def delta_method(subject, quantities):
    """The values of ``quantities(subject)``, and their standard errors."""
    centre = np.asarray(quantities(subject))
    shifts = STEP * _symmetric_root(fitted_model_of(subject.fit).covariance)
    changes = [quantities(other) - centre for other in moved(subject, shifts)]
    return centre, np.linalg.norm(changes, axis=0) / STEP


def mean_response(family, eta, kappa):
    if family == "ordinal":
        at_most = special.expit(np.array([-np.inf, *kappa, np.inf]) - np.asarray(eta)[..., None])
        return np.diff(at_most) @ np.arange(len(kappa) + 1)
    inverse_links = {"gaussian": np.asarray, "binomial": special.expit, "beta": special.expit}
    inverse_links |= dict.fromkeys(("poisson", "negbinomial", "gamma"), np.exp)
    return inverse_links[family](eta)


def linear_predictor_with_mean(family, mean, kappa):
    return optimize.brentq(lambda eta: mean_response(family, eta, kappa) - mean, -60, 60, xtol=1e-14)


def parameter_draws(subject, n_draws):
    """The subject under quasi-random draws from the estimates' normal distribution."""
    root = _symmetric_root(fitted_model_of(subject.fit).covariance)
    normal = stats.norm.ppf(stats.qmc.Sobol(len(root), seed=2).random(n_draws))
    return moved(subject, normal @ root.T)


def share_below(subject, family, marker, time, limits, n_draws=128):
    """The probability that the subject's mean response is below each limit, with parameters drawn at random too."""
    shares = []
    for other in parameter_draws(subject, n_draws):
        means = mean_response(family, other.curve(marker, np.array([time]))[:, 0], other._kappa(marker))
        shares.append(other.weights @ np.less.outer(means, limits))
    return np.mean(shares, axis=0)
