"""A hazard in which every term also has its product with g(t), and what to write in a formula to get such a product.

The baseline gets g(t) itself. Without that, a product would stand in for whatever the baseline misses, and the test of
a covariate would depend on where its zero lies. Cox's model needs no such care, as its baseline is free.
"""

from dataclasses import replace
from itertools import cycle
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ...design.events import EventSpec
from ...design.info import ModelSpec
from ...formula.columns import Columns, Product
from ...formula.expressions import Expression
from ...formula.factors import Factor
from ...formula.spelling import quoted
from ...formula.syntax import parse

_N_TIMES = 400  # at which g(t) is compared with the baseline
_IN_SPAN = 1e-6  # the relative residual below which a column is a combination of others


class Term(NamedTuple):
    """A term of a hazard's formula, or an association."""

    factors: Product
    is_association: bool
    varies_with_time: bool  # whether the formula has its product with a function of time, or it is such a product

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)


def _is_in_time_alone(factor: Factor, time: str) -> bool:
    return factor.expression.variables == {time}


def _baseline_products(event: EventSpec) -> list[Product]:
    """Returns the products that make up the baseline, with any strata."""
    products = zip(event.fixed.products, event.fixed.names_by_product, strict=True)
    return [factors for factors, names in products if names[0] in event.baseline.terms]


def terms_of(event: EventSpec) -> list[Term]:
    """Lists the covariates' terms and then the associations. A main effect and its product with time are one."""
    time = event.fixed.time
    baseline = _baseline_products(event)
    covariates = [factors for factors in event.fixed.products if factors not in baseline]

    terms: dict[frozenset[str], Term] = {}
    for products, is_association in ((covariates, False), (event.multipliers.products, True)):
        for factors in products:
            time_free = tuple(factor for factor in factors if not _is_in_time_alone(factor, time))
            key = frozenset(factor.name for factor in time_free)
            if len(time_free) < len(factors) or key not in terms:
                terms[key] = Term(time_free, is_association, varies_with_time=len(time_free) < len(factors))
    return list(terms.values())


def _beyond_baseline(event: EventSpec, g: Factor) -> Factor | None:
    """Returns those columns of g(t) that the baseline cannot follow, or None if it can follow them all."""
    time = event.fixed.time
    start, stop = event.clock_range
    frame = {time: np.linspace(start, stop, _N_TIMES + 1)[1:]}
    in_time = [tuple(f for f in factors if _is_in_time_alone(f, time)) for factors in _baseline_products(event)]
    spanning = Columns(((), *in_time), time).at_rows(frame, _N_TIMES)

    kept = []
    for index, column in enumerate(np.nan_to_num(g(frame))):
        scaled = (spanning / np.maximum(np.linalg.norm(spanning, axis=1, keepdims=True), 1e-300)).T
        residual = column - scaled @ np.linalg.lstsq(scaled, column, rcond=None)[0]
        if np.linalg.norm(residual) > _IN_SPAN * np.linalg.norm(column - column.mean()):
            kept.append(index)
            spanning = np.vstack([spanning, column])

    if len(kept) in (0, len(g.suffixes)):
        return g if kept else None
    suffixes = tuple(g.suffixes[index] for index in kept)
    if g.coding is not None:
        return replace(g, suffixes=suffixes, coding=replace(g.coding, matrix=g.coding.matrix[kept], suffixes=suffixes))
    return Factor(g.name, Expression(function=itemgetter(kept), arguments=(g.expression,)), suffixes)


def with_products(event: EventSpec, terms: list[Term], g: Factor) -> tuple[EventSpec, list[list[str]]]:
    """Returns the event with the terms' products with g(t), and for each term the names of their coefficients."""
    time = event.fixed.time
    fixed = list(event.fixed.products)
    multipliers = list(event.multipliers.products)
    associations = list(event.associations)

    main_effect = _beyond_baseline(event, g)
    if main_effect is not None:
        strata = {factor: None for factors in _baseline_products(event) for factor in factors}
        fixed.append((main_effect, *(factor for factor in strata if not _is_in_time_alone(factor, time))))

    association_of = {association.name: association for association in event.associations}
    names_by_term = []
    for term in terms:
        product = (*term.factors, g)
        names = Columns((product,), time).names
        names_by_term.append(names)
        if term.is_association:
            multipliers.append(product)
            without_time = [association_of[name] for name in Columns((term.factors,), time).names]
            # The columns of g(t) vary slowest.
            associations += [replace(each, name=name) for each, name in zip(cycle(without_time), names)]
        else:
            fixed.append(product)

    extended = replace(
        event,
        fixed=Columns(tuple(fixed), time),
        multipliers=Columns(tuple(multipliers), time),
        associations=tuple(associations),
    )
    return extended, names_by_term


def _as_written(factor: Factor, columns: frozenset[str]) -> str:
    """Returns a factor as it can stand in a product. A factor's name has lost the quotes around ``columns``."""
    text = factor.name
    for column in columns:
        if quoted(column) != column:
            text = text.replace(column, quoted(column))
    return f"({text})" if parse(text).kind == "binary" else text


def _absorbing_terms(specs: ModelSpec, event: EventSpec, term: Term) -> list[Term]:
    """Returns the hazard's terms that absorb the mean of an association's marker, and so must drift with it."""
    if specs.mean_association or not term.is_association:
        return []
    name = Columns((term.factors,), event.fixed.time).names[0]
    association = next(association for association in event.associations if association.name == name)
    in_means = frozenset().union(*(specs.markers[f.part].fixed.variables for f in association.curve_features))
    with_sigma = [specs.markers[f.part].sigma for f in association.features if f.is_variability]
    in_means = in_means.union(*(columns.variables for columns in with_sigma if columns is not None))
    return [
        other
        for other in terms_of(event)
        if not (other.is_association or other.varies_with_time)
        and all(factor.expression.variables <= in_means for factor in other.factors)
    ]


def advice(specs: ModelSpec, event: EventSpec, term: Term) -> str:
    """Says what to add to the formula so that a term's effect can change with time.

    The product is with a function that the baseline has too, so a factor keeps its reference level, and a covariate's
    zero does not matter.
    """
    time = event.fixed.time
    names = event.fixed.variables | event.multipliers.variables | {time, *specs.names}
    kind = event.reader.options.baseline
    written = {str(node) for nodes in event.reader.formula.terms for node in nodes}
    in_time = [tuple(f for f in factors if _is_in_time_alone(f, time)) for factors in _baseline_products(event)]
    own_terms = [factors for factors in in_time if factors and (kind == "weibull" or factors[0].name in written)]
    functions = [":".join(_as_written(factor, names) for factor in factors) for factors in own_terms] or [quoted(time)]

    drifting = [term, *_absorbing_terms(specs, event, term)]
    effects = [":".join(_as_written(factor, names) for factor in each.factors) for each in drifting]
    additions = [f"{effect}:{function}" for effect in effects for function in functions]
    if term.is_association and not event.reader.formula.names_markers:  # writing one would drop those that are implied
        implied = [factor for factor in event.multipliers.factors if factor.name.startswith("value(")]
        additions = [_as_written(factor, names) for factor in implied] + additions
    text = f"add {' + '.join(additions)} to the formula"
    if kind == "constant":
        text += ", with baseline='gompertz'"
    return text
