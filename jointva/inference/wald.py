"""Wald tests of linear restrictions on the coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..aliases import Hypothesis, Numbers, ParameterKey, ParameterValues
from ..errors import FormulaError
from ..parameters.layout import ParameterLayout
from ..parameters.typed_keys import keys_meant
from ..parameters.user_values import find_key
from ..report.numbers import SMALLEST_P_VALUE

# Restrictions count as linearly independent if every eigenvalue of their correlation matrix is above this.
_MIN_EIGENVALUE = 1e-13


class WaldTest(NamedTuple):
    """The result of `JointResults.wald_test`. It is a named tuple, and prints as one line.

    The example uses the ``fit`` that those of `JointResults` make.

    Attributes
    ----------
    statistic : float
        The Wald statistic, which is chi-squared under the null hypothesis.
    df : int
        Its degrees of freedom: the number of restrictions.
    pvalue : float
        The probability of a larger statistic under the null hypothesis.

    Examples
    --------
    >>> statistic, df, pvalue = fit.wald_test("sex")
    >>> round(statistic, 1), df, round(pvalue, 1)
    (0.3, 1, 0.6)
    """

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        p_value = f"p < {SMALLEST_P_VALUE:g}" if self.pvalue < SMALLEST_P_VALUE else f"p = {self.pvalue:.3g}"
        return f"Wald test: chi2 = {self.statistic:.4g} on {self.df} df, {p_value}"


def wald_test(contrasts: np.ndarray, value: Numbers, estimates: np.ndarray, covariance: np.ndarray) -> WaldTest:
    """Tests that ``contrasts @ coefficients`` equals ``value``, for contrasts of (restrictions, coefficients)."""
    null_value = np.asarray(value)
    n_restrictions = len(contrasts)
    if null_value.shape not in ((), (n_restrictions,)) or not _are_finite_numbers(null_value):
        raise FormulaError(f"value= must be one number, or one for each of the {n_restrictions} restrictions.")

    # Each restriction is scaled to unit variance, so that the check of their rank does not depend on their units.
    variance = contrasts @ covariance @ contrasts.T
    sd = np.sqrt(np.abs(np.diag(variance)))
    is_testable = (sd > 0).all() and np.linalg.eigvalsh(variance / np.outer(sd, sd))[0] > _MIN_EIGENVALUE
    if not is_testable:
        raise FormulaError("The restrictions repeat each other, concern fixed parameters, or outnumber the clusters.")

    correlation = variance / np.outer(sd, sd)
    z = (contrasts @ estimates - null_value) / sd
    statistic = float(z @ np.linalg.solve(correlation, z))
    return WaldTest(statistic, n_restrictions, float(special.chdtrc(n_restrictions, statistic)))


def contrast_matrix(layout: ParameterLayout, hypothesis: Hypothesis) -> np.ndarray:
    """Turns any form of hypothesis that `JointResults.wald_test` takes into (restrictions, coefficients)."""
    n_coefficients = len(layout.keys)
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = [row for _, row in hypothesis.iterrows()]

    if isinstance(hypothesis, str | tuple):
        return np.eye(n_coefficients)[_positions_of_term(layout, hypothesis)]
    if isinstance(hypothesis, Mapping | pd.Series):
        return _weighted_contrast(layout, hypothesis)
    if isinstance(hypothesis, list | pd.Index) and len(hypothesis):
        is_labelled = isinstance(hypothesis[0], str | tuple | Mapping | pd.Series)
        if is_labelled:
            return np.vstack([contrast_matrix(layout, item) for item in hypothesis])

    matrix = np.atleast_2d(np.asarray(hypothesis))
    if not _are_finite_numbers(matrix) or matrix.shape[1:] != (n_coefficients,):
        raise FormulaError(
            f"A hypothesis is a term, a dict of weights, a list of those, or a matrix with {n_coefficients} columns."
        )
    return matrix.astype(float)


def _weighted_contrast(layout: ParameterLayout, weights: ParameterValues) -> np.ndarray:
    """Returns the one restriction, (1, coefficients), that has these weights by key."""
    if not _are_finite_numbers(np.asarray([weight for _, weight in weights.items()])):
        raise FormulaError("The weights of a hypothesis must be finite numbers.")
    contrast = np.zeros((1, len(layout.keys)))
    for key, weight in weights.items():
        contrast[0, _position_of_coefficient(layout, key)] += weight
    return contrast


def _positions_of_term(layout: ParameterLayout, label: ParameterKey) -> list[int]:
    """Finds the coefficients that a label names. A term without its levels or column numbers means all its columns."""
    named = keys_meant(label, layout.keys, layout.marker_spellings, whole_terms=True)
    positions = [position for position, key in enumerate(layout.keys) if key in named]
    if not positions:
        return [_position_of_coefficient(layout, label)]

    submodels = list(dict.fromkeys(submodel for submodel, _ in named))
    if len(submodels) > 1:
        choices = " or ".join(repr((submodel, label)) for submodel in submodels[:4])
        raise FormulaError(f"{label!r} is in several submodels. Write it as {choices}.")
    return positions


def _position_of_coefficient(layout: ParameterLayout, label: ParameterKey) -> int:
    """Finds the one coefficient that a key names, and refuses a variance component."""
    key = find_key(layout, label)
    if key not in layout.keys:
        raise FormulaError(
            f"{key} is a variance component. Use a profile interval or jv.anova for it. With robust or clustered "
            "standard errors, which those ignore, use its interval in variance_components(). That is no test of a "
            "zero variance, since it never includes zero."
        )
    return layout.keys.index(key)


def _are_finite_numbers(array: np.ndarray) -> bool:
    """Tells whether an array holds only finite integers or floats. Booleans and text do not count."""
    return array.dtype.kind in "iuf" and bool(np.isfinite(array).all())
