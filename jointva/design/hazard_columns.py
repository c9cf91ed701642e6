"""Which columns make up one event's log hazard, and in what order. `hazards.Hazard` evaluates them.

The fixed part is z(t)'gamma. The columns of z are

1. the formula's columns that are constant within every subject, which the kernels store once a subject;
2. the formula's columns that vary, with time or with a covariate that changes, which they store at every node;
3. under ``association="mean"``, for each association, the value, slope or area of its marker's fixed columns and
   offsets. Their coefficients are not free: they are alpha times the marker's beta, or alpha itself for an offset.

The random part is a combination of the random columns, which are

1. a column of ones, if the event has a frailty;
2. the columns of each association basis: the value, slope or area of a marker's random-effect columns.

For example, take a marker with ``(year | id)`` and a hazard with ``ns(year, 2) + age + value(y) + slope(y)``. Then z is
(1, age, ns[1], ns[2]). The random columns are (1, year) for the value and (0, 1) for the slope. Only two of those four
are independent, so phi, which hazard_scaling.py makes from them, has two functions.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formula.columns import Columns
from ..formula.factors import Factor
from .events import EventSpec
from .markers import MarkerSpec


class AssociationBasis(NamedTuple):
    """A marker's random-effect columns as an association sees them. Associations with equal bases share the columns."""

    marker: int  # the first marker that has these random-effect columns
    order: int  # of the derivative in time, as in `Association`
    multiplier: int | None  # the column of the event's multipliers, as for value(y):age; None for a main effect


class HazardColumns:
    """The order of the columns in z, and of the random columns, for one event."""

    constant: Columns  # the formula's columns that are constant within every subject
    varying: Columns  # the formula's other columns
    order: np.ndarray  # for each of the formula's columns in z, its position in the formula
    means: list[Columns]  # for each of `mean_associations`, its marker's fixed columns and offsets
    mean_starts: np.ndarray  # for each of those, where its columns start in the kernels' z
    n_varying: int  # the columns of the kernels' z that are not constant, the means' included

    has_interactions: bool  # whether any association is multiplied by something
    n_random_columns: int
    association_bases: dict[AssociationBasis, slice]  # where each distinct basis lies among the random columns
    random_columns_of: list[slice]  # for each association, where its basis lies

    def __init__(self, event: EventSpec, markers: Sequence[MarkerSpec], mean_association: bool) -> None:
        self.event = event
        self.markers = markers
        # The associations that bring their marker's mean into the hazard: all of them, or none.
        self.mean_associations = event.associations if mean_association else ()
        self._order_formula_columns()
        self._order_mean_columns()
        self._order_random_columns()

    def _order_formula_columns(self) -> None:
        """Puts the constant columns before the varying ones."""
        fixed = self.event.fixed
        changing = self.event.changing | {fixed.time}

        def varies(factors: tuple[Factor, ...]) -> bool:
            return any(factor.expression.variables & changing for factor in factors)

        self.constant = fixed.select(lambda factors: not varies(factors))
        self.varying = fixed.select(varies)
        self.order = np.array([varies(factors) for factors in factors_by_column(fixed)]).argsort(kind="stable")

    def _order_mean_columns(self) -> None:
        """Puts the linked markers' means after the formula's columns.

        The kernels see each mean as one column for its least-squares fit, offsets included, and then one for each of
        the marker's coefficients. So their z may differ in width from the z in the user's units.
        """
        linked = [self.markers[association.marker] for association in self.mean_associations]
        self.means = [
            Columns((*marker.fixed.products, *marker.offsets.products), marker.fixed.time) for marker in linked
        ]
        widths = [1 + len(marker.fixed.names) for marker in linked]
        ends = np.cumsum([len(self.order), *widths])
        self.mean_starts = ends[:-1]
        self.n_varying = int(ends[-1]) - len(self.constant.names)

    def _order_random_columns(self) -> None:
        """Puts the frailty's column first, and then each distinct association basis."""
        # A main effect's multiplier has one factor, which stands for the association itself.
        is_main_effect = [len(factors) == 1 for factors in factors_by_column(self.event.multipliers)]
        self.has_interactions = not all(is_main_effect)

        self.n_random_columns = int(self.event.has_frailty)
        self.association_bases = {}
        self.random_columns_of = []
        for index, association in enumerate(self.event.associations):
            basis = AssociationBasis(
                marker=_first_with_same_random_columns(self.markers, association.marker),
                order=association.order,
                multiplier=None if is_main_effect[index] else index,
            )
            if basis not in self.association_bases:
                start = self.n_random_columns
                self.n_random_columns += len(self.markers[basis.marker].random.names)
                self.association_bases[basis] = slice(start, self.n_random_columns)
            self.random_columns_of.append(self.association_bases[basis])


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
