"""Evaluates the functions of non-linear associations from their tables, which design/link_functions.py makes."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .blocks import Arena, Matrix, Table, Vector, new_matrix
from .compiling import inlined_routine, routine
from .lanes import LANES, Pack, at_most, log, pack, splat, where
from .records import CELLS_IN_A_SPREAD, N_CELLS, N_ROUNDINGS, TABLE_REACH

_ROUNDER = 1.5 * 2.0**52  # adding it rounds a small number to an integer, which is left in the low bits


@intrinsic
def _look_up(context, cells, index):  # type: ignore[no-untyped-def]
    """Returns the index rounded, and four packs whose lanes are the first four numbers of the cell that each picks."""
    result = types.UniTuple(pack, 5)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        doubles = args[1].type
        rounder = ir.Constant(doubles, [_ROUNDER] * LANES)
        shifted = builder.fadd(args[1], rounder)
        bits = builder.bitcast(shifted, ir.VectorType(ir.IntType(64), LANES))
        first_cell = builder.extract_value(args[0], 0)

        coefficients = [ir.Constant(doubles, ir.Undefined)] * 4
        for lane in map(ir.IntType(32), range(LANES)):
            position = builder.and_(builder.extract_element(bits, lane), ir.IntType(64)(0xFFFFFFFF))
            address = builder.bitcast(
                builder.gep(first_cell, [position]), ir.VectorType(ir.DoubleType(), 4).as_pointer()
            )
            cell = builder.load(address, align=8)
            for power in range(4):
                number = builder.extract_element(cell, ir.IntType(32)(power))
                coefficients[power] = builder.insert_element(coefficients[power], number, lane)
        return context.make_tuple(builder, result, [builder.fsub(shifted, rounder), *coefficients])

    return result(cells, pack), emit


@routine
def has_corner(terms: Table, functions: Table, argument: int) -> bool:
    """Tells whether any function of an argument has a corner, among those of one hazard's terms."""
    last = len(terms) - 1
    for function in range(terms[0, 1], terms[last, 1] + terms[last, 2]):
        if functions[function, 0] == argument and functions[function, 2] > N_CELLS:
            return True
    return False


@inlined_routine
def _cubic(t: Pack, c0: Pack, c1: Pack, c2: Pack, c3: Pack) -> tuple[Pack, Pack]:
    """Returns a cubic and its derivative at t."""
    return c0 + t * (c1 + t * (c2 + t * c3)), c1 + t * (2.0 * c2 + 3.0 * t * c3)


@inlined_routine
def _from_table(cells: Vector, first_cell: Pack, argument: Pack) -> tuple[Pack, Pack]:
    """Returns a function and its derivative, from the table that starts at a cell. The outer cells have no end."""
    position = (argument + TABLE_REACH) * CELLS_IN_A_SPREAD
    inside = where(position > 0.51, at_most(position - 0.5, N_CELLS - 1.0), 0.0)  # also for NaN
    cell, c0, c1, c2, c3 = _look_up(cells, first_cell + inside)
    value, slope = _cubic(position - (cell - first_cell), c0, c1, c2, c3)
    return value, slope * CELLS_IN_A_SPREAD


@routine
def _set_function(values: Vector, slopes: Vector, cells: Vector, argument: Vector, spacing: Vector) -> None:
    """Sets a function and its derivative at each value of a standardised argument.

    ``spacing`` may have one entry: the squared distance between a grid's nodes. A corner is then rounded to suit it.
    """
    if len(cells) == 1:
        _, c0, c1, c2, c3 = _look_up(cells, splat(0.0))
        for p in range(len(values)):
            values[p], slopes[p] = _cubic(argument[p], c0, c1, c2, c3)
    elif len(cells) == N_CELLS or len(spacing) == 0:
        for p in range(len(values)):
            values[p], slopes[p] = _from_table(cells, splat(0.0), argument[p])
    else:
        # The result is a mixture of two neighbouring tables, so that it moves continuously with the spacing.
        rounding = log(spacing[0] * CELLS_IN_A_SPREAD**2) / math.log(2.0)
        rounding = where(rounding > 0.01, at_most(rounding, N_ROUNDINGS - 1.01), 0.01)
        finer = _look_up(cells, rounding - 0.5)[0]
        share = rounding - finer
        for p in range(len(values)):
            value, slope = _from_table(cells, finer * N_CELLS, argument[p])
            rounder_value, rounder_slope = _from_table(cells, (finer + 1.0) * N_CELLS, argument[p])
            values[p] = value + share * (rounder_value - value)
            slopes[p] = slope + share * (rounder_slope - slope)


@routine
def add_term(
    arena: Arena,
    term: Table,
    functions: Table,
    cells: Vector,
    arguments: Matrix,
    spacings: Vector,
    coefficient: Pack,
    product: Vector,
    total: Vector,
    slopes: Matrix,
) -> None:
    """Adds one non-linear association to ``total``, and its derivative in each argument to ``slopes``.

    ``term`` is its row of `LinkFunctions.terms`. The last axis of every array runs over some values of the arguments.
    ``product`` is set to the product of its functions, which ``coefficient`` multiplies. ``spacings`` is empty, or
    has for each argument the squared distance between a grid's nodes.
    """
    mark = arena[0]
    n_points = len(total)
    n_factors = term[2]
    values = new_matrix(arena, n_factors, n_points)
    rises = new_matrix(arena, n_factors, n_points)
    for i in range(n_factors):
        function = functions[term[1] + i]
        argument = function[0]
        spacing = spacings[argument : argument + 1] if len(spacings) else spacings
        _set_function(values[i], rises[i], cells[function[1] : function[1] + function[2]], arguments[argument], spacing)

    for p in range(n_points):
        product[p] = values[0, p]
    for i in range(1, n_factors):
        for p in range(n_points):
            for earlier in range(i):
                rises[earlier, p] *= values[i, p]
            rises[i, p] *= product[p]
            product[p] *= values[i, p]

    for p in range(n_points):
        total[p] += coefficient * product[p]
    for i in range(n_factors):
        slope = slopes[functions[term[1] + i, 0]]
        for p in range(n_points):
            slope[p] += coefficient * rises[i, p]
    arena[0] = mark
