"""The distributions that a marker can have. kernels/densities.py holds their log densities.

``eta`` is the linear predictor, ``n`` the number of trials, and ``kappa`` the family's own parameters as reported.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit


def _is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


def _category_tails(eta: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """P(Y > j), along a last axis of thresholds."""
    return expit(np.asarray(eta)[..., None] - kappa)


def _ordinal_variance(eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
    tails = _category_tails(eta, kappa)
    return tails @ (2 * np.arange(len(kappa)) + 1) - tails.sum(axis=-1) ** 2


def _draw_beta(rng: np.random.Generator, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
    y = rng.beta(np.exp(kappa[0]) * expit(eta), np.exp(kappa[0]) * expit(-eta))
    return np.clip(y, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)  # rounding must not leave the range


@dataclass(frozen=True)
class Family:
    link: str
    support: str
    allows: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray, Any], np.ndarray]  # (y, n): a finite stand-in for eta, to start from
    mean: Callable[[np.ndarray, Any, np.ndarray], np.ndarray]  # (eta, n, kappa)
    variance: Callable[[np.ndarray, Any, np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator, np.ndarray, Any, np.ndarray], np.ndarray]
    dispersion: str | None = None  # the name of its one parameter


# A Gaussian marker's errors correlate with other markers', so its variance and draws are not here.
FAMILIES = {
    "binomial": Family(
        "logit",
        "0/1 or boolean; for counts of successes write cbind(successes, failures)",
        _is_count,
        lambda y, n: logit((y + 0.25) / (n + 0.5)),
        lambda eta, n, kappa: n * expit(eta),
        lambda eta, n, kappa: n * expit(eta) * expit(-eta),
        lambda rng, eta, n, kappa: rng.binomial(np.asarray(n, dtype=np.int64), expit(eta)),
    ),
    "poisson": Family(
        "log",
        "whole numbers, none negative",
        _is_count,
        lambda y, n: np.log(y + 0.5),
        lambda eta, n, kappa: np.exp(eta),
        lambda eta, n, kappa: np.exp(eta),
        lambda rng, eta, n, kappa: rng.poisson(np.exp(eta)),
    ),
    "negbinomial": Family(
        "log",
        "whole numbers, none negative",
        _is_count,
        lambda y, n: np.log(y + 0.5),
        lambda eta, n, kappa: np.exp(eta),
        lambda eta, n, kappa: np.exp(eta) + np.exp(2 * eta - kappa[0]),
        lambda rng, eta, n, kappa: rng.poisson(rng.gamma(np.exp(kappa[0]), np.exp(eta - kappa[0]))),
        "log(theta)",
    ),
    "gamma": Family(
        "log",
        "positive",
        lambda y: y > 0,
        lambda y, n: np.log(y),
        lambda eta, n, kappa: np.exp(eta),
        lambda eta, n, kappa: np.exp(2 * eta - kappa[0]),
        lambda rng, eta, n, kappa: np.maximum(rng.gamma(np.exp(kappa[0]), np.exp(eta - kappa[0])), 1e-300),
        "log(shape)",
    ),
    "beta": Family(
        "logit",
        "strictly between 0 and 1",
        lambda y: (y > 0) & (y < 1),
        lambda y, n: logit(0.005 + 0.99 * y),
        lambda eta, n, kappa: expit(eta),
        lambda eta, n, kappa: expit(eta) * expit(-eta) * expit(-kappa[0]),
        _draw_beta,
        "log(precision)",
    ),
    # Its y is the category's place, from zero.
    "ordinal": Family(
        "cumulative logit",
        "numbers or a pandas Categorical, so that their order is known",
        _is_count,
        lambda y, n: y,
        lambda eta, n, kappa: _category_tails(eta, kappa).sum(axis=-1),
        _ordinal_variance,
        lambda rng, eta, n, kappa: np.searchsorted(kappa, eta + rng.logistic(size=np.shape(eta))),
    ),
}
FAMILY_NAMES = ("gaussian", *FAMILIES)
