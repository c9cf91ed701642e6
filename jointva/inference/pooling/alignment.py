"""Makes sure that a coefficient means the same in the fit of every imputed data set.

A formula learns its knots, centres, scales and levels from the rows. Two fits can therefore have columns of one name
and two meanings, whose coefficients must not be averaged. Such a fit is made again with the first fit's columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ...design.events import EventSpec
from ...design.info import ModelSpec
from ...design.markers import MarkerSpec
from ...errors import DataError, FormulaError, JointVAError, name_some
from ...fitted.model import FittedModel
from ...formula.columns import Columns
from ...formula.expressions import UserFunction
from ...formula.syntax import parse
from ...report.progress import Progress
from ..refitting import estimates_by_key, refit_with_columns

_ROUNDING = 1e-10  # relative; the same rows in another order can give a mean or a basis that differs by this much


def _is_same(a: Any, b: Any) -> bool:
    """Tells whether two bound expressions, or any of their pieces, hold the same things."""
    if a is b:
        return True
    if isinstance(a, UserFunction) and isinstance(b, UserFunction):
        return a == b
    if is_dataclass(a):
        return type(a) is type(b) and all(_is_same(getattr(a, f.name), getattr(b, f.name)) for f in fields(a))
    if isinstance(a, Mapping):
        return isinstance(b, Mapping) and a.keys() == b.keys() and all(_is_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return isinstance(b, list | tuple) and len(a) == len(b) and all(map(_is_same, a, b))

    first = np.asarray(a)
    second = np.asarray(b)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        return np.allclose(first, second, rtol=0, atol=_ROUNDING * size, equal_nan=True)
    return bool(np.all(first == second))


def _column_sets(part: MarkerSpec | EventSpec) -> list[Columns]:
    """Returns all the columns that a part's formula has."""
    return list(part.all_columns) if isinstance(part, MarkerSpec) else [part.fixed, part.offsets, part.multipliers]


def _parts(specs: ModelSpec) -> list[MarkerSpec | EventSpec]:
    return [*specs.markers, *specs.events]


def differing_terms(first: ModelSpec, other: ModelSpec) -> list[str]:
    """Names the factors of the first model, such as "ns(age, 3) of 'death'", that mean something else in the other."""
    terms = []
    for part, other_part in zip(_parts(first), _parts(other), strict=True):
        for columns, other_columns in zip(_column_sets(part), _column_sets(other_part), strict=True):
            if _is_same(columns.products, other_columns.products):
                continue
            names = [
                factor.name
                for factor in columns.factors
                if not any(_is_same(factor, other_factor) for other_factor in other_columns.factors)
            ]
            terms += [f"{name} of {part.name!r}" for name in names or ["the coding"]]
    for event, other_event in zip(first.events, other.events, strict=True):
        factors = (
            [f for association in each.associations for f in association.factors] for each in (event, other_event)
        )
        terms += [f"{a.name} of {event.name!r}" for a, b in zip(*factors, strict=False) if not _is_same(a, b)]
    return list(dict.fromkeys(terms))


def _model_difference(first: FittedModel, other: FittedModel) -> str | None:
    """Says how two fits differ in what the user asked for, if they do."""
    if first.specs.names != other.specs.names:
        return f"its submodels are {name_some(other.specs.names)}, not {name_some(first.specs.names)}"
    for part, other_part in zip(_parts(first.specs), _parts(other.specs), strict=True):
        formula = part.reader.formula.text
        other_formula = other_part.reader.formula.text
        if parse(formula) != parse(other_formula):
            return f"the formula of {part.name!r} is {other_formula!r}, not {formula!r}"
        if part.reader.options != other_part.reader.options:
            return f"{part.name!r} has other options"

    options = {**vars(first.specs.options), "cov_type": first.cov_type, "fixed": first.fixed}
    other_options = {**vars(other.specs.options), "cov_type": other.cov_type, "fixed": other.fixed}
    for option, value in options.items():
        if option != "missing" and other_options[option] != value:
            return f"it has {option}={other_options[option]!r}, not {value!r}"
    if first.design_info.data_summary.has_weights != other.design_info.data_summary.has_weights:
        return "only one of them has weights"
    return None


def _require_same_outcomes(first: ModelSpec, other: ModelSpec, position: int) -> None:
    """Refuses a left side that learnt something else, as scale(y) does if y is imputed. A refit cannot mend that."""
    for marker, other_marker in zip(first.markers, other.markers, strict=True):
        if marker.reader.levels != other_marker.reader.levels:
            raise DataError(
                f"The categories of {marker.name!r} are {name_some(marker.reader.levels, 12)} in fits[0], but "
                f"{name_some(other_marker.reader.levels, 12)} in fits[{position}]. Merge a category that some data "
                "sets lack with its neighbour, in all of them."
            )

    for part, other_part in zip(_parts(first), _parts(other), strict=True):
        outcomes, other_outcomes = (
            p.reader.responses if isinstance(p, MarkerSpec) else p.reader.outcomes for p in (part, other_part)
        )
        for outcome, other_outcome in zip(outcomes, other_outcomes, strict=True):
            if not _is_same(outcome.expression, other_outcome.expression):
                raise DataError(
                    f"{outcome.label} is not the same function of the table in fits[0] and fits[{position}], so their "
                    "coefficients are on different scales. Compute it as a column of each data set, with one centre "
                    "and one scale for them all."
                )


def _with_columns_of(first: ModelSpec, specs: ModelSpec) -> ModelSpec:
    """Returns a model with the first's columns. What it knows of its own rows, such as their range in time, stays."""
    markers = [
        replace(shared, reader=marker.reader) for shared, marker in zip(first.markers, specs.markers, strict=True)
    ]
    events = [
        replace(shared, reader=event.reader, changing=event.changing, end=event.end, clock_range=event.clock_range)
        for shared, event in zip(first.events, specs.events, strict=True)
    ]
    return ModelSpec(specs.options, markers, events)


def _refit(first: FittedModel, fit: FittedModel, finding: str, progress: Progress) -> FittedModel:
    """Fits one data set again with the first fit's columns. ``finding`` says how they differ, for any error."""
    if fit.problem is None:
        raise JointVAError(
            f"{finding}, so the coefficients cannot be averaged. The fit was saved without its data, and cannot be "
            "made again with the first's. Save the fits with include_data=True, or pool them before saving."
        )
    start = estimates_by_key(first) if first.converged else {}
    try:
        return refit_with_columns(fit, _with_columns_of(first.specs, fit.specs), start, progress.on_step)
    except DataError as error:
        raise DataError(
            f"{finding}, and its data cannot be fitted with the first's: {error} If only some data sets have a level, "
            "merge it with another in all of them. Give cut() breaks that cover every data set."
        ) from None


def align(
    fits: Sequence[FittedModel], may_refit: bool, progress: Progress
) -> tuple[list[FittedModel], dict[int, list[str]]]:
    """Returns fits with the same columns, and by the position of each that was made again, the terms that differed."""
    first = fits[0]
    for position, fit in enumerate(fits[1:], start=1):
        difference = _model_difference(first, fit)
        if difference is not None:
            raise FormulaError(f"fits[{position}] is not of the same model as fits[0]: {difference}.")
        _require_same_outcomes(first.specs, fit.specs, position)

    aligned = []
    refitted = {}
    for position, fit in enumerate(fits):
        terms = differing_terms(first.specs, fit.specs)
        if terms:
            finding = f"In fits[{position}], the knots, scale or levels of {', '.join(terms)} differ from fits[0]'s"
            if not may_refit:
                raise DataError(
                    f"{finding}, so the coefficients cannot be averaged. Write them out in the formula, or pass "
                    "refit=True to fit every data set with the first's."
                )
            fit = _refit(first, fit, finding, progress)
            refitted[position] = terms
        if fit.layout.all_keys != first.layout.all_keys:
            odd = sorted(set(fit.layout.all_keys) ^ set(first.layout.all_keys))
            raise DataError(f"Only one of fits[0] and fits[{position}] has the parameter {name_some(odd)}.")
        aligned.append(fit)
    return aligned, refitted
