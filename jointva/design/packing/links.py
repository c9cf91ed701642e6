"""Tells the kernels which blocks are the arguments of each non-linear hazard, and by what rule to average over them."""

from itertools import compress

import numpy as np

from ...kernels.non_linear import FULL_RULE, SMALL_RULE
from ...kernels.records import ARGUMENT, NON_LINEAR_HAZARD, Families, LinkFunctions, in_every_lane, zero_packs
from ...limits import MAX_LINK_ARGUMENTS
from ...quadrature.link_rules import link_rule, product_rule
from ..link_functions import sharpness
from .blocks import KAPPA_START, KIND, N_KAPPA, N_PHI, X_START


def _as_rows(weights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Returns a rule as a row of weights, and then a row of nodes for each argument that a hazard may have."""
    return np.vstack([weights, nodes, np.zeros((MAX_LINK_ARGUMENTS - len(nodes), len(weights)))])


def pack_families(kinds: np.ndarray, n_kappa: int, n_arguments: list[int], functions: LinkFunctions) -> Families:
    """Returns the description of some blocks of nodes, with zeros for kappa.

    ``n_arguments`` has an entry for each block of an event. Their arguments' blocks follow each other in that order.
    """
    families = Families(kinds, zero_packs(n_kappa))
    if not any(n_arguments):
        return families

    links = np.zeros((len(n_arguments), 6), dtype=np.int64)
    rules: list[np.ndarray] = []
    first_argument = int(np.argmax(kinds[:, KIND] == ARGUMENT))
    for block in np.flatnonzero(kinds[:, KIND] == NON_LINEAR_HAZARD).tolist():
        size = n_arguments[block]
        terms = functions.terms[kinds[block, KAPPA_START] :][: kinds[block, N_KAPPA]]
        sharpest = np.zeros(size)
        for argument, first, n_cells in functions.functions[terms[0, 1] : terms[-1, 1] + terms[-1, 2]]:
            sharpest[argument] = max(sharpest[argument], sharpness(functions.cells[first : first + n_cells]))
        full_rule = _as_rows(*link_rule(sharpest.tolist()))
        links[block, :2] = first_argument, size
        for column, rule in ((FULL_RULE, full_rule), (SMALL_RULE, _as_rows(*product_rule((2,) * size)))):
            first_point = sum(earlier.shape[1] for earlier in rules)
            links[block, column : column + 2] = first_point, first_point + rule.shape[1]
            rules.append(rule)
        first_argument += size
    return families._replace(
        links=links,
        link_points=in_every_lane(np.hstack(rules)),
        link_terms=functions.terms,
        link_functions=functions.functions,
        link_cells=functions.cells,
    )


def with_small_rules(families: Families) -> Families:
    """Returns the description with two nodes in place of each full rule, for when the means under the bound cancel."""
    links = families.links.copy()
    links[:, FULL_RULE : FULL_RULE + 2] = links[:, SMALL_RULE : SMALL_RULE + 2]
    return families._replace(rule=families.two_point_rule, links=links)


def entries_that_bend_together(blocks: np.ndarray, families: Families | None) -> list[list[int]]:
    """Returns the sets of entries of x outside which f has no second derivatives.

    A set is a block's own entries. Those of each non-linear hazard join its arguments', and come last.
    """
    own = [range(start, start + n_x) for start, n_x in blocks[:, [X_START, N_PHI]].tolist()]
    joined = []
    if families is not None:
        for block, (first_argument, n_arguments) in enumerate(families.links[:, :2].tolist()):
            if n_arguments:
                members = [block, *range(first_argument, first_argument + n_arguments)]
                joined.append([entry for member in members for entry in own[member]])
        is_alone = ~np.isin(families.kinds[:, KIND], [NON_LINEAR_HAZARD, ARGUMENT])
        own = list(compress(own, is_alone))
    # The block of an event's censoring intervals repeats that event's entries.
    return [*map(list, dict.fromkeys(own)), *joined]
