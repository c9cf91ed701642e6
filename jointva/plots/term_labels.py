"""Puts a coefficient's term into words for a figure: ``sex[T.male]`` becomes "sex: male vs female"."""

import re
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..errors import FormulaError, did_you_mean
from ..fitted.model import FittedModel
from ..formula.columns import Columns
from ..formula.factors import Factor
from ..parameters.names import Key

_ASSOCIATION = re.compile(r"(value|slope|area|variability)\((.*)\)", re.DOTALL)
_ASSOCIATION_WORDS = {
    "value": "current value",
    "slope": "slope",
    "area": "area under the curve",
    "variability": "log residual SD",
}
# Calls that only make categories of one column, so that the column's name says as much. The group is that name.
_AS_CATEGORIES = re.compile(
    r"(?:(?:C|factor|as\.factor|ordered|relevel|cut|strata)\()+(`[^`]*`|[\w.]+)[,)].*", re.DOTALL
)


class _Words(NamedTuple):
    """One factor's share of a term."""

    variable: str  # a column, an expression or a marker
    detail: str  # such as "male vs female" or "slope"; empty if the variable says it all


def _variable_of(factor: Factor) -> str:
    """Returns a factor's name without the marks that only a formula needs."""
    name = factor.name
    as_categories = _AS_CATEGORIES.fullmatch(name)
    if as_categories:
        name = as_categories[1]
    elif name.startswith("I(") and name.endswith(")"):
        name = name[2:-1]
    return name.replace("`", "")


def _factor_words(factor: Factor, markers: list[str]) -> list[_Words]:
    """Returns the words for each of a factor's columns."""
    association = _ASSOCIATION.fullmatch(factor.name)
    if association and association[2] in markers:
        return [_Words(association[2], _ASSOCIATION_WORDS[association[1]])]
    variable = _variable_of(factor)
    if factor.suffixes == ("",):
        return [_Words(variable, "")]

    coding = factor.coding
    if coding is None or not np.isin(coding.matrix, (0, 1)).all() or (coding.matrix.sum(axis=1) != 1).any():
        # The columns of a spline, or of contrasts other than indicators, do not compare two levels.
        return [_Words(factor.name + suffix, "") for suffix in factor.suffixes]
    references = [level for level, column in zip(coding.levels, coding.matrix.T, strict=True) if not column.any()]
    versus = f" vs {references[0]}" if len(references) == 1 else ""
    return [_Words(variable, f"{coding.levels[row.argmax()]}{versus}") for row in coding.matrix]


def _column_words(columns: Columns, markers: list[str]) -> Iterator[tuple[str, tuple[_Words, ...]]]:
    """Yields each column's term, and the words of the factors that it multiplies."""
    for factors, terms in zip(columns.products, columns.names_by_product, strict=True):
        # The first factor varies fastest among the terms, and the last argument in itertools.product.
        combinations = product(*(_factor_words(factor, markers) for factor in reversed(factors)))
        for term, words in zip(terms, combinations, strict=True):
            yield term, words[::-1]


def _words_by_key(fit: FittedModel) -> dict[Key, tuple[_Words, ...]]:
    """Returns the words of every coefficient that belongs to a column of a formula."""
    specs = fit.specs
    markers = [marker.name for marker in specs.markers]
    parts = specs.columns_with_coefficients
    return {(part, term): words for part, columns in parts for term, words in _column_words(columns, markers)}


class TermLabels:
    """The labels of a fit's parameters and submodels, with the user's ``labels=`` in place of the model's names."""

    def __init__(self, fit: FittedModel, labels: Any) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(label, str) for label in labels.values()):
            raise FormulaError(
                "labels= takes a dict from a variable, a submodel, a term or a key to its text, such as "
                "{'age': 'Age (years)'}."
            )
        self._labels = labels
        self._words = _words_by_key(fit)

        keys = fit.layout.all_keys
        variables = [words.variable for of_term in self._words.values() for words in of_term]
        names = list(dict.fromkeys([*variables, *(name for key in keys for name in key)]))
        for name in labels:
            if name not in names and name not in keys:
                hint = did_you_mean(name, names if isinstance(name, str) else keys)
                raise FormulaError(f"labels= has {name!r}, which is no variable, submodel, term or key.{hint}")

    def of_submodel(self, name: str) -> str:
        """Returns the label of a marker or an event."""
        return str(self._labels.get(name, name))

    def of_key(self, key: Key) -> str:
        """Returns a parameter's label: the user's for its key or its term, or else one made of its factors' words."""
        _, term = key
        for name in (key, term):
            if name in self._labels:
                return str(self._labels[name])

        factors = [(self._labels.get(variable, variable), detail) for variable, detail in self._words.get(key, ())]
        if len(factors) == 1:
            return ": ".join(filter(None, factors[0]))
        texts = [f"{variable} ({detail})" if detail else variable for variable, detail in factors]
        return " \N{MULTIPLICATION SIGN} ".join(texts) or term
