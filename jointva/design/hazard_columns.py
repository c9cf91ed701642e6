"""Which columns make up one event's log hazard, and in what order. `hazards.Hazard` evaluates them.

The fixed part is z(t)'gamma. The columns of z are

1. the formula's columns that are constant within every subject, which the kernels store once a subject;
2. the formula's columns that vary, with time or with a covariate that changes, which they store at every node;
3. under ``association="mean"``, each feature of a marker's fixed columns and offsets, such as their value or slope.
   Their coefficients are not free: they are alpha times the marker's beta, or alpha itself for an offset. For
   variability(m), the columns and coefficients are those of the marker's ``sigma=``.

The random part is a combination of the random columns, which are

1. a column of ones, if the event has a frailty;
2. the columns of each association basis: a feature of a marker's random-effect columns, or ones for a plain effect.

For example, take a marker with ``(year | id)`` and a hazard with ``ns(year, 2) + age + value(y) + slope(y)``. Then z is
(1, age, ns[1], ns[2]). The random columns are (1, year) for the value and (0, 1) for the slope. Only two of those four
are independent, so phi, which hazard_scaling.py makes from them, has two functions.

A non-linear association is its multiplier times some functions of *arguments*. Each argument is a linear predictor of
its own, in the same z and random columns as the log hazard. The multiplier is a column of z whose coefficient is zero.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..formula.columns import Columns
from ..formula.factors import Factor
from .events import EventSpec
from .features import Combination, Feature
from .markers import MarkerSpec

_ONES = Feature("constant")


class AssociationBasis(NamedTuple):
    """Random columns as a feature sees them. Features with equal bases share the columns."""

    feature: Feature  # without a weight, and of the first marker that has these random-effect columns
    multiplier: int | None  # the column of the event's multipliers, as for value(y):age; None for a main effect


class PlacedFeature(NamedTuple):
    """A feature, with the places of its columns."""

    feature: Feature
    multiplier: int | None  # as in `AssociationBasis`
    mean: Columns  # its marker's fixed columns and offsets, or the ones of a constant; empty if z has none of it
    n_coefficients: int  # the first of those columns have the marker's beta, and the others a coefficient of one
    in_z: slice  # where they lie in z
    in_random: slice  # where its basis lies among the random columns


class HazardColumns:
    """The order of the columns in z, and of the random columns, for one event."""

    constant: Columns  # the formula's columns that are constant within every subject
    varying: Columns  # the formula's other columns
    order: np.ndarray  # for each of the formula's columns in z, its position in the formula

    arguments: list[Combination]  # of the non-linear associations' functions, without repeats
    non_linear: list[int]  # the associations that are computed from the arguments
    of_associations: list[list[PlacedFeature]]  # for each association; a non-linear one has just its multiplier
    of_arguments: list[list[PlacedFeature]]  # for each argument; the last is a constant, by which it is centred
    n_z: int  # the columns of z in the user's units

    has_interactions: bool  # whether any association is multiplied by something
    n_random_columns: int
    association_bases: dict[AssociationBasis, slice]  # where each distinct basis lies among the random columns

    association_starts: dict[int, int]  # by each association that has columns in z, its first in the kernels' z
    argument_starts: list[int]  # likewise for each argument
    n_varying: int  # the columns of the kernels' z that are not constant

    def __init__(self, event: EventSpec, markers: Sequence[MarkerSpec], mean_association: bool) -> None:
        self.event = event
        self.markers = markers
        self._mean_association = mean_association
        self._order_formula_columns()
        self._find_arguments()
        self._place_features()
        self._order_kernel_columns()

    @property
    def with_means(self) -> list[PlacedFeature]:
        """The features that have columns in z, in the order of those."""
        combinations = [*self.of_associations, *self.of_arguments]
        return [placed for combination in combinations for placed in combination if placed.mean.products]

    def loadings(
        self,
        combination: Sequence[PlacedFeature],
        marker_effects: Sequence[slice],
        frailties: Mapping[int, int],
        d: int,
    ) -> np.ndarray:
        """Returns the (random columns, d) matrix that takes the random effects to the weights of the random columns."""
        loadings = np.zeros((self.n_random_columns, d))
        for placed in combination:
            effects = placed.feature.effects(marker_effects, frailties)
            loadings[placed.in_random, effects] += placed.feature.weight * np.eye(effects.stop - effects.start)
        return loadings

    def _order_formula_columns(self) -> None:
        """Puts the constant columns before the varying ones."""
        fixed = self.event.fixed
        changing = self.event.changing | {fixed.time}

        def varies(factors: tuple[Factor, ...]) -> bool:
            return any(factor.expression.variables & changing for factor in factors)

        self.constant = fixed.select(lambda factors: not varies(factors))
        self.varying = fixed.select(varies)
        self.order = np.array([varies(factors) for factors in factors_by_column(fixed)]).argsort(kind="stable")

    def _find_arguments(self) -> None:
        """Lists the arguments, and the associations that are functions of them.

        Those include value(m) beside I(value(m)^2). The two may be large and all but cancel, and it is their sum that
        a small rule can integrate.
        """
        associations = self.event.associations
        factors = [
            factor for association in associations if not association.is_linear for factor in association.factors
        ]
        self.arguments = list(dict.fromkeys(factor.argument for factor in factors))
        self.non_linear = [
            index for index, association in enumerate(associations) if association.factors[0].argument in self.arguments
        ]

    def _place_features(self) -> None:
        """Gives each feature its columns: after the formula's in z, and after the frailty's among the random ones."""
        stand_ins = self.event.association_factors
        is_main_effect = [
            all(factor.name in stand_ins for factor in factors) for factors in factors_by_column(self.event.multipliers)
        ]
        self.has_interactions = not all(is_main_effect)

        self.n_z = len(self.order)
        self.n_random_columns = int(self.event.has_frailty)
        self.association_bases = {}
        self.of_associations = []
        for index, association in enumerate(self.event.associations):
            features = [_ONES] if index in self.non_linear else association.features
            multiplier = None if is_main_effect[index] else index
            self.of_associations.append([self._place(feature, multiplier) for feature in features])
        no_constant = Feature("constant", weight=0.0)
        self.of_arguments = [
            [self._place(feature, None) for feature in (*argument, no_constant)] for argument in self.arguments
        ]

    def _place(self, feature: Feature, multiplier: int | None) -> PlacedFeature:
        """Adds a feature's columns to z, and its basis to the random columns unless they have it."""
        time = self.event.fixed.time
        mean = Columns(((),) if feature.kind == "constant" else (), time)
        n_coefficients = 0
        if feature.has_mean and self._mean_association:
            marker = self.markers[feature.part]
            mean = mean_columns(marker, feature)
            n_coefficients = len(marker.sigma_terms if feature.is_variability else marker.fixed.names)
        in_z = slice(self.n_z, self.n_z + len(mean.names))
        self.n_z = in_z.stop
        if feature.kind == "constant":
            return PlacedFeature(feature, multiplier, mean, n_coefficients, in_z, slice(0, 0))

        basis = AssociationBasis(_ONES, multiplier)
        width = 1
        if feature.follows_curve:
            first = _first_with_same_random_columns(self.markers, feature.part)
            basis = AssociationBasis(Feature(feature.kind, first, feature.lag, feature.window), multiplier)
            width = len(self.markers[first].random.names)
        if basis not in self.association_bases:
            self.association_bases[basis] = slice(self.n_random_columns, self.n_random_columns + width)
            self.n_random_columns += width
        return PlacedFeature(feature, multiplier, mean, n_coefficients, in_z, self.association_bases[basis])

    def _order_kernel_columns(self) -> None:
        """Puts the associations and the arguments after the formula's columns in the kernels' z.

        The kernels see each as one column for its least-squares mean, offsets included, and then one for each of its
        markers' coefficients. A non-linear association has its multiplier in the place of those.
        """
        end = len(self.order)
        self.association_starts = {}
        for index, combination in enumerate(self.of_associations):
            if any(placed.mean.products for placed in combination):
                self.association_starts[index] = end
                end += 2 if index in self.non_linear else 1 + sum(placed.n_coefficients for placed in combination)
        self.argument_starts = []
        for combination in self.of_arguments:
            self.argument_starts.append(end)
            end += 1 + sum(placed.n_coefficients for placed in combination)
        self.n_varying = end - len(self.constant.names)


def mean_columns(marker: MarkerSpec, feature: Feature) -> Columns:
    """Returns a marker's fixed columns, and then its offsets; or for its variability, the columns of ``sigma=``."""
    if feature.is_variability:
        assert marker.sigma is not None
        return marker.sigma
    return Columns((*marker.fixed.products, *marker.offsets.products), marker.fixed.time)


def factors_by_column(columns: Columns) -> list[tuple[Factor, ...]]:
    """Returns, for each column, the factors of the product that it belongs to."""
    products = zip(columns.products, columns.names_by_product, strict=True)
    return [factors for factors, names in products for _ in names]


def _has_only_plain_time(marker: MarkerSpec) -> bool:
    """Returns whether the marker's random-effect columns have nothing but an intercept and the time as it stands."""
    return all(factor.expression.column == marker.random.time for factor in marker.random.factors)


def _first_with_same_random_columns(markers: Sequence[MarkerSpec], index: int) -> int:
    """Returns the first marker whose random-effect columns are surely the same functions as marker ``index`` has.

    Equal names are not enough in general, since each marker has its own knots and its own history of covariates.
    """
    if not _has_only_plain_time(markers[index]):
        return index
    names = markers[index].random.names
    return next(k for k, other in enumerate(markers) if other.random.names == names and _has_only_plain_time(other))
