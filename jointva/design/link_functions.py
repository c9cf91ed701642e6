"""The functions in non-linear associations, as the kernels evaluate them: as one cubic, or as a table of cubics.

So any function that a formula can hold will do, the user's own included. An argument is standardised by a rough centre
and spread. The table is the cubic spline that reproduces all cubics and needs no system of equations. It rounds a
corner, such as that of abs(), over a few cells.

The nodes of a grid over the random effects would step over so tight a bend, and its derivatives would be rough. So a
function with a corner has further tables, each rounder than the last, and a grid takes the one that suits its spacing.
The rounding keeps every cubic as it is. Its error therefore falls with the fourth power of that spacing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FormulaError
from ..kernels.records import (
    CELLS_IN_A_SPREAD,
    N_CELLS,
    N_ROUNDINGS,
    NO_LINK_FUNCTIONS,
    TABLE_REACH,
    LinkFunctions,
    zero_packs,
)
from .associations import jump_error
from .features import AssociationFactor
from .hazard_columns import HazardColumns

_POSSIBLE_REACH = 10  # the spreads from its centre within which an argument may well lie
_JUMP = 0.1  # a table's error at a jump is about half of the function's variation nearby, and at a corner 0.02 of it
_EXPLOSION = 1000  # the most by which a function's range may grow with each spread
CORNER = 0.05  # the `sharpness` from which a bend counts as one
_ROUNDING_WIDTH = 0.7  # as a share of the nodes' spacing. With less, the nodes begin to show in the second derivatives.
_LEAST_WIDTH = 1.0  # in cells, which the bound's rule needs
_NEARBY_CELLS = CELLS_IN_A_SPREAD // 2
# From the four B-spline coefficients around a cell to the cubic in the distance from its left edge, constant first
_SPLINE_TO_POWERS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6

# The cells' edges, and two more at either end, in spreads from the centre
_EDGES = np.arange(-TABLE_REACH * CELLS_IN_A_SPREAD - 2, TABLE_REACH * CELLS_IN_A_SPREAD + 3) / CELLS_IN_A_SPREAD
_IS_POSSIBLE = np.abs(_EDGES) <= _POSSIBLE_REACH


class ArgumentScale(NamedTuple):
    """Roughly the mean and the standard deviation of an argument over the time at risk, in the user's units."""

    centre: float
    spread: float

    def at(self, standardised: ArrayLike) -> np.ndarray:
        return self.centre + self.spread * np.asarray(standardised)


def _cubics(at_edges: np.ndarray) -> np.ndarray:
    """Returns the (cells, 4) coefficients of the spline through about these values."""
    coefficients = (8 * at_edges[1:-1] - at_edges[:-2] - at_edges[2:]) / 6
    return np.lib.stride_tricks.sliding_window_view(coefficients, 4) @ _SPLINE_TO_POWERS


def _is_followed(factor: AssociationFactor, scale: ArgumentScale, at_edges: np.ndarray) -> np.ndarray:
    """Returns, for each edge, whether the function is finite there and the table follows it in the next cell."""
    in_table = _cubics(at_edges) @ 0.5 ** np.arange(4)
    error = np.abs(factor(scale.at(_EDGES[2:-3] + 0.5 / CELLS_IN_A_SPREAD)) - in_table)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(at_edges, _NEARBY_CELLS, "edge"), 2 * _NEARBY_CELLS + 1)
    allowed = _JUMP * np.ptp(nearby, axis=1) + 1e-9 * np.abs(at_edges) + 1e-12 * np.abs(at_edges[_IS_POSSIBLE]).min()
    return np.isfinite(at_edges) & np.pad(error <= allowed[2:-3], (2, 3), constant_values=True)


def _undefined_error(factor: AssociationFactor, scale: ArgumentScale, where: float) -> FormulaError:
    """Returns the error for a function that has no finite value somewhere within its argument's range."""
    argument = factor.argument_name
    return FormulaError(
        f"{factor.name} is undefined or infinite where {argument} is about {scale.at(where):.3g}. A subject's "
        f"{argument} is normal, here around {scale.centre:.3g} with a spread of {scale.spread:.3g}, so it can get "
        "there even if no measurement does. For the log or the root of a marker, model it on that scale, as in "
        "log(y) ~ t. For a ratio, take the difference of two such logs."
    )


def _refuse_explosion(factor: AssociationFactor, scale: ArgumentScale, at_edges: np.ndarray) -> None:
    """Refuses a function that keeps growing by orders of magnitude with each spread, as exp() of a raw value does."""
    ranges = np.array([np.ptp(at_edges[np.abs(_EDGES) <= reach]) for reach in (1, 2, 3, 4)])
    if ranges[0] > 0 and (ranges[1:] > _EXPLOSION * ranges[:-1]).all():
        argument = factor.argument_name
        raise FormulaError(
            f"{factor.name} grows more than {_EXPLOSION:,}-fold with each {scale.spread:.3g} of {argument}, which is "
            "its usual spread, so one subject would decide the fit. Check that the marker is on the scale that the "
            f"function is meant for, or rescale it, as in ({argument} - {scale.centre:.3g}) / {scale.spread:.3g}."
        )


@np.errstate(all="ignore")
def _values_at_edges(factor: AssociationFactor, scale: ArgumentScale) -> np.ndarray:
    """Returns the function at the `_EDGES`. Refuses one that is undefined, infinite or jumps at a possible argument.

    On a side where it does so further out, a straight line stands in for it beyond the possible arguments.
    """
    values = factor(scale.at(_EDGES)).copy()
    is_undefined = _IS_POSSIBLE & ~np.isfinite(values)
    if is_undefined.any():
        raise _undefined_error(factor, scale, min(_EDGES[is_undefined], key=abs))

    _refuse_explosion(factor, scale, values)

    is_faulty = ~_is_followed(factor, scale, values)
    if (is_faulty & _IS_POSSIBLE).any():
        # At a pole the function is far larger than it is a spread away.
        edges = np.flatnonzero(is_faulty & _IS_POSSIBLE)
        edge = edges[np.argmax(np.abs(values[edges]))]
        if np.abs(values[edge]) > 2 * np.abs(values[[edge - CELLS_IN_A_SPREAD, edge + CELLS_IN_A_SPREAD]]).max():
            raise _undefined_error(factor, scale, _EDGES[edge])
        raise jump_error(factor.name, factor.argument_name)

    first, last = np.flatnonzero(_IS_POSSIBLE)[[0, -1]]
    for edge, inner, beyond in ((first, first + 1, slice(first)), (last, last - 1, slice(last + 1, None))):
        if is_faulty[beyond].any():
            slope = (values[edge] - values[inner]) / (_EDGES[edge] - _EDGES[inner])
            values[beyond] = values[edge] + slope * (_EDGES[beyond] - _EDGES[edge])
    return values


def tabulate(factor: AssociationFactor, scale: ArgumentScale) -> np.ndarray:
    """Returns the (cells, 4) cubics of a function. One cell stands for a cubic in the standardised argument itself."""
    if factor.function is None:
        return np.array([[scale.centre, scale.spread, 0.0, 0.0]])
    values = _values_at_edges(factor, scale)
    points = np.array([-3.0, -1.0, 1.0, 3.0])
    cubic = np.linalg.solve(np.vander(points, increasing=True), values[np.searchsorted(_EDGES, points)])
    error = np.abs(np.polynomial.polynomial.polyval(_EDGES, cubic) - values)
    return cubic[None] if error.max() <= 1e-10 * np.ptp(values) + 1e-11 * np.abs(values).max() else _cubics(values)


def sharpness(table: np.ndarray) -> float:
    """Returns a table's largest third difference over the range of its first ones, or zero for a single cubic.

    That is about one at a corner, and 0.002 k^2 for plogis(k m) of a standardised argument m.
    """
    if len(table) == 1:
        return 0.0
    possible = table[:N_CELLS][_IS_POSSIBLE[2:-3]]
    return float(6 * np.abs(possible[:, 3]).max() / (np.ptp(possible[:, 1]) + 1e-9 * np.abs(possible[:, 1]).max()))


def _rounded(at_edges: np.ndarray, width: float) -> np.ndarray:
    """Smooths by twice a normal kernel of this standard deviation in cells, less one of twice the variance."""
    offsets = np.arange(-int(9 * width), int(9 * width) + 1)
    narrow, wide = (np.exp(-0.5 * offsets**2 / variance) for variance in (width**2, 2 * width**2))
    padded = np.pad(at_edges, offsets[-1], "reflect", reflect_type="odd")
    return np.convolve(padded, 2 * narrow / narrow.sum() - wide / wide.sum(), "valid")


def _with_roundings(factor: AssociationFactor, scale: ArgumentScale) -> np.ndarray:
    """Returns a function's table; or if it has a corner, tables that are each rounder than the last."""
    table = tabulate(factor, scale)
    if sharpness(table) <= CORNER:
        return table
    values = _values_at_edges(factor, scale)
    widths = np.maximum(_ROUNDING_WIDTH * np.sqrt(2) ** np.arange(N_ROUNDINGS), _LEAST_WIDTH)
    return np.concatenate([_cubics(_rounded(values, width)) for width in widths])


def link_functions(hazards: Sequence[HazardColumns], scales: Sequence[Sequence[ArgumentScale]]) -> LinkFunctions:
    """Tabulates the functions of all the events' non-linear associations, given the scales of each one's arguments."""
    if not any(columns.arguments for columns in hazards):
        return NO_LINK_FUNCTIONS
    terms = []
    functions: list[tuple[int, ...]] = []
    tables = [np.empty((0, 4))]
    for columns, argument_scales in zip(hazards, scales, strict=True):
        for index in columns.non_linear:
            factors = columns.event.associations[index].factors
            multiplier = columns.association_starts[index] + 1 - len(columns.constant.names)
            terms.append((multiplier, len(functions), len(factors)))
            for factor in factors:
                argument = columns.arguments.index(factor.argument)
                table = _with_roundings(factor, argument_scales[argument])
                functions.append((argument, sum(map(len, tables)), len(table)))
                tables.append(table)

    cells = zero_packs(sum(map(len, tables)))
    cells[:, :4] = np.concatenate(tables)
    return LinkFunctions(
        np.array(terms, dtype=np.int64).reshape(-1, 3), np.array(functions, dtype=np.int64).reshape(-1, 3), cells
    )
