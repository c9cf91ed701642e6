"""The difference in a marker's mean, or in a log hazard, between two settings of its variables.

A variable is a covariate, the time, or an association such as value(bili). Only the columns that read a changed
variable are evaluated. The others cancel, so their covariates need no values.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.cohort import History
from ...design.curves import Curve
from ...design.events import EventSpec
from ...design.features import Feature
from ...design.hazard_columns import mean_columns
from ...design.info import ModelSpec
from ...design.markers import MarkerSpec
from ...errors import DataError, FormulaError, JointVAError, did_you_mean, name_some
from ...formula.columns import Columns, Product
from ...formula.expressions import Expression, Frame
from ...formula.factors import Factor
from ...formula.functions import NotNumbersError
from ...formula.labels import as_labels
from ...formula.sigma import PREFIX
from ...parameters.order import ParameterOrder
from .calls import association_calls, association_columns, calls_in_functions
from .linearity import Shape, are_linear_in
from .table import Contrast

Setting = Mapping[str, Any]  # one value for each of some variables


def _variables_of(factors: Product) -> frozenset[str]:
    """Returns the variables that a product reads."""
    return frozenset().union(*(factor.expression.variables for factor in factors))


def _reading(columns: Columns, variables: Collection[str]) -> Columns:
    """Returns the columns that read any of the variables."""
    return columns.select(lambda factors: not _variables_of(factors).isdisjoint(variables))


def as_variables(columns: Columns, is_chosen: Callable[[Factor], bool]) -> Columns:
    """Returns the same columns, in which each chosen factor is read from a variable of its own name."""
    factor_for = {
        factor: replace(factor, expression=Expression(column=factor.name)) if is_chosen(factor) else factor
        for factor in columns.factors
    }
    return Columns(tuple(tuple(factor_for[factor] for factor in factors) for factors in columns.products), columns.time)


def _frame_of(setting: Setting, variables: Collection[str], time: str) -> Frame:
    """Returns some variables of a setting as a frame of one row. Refuses a setting that lacks any."""
    absent = sorted(set(variables) - set(setting))
    if absent == [time]:
        raise FormulaError(f"The contrast changes with {time!r}. Say when, with times=.")
    if absent:
        covariates = [variable for variable in absent if variable != time]
        also = f", and on {time!r}, which times= gives" if time in absent else ""
        raise FormulaError(f"The contrast depends on {name_some(covariates, 12)}, which at= must give{also}.")

    frame: dict[str, Any] = {}
    for variable in variables:
        value = setting[variable]
        if isinstance(value, str):
            frame[variable] = as_labels(np.array([value], dtype=object))
        else:
            frame[variable] = np.array([value], dtype=bool if isinstance(value, bool) else float)
    return frame


def _checked(evaluate: Callable[[], np.ndarray], columns: Columns, setting: Setting) -> np.ndarray:
    """Evaluates columns at one point, as (columns,). Refuses a setting at which they are not finite numbers."""
    where = ", ".join(f"{variable} = {setting[variable]!r}" for variable in sorted(columns.variables))
    try:
        values = evaluate()[:, 0]
    except NotNumbersError as error:
        raise DataError(f"At {where}, {error}") from None
    except ValueError as error:  # numpy's own, when text reaches a plain column or a spline
        has_text = any(isinstance(setting[variable], str) for variable in columns.variables)
        if isinstance(error, JointVAError) or not has_text:
            raise
        raise DataError(f"At {where}, numbers are needed, but there is text.") from None
    if not np.isfinite(values).all():
        raise DataError(f"At {where}, {columns.names[np.argmin(np.isfinite(values))]} is not a finite number.")
    return values


def _values_at(columns: Columns, setting: Setting) -> np.ndarray:
    """Evaluates columns at a setting, as (columns,)."""
    frame = _frame_of(setting, columns.variables, columns.time)
    return _checked(lambda: columns.at_rows(frame, 1), columns, setting)


def curve_at(specs: ModelSpec, event: EventSpec, columns: Columns, feature: Feature, setting: Setting) -> np.ndarray:
    """Evaluates a feature of a marker's columns, as the event sees them at a setting.

    The covariates hold from the origin on. On gap time, the setting's time is that of a first gap from the origin.
    """
    time = specs.options.time
    origin = specs.options.origin
    frame = _frame_of(setting, columns.variables - {time}, time)
    t = _frame_of(setting, [time], time)[time] + (origin if event.reader.options.gap_time else 0.0)
    subject = np.zeros(1, dtype=np.intp)
    curve = Curve(columns, History(subject, frame, np.full(1, origin)), origin, max(event.end, float(t[0])))
    return _checked(lambda: curve.feature(feature, subject, t), columns, setting)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A marker's mean on the scale of its link, or an event's log hazard, as a function of variables."""

    specs: ModelSpec
    part: MarkerSpec | EventSpec
    columns: Columns  # each has the coefficient of its name; an association's column is the marker times its multiplier
    follows_markers: bool  # whether a change also moves the linked markers' means, and with them the hazard

    @classmethod
    def of(cls, specs: ModelSpec, part: MarkerSpec | EventSpec, follows_markers: bool) -> "Predictor":
        products = part.fixed.products
        if isinstance(part, EventSpec):
            products += association_columns(part).products
        return cls(specs, part, Columns(products, specs.options.time), follows_markers)

    @cached_property
    def linked_means(self) -> dict[str, Columns]:
        """By an association's call, such as value(bili), the fixed columns and offsets of its marker."""
        if not isinstance(self.part, EventSpec):
            return {}
        no_mean = Columns((), self.columns.time)
        return {
            call: mean_columns(self.specs.markers[feature.part], feature) if feature.has_mean else no_mean
            for call, feature in association_calls(self.part).items()
        }

    @cached_property
    def all_columns(self) -> Columns:
        """Every column through which a variable can act."""
        column_sets = [self.columns, self.part.offsets, *(self.linked_means.values() if self.follows_markers else ())]
        return Columns(tuple(factors for columns in column_sets for factors in columns.products), self.columns.time)

    def is_linear_in(self, shape: Shape, variable: str) -> bool:
        """Tells whether the predictor is linear in a function of the variable that has this shape."""
        if self.follows_markers:  # value(m):x is quadratic in x if x also moves m
            for call, mean in self.linked_means.items():
                if variable in mean.variables and variable in _reading(self.columns, [call]).variables:
                    return False
        return are_linear_in(shape, self.all_columns.products, variable)

    def require_known_levels(self, setting: Setting) -> None:
        """Refuses text that the fit never saw in a column that a formula compares, as in ``drug == 'placebo'``."""
        for reader in (self.part.reader, *(marker.reader for marker in self.specs.markers)):
            for column, levels in reader.compared_text.items():
                if column in setting and setting[column] not in levels:
                    hint = did_you_mean(setting[column], levels)
                    raise DataError(f"{setting[column]!r} is not a level of {column!r}.{hint}")

    def difference(self, label: str, variable: str, before: Setting, after: Setting) -> Contrast:
        """Returns the predictor at ``after`` less that at ``before``. The two differ only in ``variable``."""
        self.require_known_levels(before)
        self.require_known_levels(after)
        keys = ParameterOrder(self.specs).keys

        if isinstance(self.part, EventSpec) and variable in self.linked_means:
            # The other calls in a linear combination cancel, whatever their values.
            linear_calls = dict.fromkeys(self.linked_means.keys() - calls_in_functions(self.part).keys(), 0.0)
            before = {**linear_calls, **before}
            after = {**linear_calls, **after}

        columns = _reading(self.columns, [variable])
        weights = np.zeros(len(keys))
        positions = [keys.index((self.part.name, name)) for name in columns.names]
        weights[positions] = _values_at(columns, after) - _values_at(columns, before)

        offsets = _reading(self.part.offsets, [variable])
        constant = float((_values_at(offsets, after) - _values_at(offsets, before)).sum())
        if not self.follows_markers:
            return Contrast(label, weights, constant)

        # The hazard is linear in each association, so a shift in a marker's mean adds the shift times its coefficient.
        products = np.zeros((len(keys), len(keys)))
        for call in self.linked_means:
            shift_weights, shift_constant = self._shift_in_mean(call, variable, before, after)
            if shift_constant or shift_weights.any():
                self._require_linear(call, variable)
                multipliers = _reading(self.columns, [call])
                positions = [keys.index((self.part.name, name)) for name in multipliers.names]
                at_zero = {**after, **dict.fromkeys(self.linked_means, 0.0)}
                per_unit = _values_at(multipliers, {**at_zero, call: 1.0}) - _values_at(multipliers, at_zero)
                weights[positions] += per_unit * shift_constant
                products[positions] += np.outer(per_unit, shift_weights)
        return Contrast(label, weights, constant, products)

    def _require_linear(self, call: str, variable: str) -> None:
        """Refuses to follow a change through a call in which the hazard is not linear."""
        assert isinstance(self.part, EventSpec)
        in_functions = calls_in_functions(self.part)
        if call in in_functions:
            raise FormulaError(
                f"holding='random effects' cannot be used for a change in {variable!r}: through {in_functions[call]}, "
                "its effect is another for each subject. Use holding='markers', or standardise() for the effect on the "
                "cohort's risk."
            )

    def _shift_in_mean(self, call: str, variable: str, before: Setting, after: Setting) -> tuple[np.ndarray, float]:
        """Returns how far a change moves an association's marker: weights of the coefficients, and a constant."""
        assert isinstance(self.part, EventSpec)
        event = self.part
        feature = association_calls(event)[call]
        keys = ParameterOrder(self.specs).keys
        weights = np.zeros(len(keys))
        if not feature.has_mean:
            return weights, 0.0
        marker = self.specs.markers[feature.part]
        time = self.columns.time
        if (feature.follows_curve and variable in marker.random.variables) or variable == time:
            raise FormulaError(
                f"holding='random effects' cannot be used for a change in {variable!r}, which moves {call} by another "
                "amount for each subject. Use holding='markers'."
            )

        def shift_in(columns: Columns) -> np.ndarray:
            if not columns.products:
                return np.empty(0)
            is_constant = (
                time not in columns.variables and feature.kind != "area"
            )  # an area grows even under a constant
            any_time = {time: event.clock_range[1]} if is_constant else {}
            at_after = curve_at(self.specs, event, columns, feature, {**any_time, **after})
            return at_after - curve_at(self.specs, event, columns, feature, {**any_time, **before})

        if feature.is_variability:
            of_sigma = _reading(self.linked_means[call], [variable])
            weights[[keys.index((marker.name, PREFIX + name)) for name in of_sigma.names]] = shift_in(of_sigma)
            return weights, 0.0
        fixed = _reading(marker.fixed, [variable])
        weights[[keys.index((marker.name, name)) for name in fixed.names]] = shift_in(fixed)
        return weights, float(shift_in(_reading(marker.offsets, [variable])).sum())
