"""Wald tests."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..errors import FormulaError
from ..parameters.layout import ParameterLayout
from ..parameters.user_values import find_key

_SUFFIX = r"(?:\[(?:(?!\]:).)*\])?"  # a column's number or level, which may itself hold brackets


class WaldTest(NamedTuple):
    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"Wald test: chi2 = {self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g}"


def _coefficient(layout: ParameterLayout, label: Any) -> int:
    key = find_key(layout, label)
    if key not in layout.keys:
        raise FormulaError(f"{key} is a variance component. Use a profile interval or jv.anova for it.")
    return layout.keys.index(key)


def _columns_of_term(layout: ParameterLayout, label: Any) -> list[int]:
    """A term without its levels or column numbers means all its columns."""
    part, term = label if isinstance(label, tuple) and len(label) == 2 else (None, label)
    pattern = re.compile(":".join(re.escape(factor) + _SUFFIX for factor in str(term).split(":")), re.DOTALL)
    places = [k for k, key in enumerate(layout.keys) if part in (None, key[0]) and pattern.fullmatch(key[1])]
    if len({layout.keys[place][0] for place in places}) > 1:
        raise FormulaError(f"{label!r} is in several submodels. Write it as {(layout.keys[places[0]][0], term)!r}.")
    return places or [_coefficient(layout, label)]


def _are_finite_numbers(values: Any) -> bool:
    array = np.asarray(values)
    return array.dtype.kind in "iuf" and bool(np.isfinite(array).all())


def contrast_matrix(layout: ParameterLayout, hypothesis: Any) -> np.ndarray:
    identity = np.eye(len(layout.keys))
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = [row for _, row in hypothesis.iterrows()]
    if isinstance(hypothesis, str | tuple):
        return identity[_columns_of_term(layout, hypothesis)]
    if isinstance(hypothesis, Mapping | pd.Series):
        if not _are_finite_numbers([weight for _, weight in hypothesis.items()]):
            raise FormulaError("The weights of a hypothesis must be finite numbers.")
        return sum(
            (weight * identity[[_coefficient(layout, key)]] for key, weight in hypothesis.items()), 0 * identity[:1]
        )
    if (
        isinstance(hypothesis, list | pd.Index)
        and len(hypothesis)
        and isinstance(hypothesis[0], str | tuple | Mapping | pd.Series)
    ):
        return np.vstack([contrast_matrix(layout, item) for item in hypothesis])
    matrix = np.atleast_2d(np.asarray(hypothesis))
    if not _are_finite_numbers(matrix) or matrix.shape[1:] != (len(identity),):
        raise FormulaError(
            f"A hypothesis is a term, a dict of weights, a list of those, or a matrix with {len(identity)} columns."
        )
    return matrix.astype(float)


def wald_test(contrasts: np.ndarray, value: Any, estimates: np.ndarray, covariance: np.ndarray) -> WaldTest:
    if np.shape(value) not in ((), (len(contrasts),)) or not _are_finite_numbers(value):
        raise FormulaError(f"value= must be one number, or one for each of the {len(contrasts)} restrictions.")
    variance = contrasts @ covariance @ contrasts.T
    sd = np.sqrt(np.abs(np.diag(variance)))
    if not (sd > 0).all() or not np.linalg.eigvalsh(variance / np.outer(sd, sd))[0] > 1e-13:
        raise FormulaError("The restrictions repeat each other, concern fixed parameters, or outnumber the clusters.")
    z = (contrasts @ estimates - value) / sd
    statistic = float(z @ np.linalg.solve(variance / np.outer(sd, sd), z))
    return WaldTest(statistic, len(z), float(special.chdtrc(len(z), statistic)))
