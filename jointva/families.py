"""The distributions that a marker can have. kernels/densities.py holds their log densities.

A family's link is one of `LINKS`. Its mean, variance and draws all follow from that entry.

``eta`` is the linear predictor, ``n`` the number of trials, and ``kappa`` the family's own parameters as reported.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .errors import JointVAError


@dataclass(frozen=True)
class Link:
    """A link function, which takes a mean to the linear predictor. Its inverse must rise."""

    function: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    complement: Callable[[np.ndarray], np.ndarray]  # one less the inverse, without losing digits near one
    slope: Callable[[np.ndarray], np.ndarray]  # the derivative of the inverse


_LOGIT = Link(logit, expit, lambda eta: expit(-eta), lambda eta: expit(eta) * expit(-eta))
LINKS = {"log": Link(np.log, np.exp, lambda eta: -np.expm1(eta), np.exp), "logit": _LOGIT, "cumulative logit": _LOGIT}


def _is_count(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y))


def _category_tails(link: Link, eta: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """P(Y > j), along a last axis of thresholds."""
    return link.inverse(np.asarray(eta)[..., None] - kappa)


def _ordinal_variance(link: Link, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
    tails = _category_tails(link, eta, kappa)
    return tails @ (2 * np.arange(len(kappa)) + 1) - tails.sum(axis=-1) ** 2


def _draw_ordinal(link: Link, rng: np.random.Generator, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
    """The number of thresholds below a latent response."""
    return np.searchsorted(kappa, eta - link.function(1 - rng.random(np.shape(eta))))


def _draw_beta(link: Link, rng: np.random.Generator, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
    y = rng.beta(np.exp(kappa[0]) * link.inverse(eta), np.exp(kappa[0]) * link.complement(eta))
    return np.clip(y, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)  # rounding must not leave the range


def _draw_gamma(link: Link, rng: np.random.Generator, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
    shape = np.exp(kappa[0])
    return rng.gamma(shape, link.inverse(eta) / shape)


@dataclass(frozen=True)
class Family:
    """A distribution and its link."""

    link: str  # a key of LINKS
    support: str
    allows: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray, Any], np.ndarray]  # (y, n): a finite stand-in for eta, to start from
    variance_under: Callable[[Link, np.ndarray, Any, np.ndarray], np.ndarray]  # (link, eta, n, kappa)
    draw_under: Callable[[Link, np.random.Generator, np.ndarray, Any, np.ndarray], np.ndarray]
    dispersion: str | None = None  # the name of its one parameter
    has_trials: bool = False
    has_thresholds: bool = False  # then they are its kappa

    def __post_init__(self) -> None:
        if self.link not in LINKS:
            raise JointVAError(f"The link {self.link!r} has no inverse. Add it to LINKS in jointva/families.py.")

    def mean(self, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
        """The expected response; with thresholds, the expected category."""
        link = LINKS[self.link]
        if self.has_thresholds:
            return _category_tails(link, eta, kappa).sum(axis=-1)
        return n * link.inverse(eta) if self.has_trials else link.inverse(eta)

    def variance(self, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
        """The response's variance, given the linear predictor."""
        return self.variance_under(LINKS[self.link], eta, n, kappa)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, n: Any, kappa: np.ndarray) -> np.ndarray:
        """A response for each linear predictor."""
        return self.draw_under(LINKS[self.link], rng, eta, n, kappa)

    def mean_limits(self, mean: np.ndarray, margin: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """Lower and upper limits that are symmetric in the link function, for a mean of one trial and its margin.

        An expected category counts as a share of the highest. A mean at the end of its range is both its limits.
        """
        link = LINKS[self.link]
        highest = len(kappa) if self.has_thresholds else 1
        with np.errstate(all="ignore"):
            eta = link.function(mean / highest)
            limits = highest * link.inverse(eta + np.multiply.outer([-1, 1], margin / (highest * link.slope(eta))))
        return np.where(np.isfinite(eta), limits, mean)


# A Gaussian marker's errors correlate with other markers', so its variance and draws are not here.
FAMILIES = {
    "binomial": Family(
        "logit",
        "0/1 or boolean; for counts of successes write cbind(successes, failures)",
        _is_count,
        lambda y, n: logit((y + 0.25) / (n + 0.5)),
        lambda link, eta, n, kappa: n * link.inverse(eta) * link.complement(eta),
        lambda link, rng, eta, n, kappa: rng.binomial(np.asarray(n, dtype=np.int64), link.inverse(eta)),
        has_trials=True,
    ),
    "poisson": Family(
        "log",
        "whole numbers, none negative",
        _is_count,
        lambda y, n: np.log(y + 0.5),
        lambda link, eta, n, kappa: link.inverse(eta),
        lambda link, rng, eta, n, kappa: rng.poisson(link.inverse(eta)),
    ),
    "negbinomial": Family(
        "log",
        "whole numbers, none negative",
        _is_count,
        lambda y, n: np.log(y + 0.5),
        lambda link, eta, n, kappa: link.inverse(eta) + link.inverse(eta) ** 2 / np.exp(kappa[0]),
        lambda link, rng, eta, n, kappa: rng.poisson(_draw_gamma(link, rng, eta, n, kappa)),
        "log(theta)",
    ),
    "gamma": Family(
        "log",
        "positive",
        lambda y: y > 0,
        lambda y, n: np.log(y),
        lambda link, eta, n, kappa: link.inverse(eta) ** 2 / np.exp(kappa[0]),
        lambda link, rng, eta, n, kappa: np.maximum(_draw_gamma(link, rng, eta, n, kappa), 1e-300),
        "log(shape)",
    ),
    "beta": Family(
        "logit",
        "strictly between 0 and 1",
        lambda y: (y > 0) & (y < 1),
        lambda y, n: logit(0.005 + 0.99 * y),
        lambda link, eta, n, kappa: link.inverse(eta) * link.complement(eta) / (1 + np.exp(kappa[0])),
        _draw_beta,
        "log(precision)",
    ),
    # Its y is the category's place, from zero.
    "ordinal": Family(
        "cumulative logit",
        "numbers or a pandas Categorical, so that their order is known",
        _is_count,
        lambda y, n: y,
        _ordinal_variance,
        _draw_ordinal,
        has_thresholds=True,
    ),
}
FAMILY_NAMES = ("gaussian", *FAMILIES)


def links_of(family: str) -> list[str]:
    """The links that ``Marker(link=)`` may name for a family. The default comes first."""
    if family == "gaussian":
        return ["identity"]
    return [FAMILIES[family].link.removeprefix("cumulative ")]


def with_link(family: str, link: str | None) -> Family:
    """A family other than the Gaussian, under one of its links; None is its default."""
    return FAMILIES[family]
