"""What an association coefficient multiplies: a linear combination of the markers' features, or functions of such.

A feature is linear in a marker's coefficients, so it acts on the marker's columns and leaves the coefficients alone.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..formula.expressions import Expression

CURVE_KINDS = ("value", "slope", "area", "change")  # the features of a marker's curve, which change with time


@dataclass(frozen=True)
class Feature:
    """One call such as value(bili, lag=1), times a number."""

    kind: str  # the call's function; or "constant" for the 2 in I(value(bili) - 2)
    part: int = 0  # the index of the marker; for a frailty, that of the event
    lag: float = 0.0
    window: float = math.inf  # of an area or a change
    effect: int = 0  # for ranef, the index among the marker's random effects; for variability, among the subject's
    weight: float = 1.0
    name: str = field(default="", compare=False)  # the call, as it is written

    @property
    def follows_curve(self) -> bool:
        return self.kind in CURVE_KINDS

    @property
    def is_variability(self) -> bool:
        return self.kind == "variability"

    @property
    def has_mean(self) -> bool:
        """Whether it has a fixed part: a marker's mean curve, or the fixed terms of its ``sigma=``."""
        return self.follows_curve or self.is_variability

    @property
    def marker(self) -> int | None:
        """The index of the marker, if it is a feature of one."""
        return None if self.kind in ("frailty", "constant") else self.part

    @property
    def delays(self) -> tuple[float, ...]:
        """How long before the present the curve is read. A time before the origin counts as the origin."""
        return (self.lag,) if self.window == math.inf else (self.lag, self.lag + self.window)

    def effects(self, marker_effects: Sequence[slice], frailties: Mapping[int, int]) -> slice:
        """Returns the random effects that it depends on. The arguments are the results of `effect_positions`."""
        if self.kind == "constant":
            return slice(0, 0)
        if self.follows_curve:
            return marker_effects[self.part]
        if self.is_variability:
            return slice(self.effect, self.effect + 1)
        position = frailties[self.part] if self.kind == "frailty" else marker_effects[self.part].start + self.effect
        return slice(position, position + 1)


Combination = tuple[Feature, ...]  # a sum


@dataclass(frozen=True, eq=False)
class AssociationFactor:
    """One column of a factor that holds a call: a linear combination of features, or a function of one."""

    name: str  # of the whole factor, such as ns(value(bili), 3)
    argument: Combination
    function: Expression | None = None  # of one column, which is named as the argument is written
    column: int = 0  # which of the function's columns

    @property
    def argument_name(self) -> str:
        """The argument as it is written, such as value(bili)."""
        return self.name if self.function is None else min(self.function.variables)

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        """Evaluates the function at some values of the argument."""
        if self.function is None:
            return argument
        values = np.asarray(self.function({self.argument_name: argument.ravel()}), dtype=float)
        return np.atleast_2d(values)[self.column].reshape(argument.shape)


@dataclass(frozen=True, eq=False)
class Association:
    """What one coefficient alpha multiplies, besides any covariates: the product of some factors."""

    name: str  # such as value(bili), or value(bili):age
    factors: tuple[AssociationFactor, ...]

    @property
    def is_linear(self) -> bool:
        """Whether it is linear in the random effects. It then has one factor, which is its own argument."""
        return len(self.factors) == 1 and self.factors[0].function is None

    @property
    def features(self) -> list[Feature]:
        """The features in all its factors."""
        return [feature for factor in self.factors for feature in factor.argument]

    @property
    def curve_features(self) -> list[Feature]:
        """Those of them that follow a marker's curve."""
        return [feature for feature in self.features if feature.follows_curve]
