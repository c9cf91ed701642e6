"""Adds the non-linear associations to the log hazards among some terms.

A vector over a subject's nodes ends with those of the arguments, which have the blocks that `LinearTerms.kinds` lacks.
"""

from ..blocks import Arena, Matrix, Vector, as_matrix, as_vector, blocks, new_matrix, new_vector, zero_matrix
from ..compiling import routine
from ..lanes import splat
from ..linalg import add_scaled, assign, set_scaled
from ..link_tables import add_term, has_corner
from ..records import LinkFunctions
from .records import LinearTerms

_CORNER_WEIGHT = 100.0


@routine
def nodes_before(terms: LinearTerms, position: int, block: int) -> int:
    """Returns the number of a subject's nodes in the blocks before this one."""
    n_nodes = 0
    for earlier in range(block):
        n_nodes += terms.first[earlier, position + 1] - terms.first[earlier, position]
    return n_nodes


@routine
def _linked_nodes(terms: LinearTerms, position: int, link: int) -> tuple[int, int, int]:
    """Returns, for one non-linear block, the subject's first node, their number, and the first of its arguments'."""
    block = terms.links[link, 0]
    n_nodes = terms.first[block, position + 1] - terms.first[block, position]
    return nodes_before(terms, position, block), n_nodes, nodes_before(terms, position, terms.links[link, 1])


@routine
def apply_links(arena: Arena, terms: LinearTerms, position: int, eta: Vector) -> None:
    """Completes each log hazard in ``eta``, and replaces each argument by the log hazard's derivative in it."""
    tables = blocks(LinkFunctions(terms.link_terms, terms.link_functions, terms.link_cells))
    mark = arena[0]
    for link in range(len(terms.links)):
        first, n_nodes, first_argument = _linked_nodes(terms, position, link)
        n_arguments = terms.links[link, 2]
        first_term = terms.links[link, 3]
        n_terms = terms.links[link, 4]
        block = terms.links[link, 0]
        first_coefficient = terms.links[link, 5] + n_terms * (terms.first[block, position] - terms.first[block, 0])

        arguments = as_matrix(eta[first_argument : len(eta)], n_arguments, n_nodes)
        slopes = zero_matrix(arena, n_arguments, n_nodes)
        product = new_vector(arena, n_nodes)
        for a in range(n_terms):
            # The coefficient differs between the nodes, so the term is first found for a coefficient of one.
            of_term = zero_matrix(arena, 1 + n_arguments, n_nodes)
            rises = of_term[1 : 1 + n_arguments]
            term = tables.terms[first_term + a]
            add_term(
                arena,
                term,
                tables.functions,
                tables.cells,
                arguments,
                product[0:0],
                splat(1.0),
                product,
                of_term[0],
                rises,
            )
            for q in range(n_nodes):
                coefficient = terms.link_coefficients[first_coefficient + q * n_terms + a]
                eta[first + q] += coefficient * product[q]
                for j in range(n_arguments):
                    slopes[j, q] += coefficient * rises[j, q]
        assign(as_vector(arguments), as_vector(slopes))
        arena[0] = mark


@routine
def pass_to_arguments(terms: LinearTerms, position: int, values: Vector, multiplies: bool) -> None:
    """Sets each argument's entry to that of its log hazard, or with ``multiplies`` to the product of the two."""
    for link in range(len(terms.links)):
        first, n_nodes, first_argument = _linked_nodes(terms, position, link)
        for node in range(terms.links[link, 2] * n_nodes):
            factor = values[first_argument + node] if multiplies else splat(1.0)
            values[first_argument + node] = factor * values[first + node % n_nodes]


@routine
def weigh_by_corners(terms: LinearTerms, position: int, weights: Vector) -> None:
    """Raises the weights of each argument that has a corner, so that an axis with many nodes comes to lie along it."""
    tables = blocks(LinkFunctions(terms.link_terms, terms.link_functions, terms.link_cells))
    for link in range(len(terms.links)):
        _, n_nodes, first_argument = _linked_nodes(terms, position, link)
        own_terms = tables.terms[terms.links[link, 3] : terms.links[link, 3] + terms.links[link, 4]]
        for argument in range(terms.links[link, 2]):
            if has_corner(own_terms, tables.functions, argument):
                start = first_argument + argument * n_nodes
                set_scaled(weights[start : start + n_nodes], splat(_CORNER_WEIGHT), weights[start : start + n_nodes])


@routine
def tangent_loadings(arena: Arena, terms: LinearTerms, position: int, applied: Vector, loadings: Matrix) -> Matrix:
    """Returns the loadings of the completed predictors near a point, at which `apply_links` has given ``applied``."""
    if len(terms.links) == 0:
        return loadings
    tangent = new_matrix(arena, len(loadings), loadings.shape[1])
    assign(as_vector(tangent), as_vector(loadings))
    for link in range(len(terms.links)):
        first, n_nodes, first_argument = _linked_nodes(terms, position, link)
        for node in range(terms.links[link, 2] * n_nodes):
            add_scaled(tangent[first + node % n_nodes], applied[first_argument + node], loadings[first_argument + node])
    return tangent
