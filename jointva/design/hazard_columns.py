"""How one event's log hazard is made of columns: z for the fixed part and phi for the random part."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formula.columns import Columns, Factor
from .events import EventSpec
from .markers import MarkerSpec


class AssociationBasis(NamedTuple):
    """A marker's random-effect columns as an association sees them."""

    marker: int
    order: int
    multiplier: int | None


class HazardColumns:
    """z has the columns that are constant within subjects, those that vary, and then any linked markers' means.

    phi is drawn from candidates: the frailty's one, and each trace's columns.
    """

    def __init__(self, event: EventSpec, markers: Sequence[MarkerSpec], mean_association: bool) -> None:
        self.event, self.markers = event, markers
        changing = event.changing | {event.fixed.time}

        def varies(factors: tuple[Factor, ...]) -> bool:
            return any(factor.expression.variables & changing for factor in factors)

        self.constant, self.varying = event.fixed.select(lambda own: not varies(own)), event.fixed.select(varies)
        flags = [
            varies(own)
            for own, names in zip(event.fixed.products, event.fixed.names_by_product, strict=True)
            for _ in names
        ]
        self.order = np.argsort(flags, kind="stable")  # the formula's columns, in z's order

        products = zip(event.multipliers.products, event.multipliers.names_by_product, strict=True)
        plain = [len(factors) == 1 for factors, names in products for _ in names]
        self.interacts, self.n_random_columns = not all(plain), int(event.has_frailty)
        self.association_bases: dict[AssociationBasis, slice] = {}
        self.random_columns_of: list[slice] = []  # by association
        for place, association in enumerate(event.associations):
            trace = AssociationBasis(
                _twin(markers, association.marker), association.order, None if plain[place] else place
            )
            if trace not in self.association_bases:
                first, self.n_random_columns = (
                    self.n_random_columns,
                    self.n_random_columns + len(markers[trace.marker].random.names),
                )
                self.association_bases[trace] = slice(first, self.n_random_columns)
            self.random_columns_of.append(self.association_bases[trace])

        linked = [markers[association.marker] for association in event.associations if mean_association]
        self.means = [Columns((*own.fixed.products, *own.offsets.products), own.fixed.time) for own in linked]
        # The kernels see each mean as its least-squares fit, and then a column for each of its coefficients.
        ends = np.cumsum([len(flags), *(1 + len(own.fixed.names) for own in linked)])
        self.mean_starts, self.n_varying = ends[:-1], int(ends[-1]) - len(self.constant.names)


def _twin(markers: Sequence[MarkerSpec], place: int) -> int:
    """The first marker whose random effects are the same functions of time."""

    def is_plain(marker: MarkerSpec) -> bool:
        return all(factor.expression.column == marker.random.time for factor in marker.random.factors)

    own = markers[place]
    same = (k for k, other in enumerate(markers) if other.random.names == own.random.names and is_plain(other))
    return next(same) if is_plain(own) else place
