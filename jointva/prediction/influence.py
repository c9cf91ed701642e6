"""Standard errors and intervals for statistics of a validation set, from their influence functions.

A statistic is a smooth function of the subjects' weights. Its derivative in one subject's weight is that subject's
influence, and the sum of the squared influences estimates its variance. This is the infinitesimal jackknife.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..families import LINKS


class Estimate(NamedTuple):
    """A statistic, with each subject's influence on it."""

    value: float
    influence: np.ndarray

    def minus(self, other: "Estimate") -> "Estimate":
        """Returns the paired difference from another statistic of the same subjects."""
        return Estimate(self.value - other.value, self.influence - other.influence)


class Spread(NamedTuple):
    """A standard error, with the degrees of freedom that say how well it is itself estimated."""

    se: float
    df: float

    def margin(self, alpha: float) -> float:
        """Returns half the width of an interval at the level 1 - alpha."""
        return float(special.stdtrit(self.df, 1 - alpha / 2)) * self.se

    def pvalue(self, difference: float) -> float:
        """Returns the two-sided p-value that is below alpha just when the difference exceeds the margin."""
        if self.se == 0:
            return 1.0 if abs(difference) < 1e-12 else np.nan
        return float(2 * special.stdtr(self.df, -abs(difference) / self.se))


UNKNOWN_SPREAD = Spread(np.nan, np.nan)


@dataclass(frozen=True)
class Sampling:
    """How the subjects were drawn, which decides how their influences add up to a variance."""

    weight: np.ndarray
    # Each subject's cluster, where the weights are sampling weights; a subject may be a cluster alone. None where the
    # weights count independent subjects.
    cluster: np.ndarray | None

    def of_subjects(self, mask: np.ndarray) -> "Sampling":
        return Sampling(self.weight[mask], None if self.cluster is None else self.cluster[mask])

    def _by_unit(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the total of ``values`` in each independent unit, and how many such units there are."""
        if self.cluster is None:
            return values, self.weight
        is_present = np.bincount(self.cluster) > 0
        totals = np.bincount(self.cluster, self.weight * values)[is_present]
        return totals, np.ones(len(totals))

    def n_units(self, among: np.ndarray) -> float:
        """Returns the number of independent subjects or clusters that hold the subjects ``among``."""
        totals, copies = self._by_unit(among)
        return float(copies[totals > 0].sum())

    def effective_size(self, values: np.ndarray) -> float:
        """Returns Kish's number of equally weighted units that are worth as much as units weighted by ``values``."""
        totals, copies = self._by_unit(values)
        return float((copies @ totals) ** 2 / (copies @ totals**2))

    def spread(self, influence: np.ndarray) -> Spread:
        """Returns a statistic's standard error. Its degrees of freedom are Satterthwaite's.

        They are few where a few units make up most of the variance, as when there are few events.
        """
        totals, copies = self._by_unit(influence)
        n_units = copies.sum()
        if n_units < 2 or np.isnan(totals).any():
            return UNKNOWN_SPREAD
        variance = copies @ totals**2
        if variance < 1e-26:  # rounding is all that is left, as when all the risks are equal
            return Spread(0.0, n_units - 1)
        relative_variance = copies @ (totals**2 / variance - 1 / n_units) ** 2  # that of the estimated variance
        return Spread(float(np.sqrt(variance)), 2 / max(relative_variance, 2 / (n_units - 1)))


def logit_limits(value: float, margin: float) -> tuple[float, float]:
    """Returns limits between 0 and 1 that are symmetric in the logit."""
    if np.isnan(margin):
        return np.nan, np.nan
    lower, upper = LINKS["logit"].limits(np.array(value), np.array(margin))
    return float(lower), float(upper)


def proportion_limits(proportion: float, size: float, alpha: float) -> tuple[float, float]:
    """Returns Jeffreys's limits for a proportion that is as precise as a binomial one of ``size`` trials."""
    events = size * np.clip(proportion, 0, 1)
    lower, upper = special.betaincinv(events + 0.5, size - events + 0.5, [alpha / 2, 1 - alpha / 2])
    return float(np.minimum(lower, proportion)), float(np.maximum(upper, proportion))
