"""A sample of subjects that stands for all, when each one's prediction is costly but a summary of them is cheap.

Without measurements, a subject's prediction is a smooth function of a few numbers: their linear predictors. A
polynomial in those is fitted to the predictions of a sample, and is then averaged over everybody. That is the
regression estimator of survey sampling, and its residuals say how large its error is. Nothing here is random.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

_MOST_LINEAR = 20  # principal components that enter the polynomial
_MOST_CURVED = 6  # of those, that enter with powers and products too
_LEAST_CURVED_SHARE = 0.02  # of the first component's standard deviation, for one that does
_MOST_DEGREE = 8
_MOST_PRODUCTS = 60
_TAIL = 3.0  # standard deviations; a component's powers level off beyond this


def _principal_components(summaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the leading components of the (subjects, summaries), of unit variance, and their standard deviations."""
    centred = summaries - summaries.mean(axis=0)
    spread = centred.std(axis=0)
    varies = spread > 1e-10 * np.abs(summaries).max(axis=0)
    scaled = centred[:, varies] / spread[varies]
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    leading = np.flatnonzero(variances > 1e-10)[::-1][:_MOST_LINEAR]
    deviations = np.sqrt(variances[leading])
    return scaled @ axes[:, leading] / deviations, deviations


def _polynomial_columns(components: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Returns (subjects, terms): an intercept, the components, and the products of the largest of them."""
    is_large = deviations >= _LEAST_CURVED_SHARE * deviations.max(initial=0.0)
    n_curved = min(int(is_large.sum()), _MOST_CURVED)
    degree = max(k for k in range(_MOST_DEGREE + 1) if math.comb(n_curved + k, k) <= _MOST_PRODUCTS)
    bounded = np.tanh(components[:, :n_curved].T / _TAIL)
    products: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(components))}
    for power in range(1, degree + 1):
        for factors in combinations_with_replacement(range(n_curved), power):
            products[factors] = products[factors[:-1]] * bounded[factors[-1]]
    return np.vstack([*products.values(), components.T]).T


def _orthonormal(columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Returns columns with the same span that are orthonormal under the weights ``shares``."""
    products = columns.T @ (shares[:, None] * columns)
    norms = np.sqrt(np.maximum(np.diag(products), 1e-300))
    eigenvalues, axes = np.linalg.eigh(products / np.outer(norms, norms))
    is_independent = eigenvalues > 1e-11 * eigenvalues[-1]
    return columns @ (axes[:, is_independent] / np.sqrt(eigenvalues[is_independent]) / norms[:, None])


@dataclass(frozen=True, eq=False)
class Subsample:
    """Some of the subjects, with the regression that carries their values over to the others."""

    is_drawn: np.ndarray  # (subjects,)
    shares: np.ndarray  # (subjects,): each one's part of the total weight
    chances: np.ndarray  # (drawn,): of being drawn
    columns: np.ndarray | None  # (subjects, terms) of the regression; None if everybody's like is drawn
    like: np.ndarray | None = None  # (subjects,): without a regression, the drawn one who has the same covariates

    @cached_property
    def _least_squares(self) -> np.ndarray:
        """(terms, drawn): from the drawn subjects' values to the regression's coefficients."""
        assert self.columns is not None
        root_weights = np.sqrt(self.shares[self.is_drawn] / self.chances)
        return np.linalg.pinv(root_weights[:, None] * self.columns[self.is_drawn]) * root_weights

    @cached_property
    def weights(self) -> np.ndarray:
        """(drawn,): the weights with which the drawn subjects' values give the weighted mean of everybody's."""
        if self.like is not None:
            return np.bincount(self.like, self.shares)
        return self.shares @ self.columns @ self._least_squares

    def for_everybody(self, values: np.ndarray) -> np.ndarray:
        """Turns the values of (drawn, anything) into the fitted values of (subjects, anything)."""
        if self.like is not None:
            return values[self.like]
        return self.columns @ (self._least_squares @ values)

    def error_of_mean(self, values: np.ndarray) -> np.ndarray:
        """Returns the standard error that the sampling adds to the mean of each column of (drawn, anything)."""
        if self.columns is None:
            return np.zeros(values.shape[1])
        columns = self.columns[self.is_drawn]
        residuals = values - columns @ (self._least_squares @ values)
        # A subject's residual is the smaller for their own part in the fit. Leaving them out undoes that.
        leverage = np.einsum("st,ts->s", columns, self._least_squares)
        influence = self.weights / np.maximum(1 - leverage, 1e-3)
        return np.sqrt(((1 - self.chances) * influence**2) @ residuals**2)


class Sampler:
    """Draws a `Subsample` of any size, from the subjects' (subjects, anything) summaries and their weights.

    Subjects with the same number in ``patterns`` have the same covariates.
    """

    SUBJECTS_FOR_A_TERM = 4  # the least size of a sample, for each term of the polynomial

    def __init__(self, summaries: np.ndarray, weights: np.ndarray, patterns: np.ndarray) -> None:
        _, self._first_of_pattern, self._pattern = np.unique(patterns, return_index=True, return_inverse=True)
        self._shares = weights / weights.sum()
        components, deviations = _principal_components(summaries)
        self._columns = _orthonormal(_polynomial_columns(components, deviations), self._shares)
        self._order = np.argsort(components[:, 0], kind="stable") if len(deviations) else np.arange(len(weights))

    def draw(self, size: int) -> Subsample:
        """Returns a systematic sample of about this size, or one subject of each pattern if that is not many more.

        Half the sample goes by weight, and half by leverage. So a subject who is unlike all others is sure to be drawn.
        """
        n_subjects, n_terms = self._columns.shape
        size = max(size, self.SUBJECTS_FOR_A_TERM * n_terms)
        if 2 * size >= len(self._first_of_pattern):
            is_drawn = np.zeros(n_subjects, dtype=bool)
            is_drawn[self._first_of_pattern] = True
            like = (np.cumsum(is_drawn) - 1)[self._first_of_pattern[self._pattern]]
            return Subsample(is_drawn, self._shares, np.ones(len(self._first_of_pattern)), None, like)

        leverage = self._shares * (self._columns**2).sum(axis=1)
        chances = np.minimum(0.5 * size * (self._shares + leverage / n_terms), 1.0)
        n_drawn_so_far = np.floor(np.cumsum(chances[self._order]) + 0.5)
        is_drawn = chances == 1.0
        is_drawn[self._order] |= np.diff(n_drawn_so_far, prepend=0.0) > 0
        return Subsample(is_drawn, self._shares, chances[is_drawn], self._columns)
