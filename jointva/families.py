"""The distributions and links that a marker can have. kernels/densities.py holds their log densities.

A family's link is one of `LINKS`. Its starting values, mean, variance and draws all follow from that entry.

``eta`` is the linear predictor, ``n`` the number of trials, and ``kappa`` the family's own parameters as reported.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from .errors import JointVAError

Trials: TypeAlias = np.ndarray | float  # one number for each response, or one for all


@dataclass(frozen=True)
class Link:
    """A link function, which takes a mean to the linear predictor. Its inverse F must rise."""

    function: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    complement: Callable[[np.ndarray], np.ndarray]  # 1 - F, without losing digits where F is near one
    slope: Callable[[np.ndarray], np.ndarray]  # the derivative of F
    is_for_probabilities: bool = True  # whether F runs from zero to one
    is_symmetric: bool = False  # whether F(-eta) = 1 - F(eta); False is always safe

    def limits(self, mean: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Returns lower and upper limits for a mean that are symmetric in the link function, by the delta method.

        A mean at an end of the link's range, such as a probability of 0 or 1, is both of its own limits.
        """
        with np.errstate(all="ignore"):
            eta = self.function(mean)
            limits = self.inverse(eta + np.multiply.outer([-1, 1], margin / self.slope(eta)))
        return np.where(np.isfinite(eta), limits, mean)

    def reflected(self) -> "Link":
        """Returns the link whose inverse is 1 - F(-eta)."""
        if self.is_symmetric:
            return self
        return Link(
            function=lambda mean: -self.function(1 - mean),
            inverse=lambda eta: self.complement(-eta),
            complement=lambda eta: self.inverse(-eta),
            slope=lambda eta: self.slope(-eta),
        )


# A link for probabilities that is entered here is offered for the binomial, beta and ordinal families. To be fitted, it
# also needs a code and a branch in kernels/links.py.
LINKS = {
    "log": Link(
        function=np.log,
        inverse=np.exp,
        complement=lambda eta: -np.expm1(eta),
        slope=np.exp,
        is_for_probabilities=False,
    ),
    "logit": Link(
        function=logit,
        inverse=expit,
        complement=lambda eta: expit(-eta),
        slope=lambda eta: expit(eta) * expit(-eta),
        is_symmetric=True,
    ),
    "probit": Link(
        function=ndtri,
        inverse=ndtr,
        complement=lambda eta: ndtr(-eta),
        slope=lambda eta: np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi),
        is_symmetric=True,
    ),
}

# The ordinal model is P(Y <= j) = F(kappa_j - eta), as in R's polr and clm. Means and draws work with the upper tails,
# P(Y > j) = 1 - F(kappa_j - eta), and these are the inverse of the reflected link at eta - kappa_j.
_CUMULATIVE = "cumulative "
LINKS |= {_CUMULATIVE + name: link.reflected() for name, link in LINKS.items() if link.is_for_probabilities}


@dataclass(frozen=True)
class Family:
    """A distribution and its link."""

    link: str  # a key of LINKS
    support: str  # the responses that it allows, in words for an error message
    allows: Callable[[np.ndarray], np.ndarray]  # whether each response is among those
    rough_mean: Callable[[np.ndarray, Trials], np.ndarray]  # (y, n): y for one trial, kept off the ends of its range
    variance_under: Callable[[Link, np.ndarray, Trials, np.ndarray], np.ndarray]  # (link, eta, n, kappa)
    draw_under: Callable[[Link, np.random.Generator, np.ndarray, Trials, np.ndarray], np.ndarray]
    dispersion: str | None = None  # the name of its one parameter
    has_trials: bool = False
    has_thresholds: bool = False  # then they are its kappa

    def __post_init__(self) -> None:
        if self.link not in LINKS:
            raise JointVAError(f"The link {self.link!r} has no inverse. Add it to LINKS in jointva/families.py.")

    def linearised(self, y: np.ndarray, n: Trials) -> np.ndarray:
        """Returns a finite stand-in for each response's eta, from which least squares gives starting values."""
        rough_mean = self.rough_mean(y, n)
        if self.has_thresholds:
            return rough_mean
        return LINKS[self.link].function(rough_mean)

    def mean(self, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
        """Returns the expected response; with thresholds, the expected category."""
        link = LINKS[self.link]
        if self.has_thresholds:
            return _category_tails(link, eta, kappa).sum(axis=-1)
        return n * link.inverse(eta) if self.has_trials else link.inverse(eta)

    def variance(self, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
        """Returns the response's variance, given the linear predictor."""
        return self.variance_under(LINKS[self.link], eta, n, kappa)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
        """Draws a response for each linear predictor."""
        return self.draw_under(LINKS[self.link], rng, eta, n, kappa)

    def mean_limits(self, mean: np.ndarray, margin: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """Returns lower and upper limits that are symmetric on the link's scale, for one trial's mean and its margin.

        An expected category counts as a share of the highest.
        """
        highest = len(kappa) if self.has_thresholds else 1
        return highest * LINKS[self.link].limits(mean / highest, margin / highest)


def _is_count(y: np.ndarray) -> np.ndarray:
    """Says whether each response is a whole number that is not negative."""
    return (y >= 0) & (y == np.round(y))


def _category_tails(link: Link, eta: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    """Returns P(Y > j), along a new last axis of thresholds."""
    return link.inverse(np.asarray(eta)[..., None] - kappa)


def _ordinal_variance(link: Link, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
    """Returns the category's variance, as a sum of positive terms, which keeps its digits far beyond the thresholds.

    Y counts the thresholds that are exceeded. For j <= k, exceeding j and k have the covariance P(Y <= j) P(Y > k).
    """
    at_most = link.complement(np.asarray(eta)[..., None] - kappa)
    return (_category_tails(link, eta, kappa) * (2 * at_most.cumsum(axis=-1) - at_most)).sum(axis=-1)


def _draw_ordinal(link: Link, rng: np.random.Generator, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
    """Draws a latent response, and returns the number of thresholds below it."""
    latent = eta - link.function(1 - rng.random(np.shape(eta)))
    return np.searchsorted(kappa, latent)


def _draw_beta(link: Link, rng: np.random.Generator, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
    """Draws beta responses, none of which is rounded to zero or one."""
    precision = np.exp(kappa[0])
    tiny = np.finfo(float).tiny  # a light tail underflows, and a shape must be positive
    y = rng.beta(np.maximum(precision * link.inverse(eta), tiny), np.maximum(precision * link.complement(eta), tiny))
    return np.clip(y, tiny, 1 - np.finfo(float).epsneg)


def _draw_gamma(link: Link, rng: np.random.Generator, eta: np.ndarray, n: Trials, kappa: np.ndarray) -> np.ndarray:
    """Draws gamma variables with the link's mean. They are also the Poisson means of a negative binomial."""
    shape = np.exp(kappa[0])
    return rng.gamma(shape, link.inverse(eta) / shape)


# Each family under its default link. A Gaussian marker's errors correlate with other markers', so its variance and
# draws are not here.
FAMILIES = {
    "binomial": Family(
        link="logit",
        support="0/1 or boolean; for counts of successes write cbind(successes, failures)",
        allows=_is_count,
        rough_mean=lambda y, n: (y + 0.25) / (n + 0.5),
        variance_under=lambda link, eta, n, kappa: n * link.inverse(eta) * link.complement(eta),
        draw_under=lambda link, rng, eta, n, kappa: rng.binomial(np.asarray(n, dtype=np.int64), link.inverse(eta)),
        has_trials=True,
    ),
    "poisson": Family(
        link="log",
        support="whole numbers, none negative",
        allows=_is_count,
        rough_mean=lambda y, n: y + 0.5,
        variance_under=lambda link, eta, n, kappa: link.inverse(eta),
        draw_under=lambda link, rng, eta, n, kappa: rng.poisson(link.inverse(eta)),
    ),
    "negbinomial": Family(
        link="log",
        support="whole numbers, none negative",
        allows=_is_count,
        rough_mean=lambda y, n: y + 0.5,
        variance_under=lambda link, eta, n, kappa: link.inverse(eta) + link.inverse(eta) ** 2 / np.exp(kappa[0]),
        draw_under=lambda link, rng, eta, n, kappa: rng.poisson(_draw_gamma(link, rng, eta, n, kappa)),
        dispersion="log(theta)",
    ),
    "gamma": Family(
        link="log",
        support="positive",
        allows=lambda y: y > 0,
        rough_mean=lambda y, n: y,
        variance_under=lambda link, eta, n, kappa: link.inverse(eta) ** 2 / np.exp(kappa[0]),
        draw_under=lambda link, rng, eta, n, kappa: np.maximum(_draw_gamma(link, rng, eta, n, kappa), 1e-300),
        dispersion="log(shape)",
    ),
    "beta": Family(
        link="logit",
        support="strictly between 0 and 1",
        allows=lambda y: (y > 0) & (y < 1),
        rough_mean=lambda y, n: 0.005 + 0.99 * y,
        variance_under=lambda link, eta, n, kappa: link.inverse(eta) * link.complement(eta) / (1 + np.exp(kappa[0])),
        draw_under=_draw_beta,
        dispersion="log(precision)",
    ),
    # Its y is the category's index, from zero.
    "ordinal": Family(
        link="cumulative logit",
        support="numbers or a pandas Categorical, so that their order is known",
        allows=_is_count,
        rough_mean=lambda y, n: y,
        variance_under=_ordinal_variance,
        draw_under=_draw_ordinal,
        has_thresholds=True,
    ),
}
FAMILY_NAMES = ("gaussian", *FAMILIES)


def links_of(family: str) -> list[str]:
    """Returns the links that ``Marker(link=)`` may name for a family. The default comes first.

    A family whose default link is for probabilities can have any such link. The others have their default alone.
    """
    if family == "gaussian":
        return ["identity"]
    default = FAMILIES[family].link.removeprefix(_CUMULATIVE)
    if not LINKS[default].is_for_probabilities:
        return [default]
    others = [name for name in LINKS if name != default and not name.startswith(_CUMULATIVE)]
    return [default] + [name for name in others if LINKS[name].is_for_probabilities]


def with_link(family: str, link: str | None) -> Family:
    """Returns a family other than the Gaussian under one of its links; None stands for its default."""
    default = FAMILIES[family]
    if link is None:
        return default
    if link not in links_of(family):
        raise JointVAError(f"The {family} family has no {link} link. Its links are: {', '.join(links_of(family))}.")
    return replace(default, link=_CUMULATIVE + link if default.has_thresholds else link)
