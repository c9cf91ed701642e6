"""Binds the terms of a hazard that hold calls such as ``value(bili)``, and lists the associations that they give."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from ..errors import FormulaError, did_you_mean, name_some
from ..formula.associations import (
    calls_in,
    function_call,
    functions_in,
    holds_association,
    is_linear,
    options_of,
    replaced,
)
from ..formula.columns import Columns, bind_columns
from ..formula.expressions import Binder, Expression
from ..formula.factors import Factor, FactorVariants
from ..formula.labels import Labels
from ..formula.learning import learning_advice, learns_from_data
from ..formula.parts import EventFormula, frailty_error
from ..formula.samples import Sample
from ..formula.syntax import Node, name
from ..formula.terms import Term
from .features import Association, AssociationFactor, Combination, Feature
from .markers import MarkerSpec, sigma_positions

_TRIAL_VALUES = np.linspace(-2.0, 2.0, 9)  # of an argument, on which a function that learns nothing is tried out


@dataclass(frozen=True)
class LinkableParts:
    """The parts of a model to which a hazard can be linked."""

    markers: Sequence[MarkerSpec]
    events: Mapping[str, EventFormula]  # by name, in the model's order
    # Gives a marker's measured responses, as a column of the given name. None in a study that is yet to be simulated.
    responses: Callable[[int, str], Sample] | None


@dataclass(frozen=True)
class _AssociationBinder:
    """Binds the factors of one event's formula that hold calls."""

    event: str
    parts: LinkableParts
    scope: Mapping[str, Any]  # the caller's variables

    def _duration(self, association: Node, option: str, value: Node) -> float:
        """Returns a call's lag or window."""
        duration = Binder(Sample({}), self.scope)(value).constant
        if not isinstance(duration, Real) or isinstance(duration, bool) or math.isnan(duration):
            raise FormulaError(f"in {association}, {option}= must be one number, in the model's unit of time.")
        if option == "lag" and not 0 <= float(duration) < math.inf:
            reason = "a hazard cannot depend on the marker's future" if duration < 0 else "it must be finite"
            raise FormulaError(f"{association} has a lag of {duration}, but {reason}. A lag of 1 looks one unit back.")
        if option == "window" and duration <= 0:
            raise FormulaError(
                f"{association} has a window of {duration}. It must be positive, and ends at the present."
            )
        return float(duration)

    def _frailty(self, association: Node) -> Feature:
        """Returns the feature for frailty(other)."""
        events = self.parts.events
        other = association.arguments[0].bare.label
        if other not in events:
            raise frailty_error(association, [event for event in events if event != self.event])
        if other == self.event:
            raise FormulaError(f"{association} names this event itself. Its own frailty is (1 | id).")
        if events[other].group is None:
            raise FormulaError(f"{association} needs a frailty in {other!r}. Add (1 | id) to that event's formula.")
        if events[other].shared_frailties:
            raise FormulaError(
                f"{association} is ambiguous, as {other!r} has both a frailty of its own and that of another event. "
                "Give one event (1 | id), and name that event in the others."
            )
        return Feature("frailty", list(events).index(other))

    def _random_effects(self, association: Node, marker: int) -> dict[str, Feature]:
        """Returns the features for ranef(m) or ranef(m)[year], by what each adds to the call's name."""
        spec = self.parts.markers[marker]
        effects = spec.random.names
        if not effects:
            raise FormulaError(f"{association} is empty, as {spec.name!r} has no random effects. Add (1 | id) to it.")
        if association.kind != "index":
            return {f"[{effect}]": Feature("ranef", marker, effect=index) for index, effect in enumerate(effects)}
        key = association.children[1]
        effect = key.label if key.kind == "text" else str(key)
        if effect not in effects:
            raise FormulaError(
                f"{association} names none of the random effects of {spec.name!r}, which are {name_some(effects)}."
                f"{did_you_mean(effect, effects)}"
            )
        return {"": Feature("ranef", marker, effect=effects.index(effect))}

    def _variability(self, association: Node, marker: int) -> Feature:
        """Returns the feature for variability(m)."""
        spec = self.parts.markers[marker]
        if not spec.reader.is_gaussian:
            raise FormulaError(
                f"{association} is a log residual standard deviation, which the {spec.family} family does not have."
            )
        if not spec.has_random_sigma:
            raise FormulaError(
                f"{association} needs a residual standard deviation that differs between subjects. Give {spec.name!r} "
                "one, as in Marker(..., sigma='~ (1 | id)')."
            )
        return Feature("variability", marker, effect=sigma_positions(self.parts.markers)[marker])

    def _features(self, association: Node) -> dict[str, Feature]:
        """Returns the feature for each of a call's columns, by what that adds to its name. Most calls have one."""
        features = self._unnamed_features(association)
        return {suffix: replace(feature, name=f"{association}{suffix}") for suffix, feature in features.items()}

    def _unnamed_features(self, association: Node) -> dict[str, Feature]:
        """Does the work of `_features`, but for their names."""
        node = function_call(association)
        if node.function == "frailty":
            return {"": self._frailty(node)}
        marker = [marker.name for marker in self.parts.markers].index(node.arguments[0].label)
        if node.function == "ranef":
            return self._random_effects(association, marker)
        if node.function == "variability":
            return {"": self._variability(node, marker)}
        options = {option: self._duration(node, option, value) for option, value in options_of(node).items()}
        return {"": Feature(str(node.function), marker, options.get("lag", 0.0), options.get("window", math.inf))}

    def _one_feature(self, association: Node) -> Feature:
        """Returns the feature for a call inside an expression."""
        features = self._features(association)
        if len(features) > 1:
            raise FormulaError(
                f"{association} is several random effects. Inside an expression, pick one, as in "
                f"{association}{list(features)[-1]}."
            )
        return next(iter(features.values()))

    def _combination(self, node: Node) -> Combination:
        """Returns the features of a linear node. Their weights come from evaluating it at zero and at each unit."""
        calls = calls_in(node)
        if calls == [node]:
            return (self._one_feature(node),)
        corners = np.eye(1 + len(calls))[1:]
        frame = {str(association): corner for association, corner in zip(calls, corners, strict=True)}
        as_columns = replaced(node, lambda inner: name(str(inner)) if inner in calls else None)
        values = np.asarray(Binder(Sample(frame), self.scope).with_values(as_columns)[1], dtype=float)
        if not np.isfinite(values).all():
            raise FormulaError(f"the constants in {node} are not finite numbers.")

        features = [*map(self._one_feature, calls), Feature("constant")]
        weights = [*(values[1:] - values[0]), values[0]]
        return tuple(replace(f, weight=float(weight)) for f, weight in zip(features, weights, strict=True) if weight)

    def _values_to_learn_from(self, function: Node, argument: Combination, column: str) -> Sample:
        """Returns values of an argument. Knots and scales are learnt from the measurements, if it has such."""
        learner = next((node for node in function.walk() if learns_from_data(node, self.scope)), None)
        if learner is None or not any(node == name(column) for node in learner.walk()):
            return Sample({column: _TRIAL_VALUES})
        is_value = [feature.kind for feature in argument] == ["value"]
        if self.parts.responses is None:
            lacking = "are yet to be simulated"
        elif is_value and self.parts.markers[argument[0].part].reader.is_gaussian:
            return self.parts.responses(argument[0].part, column)
        else:
            lacking = "are only on the scale of a Gaussian marker's value()"
        raise FormulaError(
            f"{learner} would have to learn from the measurements, which {lacking}. {learning_advice(learner, column)}"
        )

    def _function_columns(self, factor: Node, function: Node, argument: Node) -> list[AssociationFactor]:
        """Returns a factor for each column of one function of one argument."""
        column = str(argument)
        combination = self._combination(argument)
        of_column = replaced(function, lambda node: name(column) if node == argument else None)
        sample = self._values_to_learn_from(of_column, combination, column)
        expression, values = Binder(sample, self.scope).with_values(of_column)
        if isinstance(values, Labels) or np.asarray(values).dtype == bool:
            raise jump_error(str(factor), column)
        n_columns = len(values) if np.ndim(values) == 2 else 1
        return [AssociationFactor(str(factor), combination, expression, index) for index in range(n_columns)]

    def columns_of(self, factor: Node) -> dict[str, tuple[AssociationFactor, ...]]:
        """Returns, by what each of a factor's columns adds to its name, the functions whose product the column is."""
        if calls_in(factor) == [factor]:
            features = self._features(factor)
            return {
                suffix: (AssociationFactor(str(factor), (feature,), column=index),)
                for index, (suffix, feature) in enumerate(features.items())
            }
        if is_linear(factor):
            return {"": (AssociationFactor(str(factor), self._combination(factor)),)}

        by_function = [self._function_columns(factor, *function) for function in functions_in(factor)]
        if len(by_function) > 1 and any(len(columns) > 1 for columns in by_function):
            raise FormulaError(
                f"{factor} multiplies a basis of several columns inside I(). Write the product with ':'."
            )
        products = list(product(*by_function))
        return {"" if len(products) == 1 else f"[{index + 1}]": factors for index, factors in enumerate(products)}


def jump_error(factor: str, argument: str) -> FormulaError:
    """Returns the error for a step function of a marker."""
    return FormulaError(
        f"{factor} jumps, or all but jumps, as {argument} changes. The marker's true value is never known exactly, and "
        f"a jump cannot be integrated over accurately. Write a smooth step, plogis(({argument} - threshold) / width), "
        f"or a bend, pmax({argument} - threshold, 0)."
    )


def _stand_in(factor: Node, suffixes: tuple[str, ...]) -> FactorVariants:
    """Returns the columns of ones that stand for a factor among the multipliers. The design multiplies it in later."""
    ones = 1.0 if len(suffixes) == 1 else np.ones((len(suffixes), 1))
    return FactorVariants(Factor(str(factor), Expression(constant=ones), suffixes))


def bind_associations(
    event: str, terms: Sequence[Term], binder: Binder, parts: LinkableParts
) -> tuple[Columns, tuple[Association, ...]]:
    """Returns the columns that multiply an event's associations, and the association of each column."""
    association_binder = _AssociationBinder(event, parts, binder.scope)
    linked = dict.fromkeys(factor for term in terms for factor in term if holds_association(factor))
    columns_of = {str(factor): association_binder.columns_of(factor) for factor in linked}
    stand_ins = {factor: _stand_in(factor, tuple(columns_of[str(factor)])) for factor in linked}
    multipliers = bind_columns(terms, binder, str(binder.time), stand_ins)

    associations = []
    for factors, names in zip(multipliers.products, multipliers.names_by_product, strict=True):
        # A covariate's columns add no functions. Among a product's columns the first factor varies fastest.
        by_factor = [
            list(columns_of[factor.name].values()) if factor.name in columns_of else [()] * len(factor.suffixes)
            for factor in factors
        ]
        for column_name, chosen in zip(names, product(*reversed(by_factor)), strict=True):
            associations.append(Association(column_name, tuple(f for column in reversed(chosen) for f in column)))
    return multipliers, tuple(associations)
