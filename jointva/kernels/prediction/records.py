"""The records that the prediction kernels take, and the codes in them."""

from typing import NamedTuple

import numpy as np

from ..links import LINK_CODES
from ..records import LINK_STRIDE, Integers, Packs

EVENT = -1  # a kind of block in the past, besides those of kernels/records.py: the log hazard at an observed event

# The kinds of blocks in the future, by the function of eta whose mean is wanted
IDENTITY = 0
EXPONENTIAL = 1
LOGISTIC = 2
PROBABILITY = 3  # F(eta), for the link of kernels/links.py whose code, times LINK_STRIDE, is added to the kind
REFLECTED_PROBABILITY = 4  # 1 - F(-eta), likewise: an ordinal marker's chance of lying above a threshold


def inverse_link_kinds(name: str, code: int) -> dict[str, int]:
    """Returns the kinds for a link of kernels/links.py and for its cumulative form, by their names in `LINKS`."""
    return {name: PROBABILITY + LINK_STRIDE * code, f"cumulative {name}": REFLECTED_PROBABILITY + LINK_STRIDE * code}


def _all_inverse_link_kinds() -> dict[str, int]:
    """Returns the kind for each link that the kernels have. The logit takes its own, shorter formula."""
    kinds = {"identity": IDENTITY, "log": EXPONENTIAL, "logit": LOGISTIC, "cumulative logit": LOGISTIC}
    for name, code in LINK_CODES.items():
        if name not in kinds:
            kinds |= inverse_link_kinds(name, code)
    return kinds


INVERSE_LINKS = _all_inverse_link_kinds()

# A marker's results at each time
ETA_MEAN = 0  # the linear predictor's mean
ETA_VARIANCE = 1  # and its variance
RESPONSE_MEAN = 2  # the mean of its inverse link
ETA_SHIFT = 3  # how far the linear predictor's mean lies from ETA_MEAN along the axes that have no quadrature nodes
MARKER_RESULTS = 4  # the number of these

RENEWING = -2  # in place of the state that an event on gap time leaves; for another recurrent event it is -1


class LinearTerms(NamedTuple):
    """Linear functions of the standardised random effects. They come in blocks, each in order of subject."""

    rows: np.ndarray  # (nodes, 1 + d): the constant, which includes any log weight, and the loadings
    first: np.ndarray  # (blocks, subjects + 1): where each subject's rows start in each block
    kinds: np.ndarray  # (blocks,)
    responses: np.ndarray  # (nodes of densities, which come first, 4): y, n, and the family's a and b
    slots: np.ndarray  # (nodes of future hazards,): the sum, among its block's and subject's, that each adds to


class Mesh(NamedTuple):
    """The subintervals into which each subject's future is cut, and the states that it can pass through."""

    events: np.ndarray  # (events, 2): the states left and entered
    n_states: int
    n_transient: int  # these come first, each after all that lead to it
    state: np.ndarray  # (subjects,): at the landmark
    first_subinterval: np.ndarray  # (subjects + 1,): where each subject's subintervals start
    n_nodes: np.ndarray  # (subintervals,)
    subintervals_before: np.ndarray  # (subjects, times): the number of subintervals up to each time
    n_slots: np.ndarray  # (subjects,): the most sums that any block has
    partial_sums: np.ndarray  # matrices end to end: from a subinterval's masses to their integral up to each node
    table_start: np.ndarray  # of the matrix for each number of nodes


class Proposal(NamedTuple):
    """Each subject's Gaussian approximation to the posterior, around which the quadrature points lie."""

    centre: np.ndarray  # (subjects, d)
    axes: np.ndarray  # (subjects, d, d): one axis a row
    importance: np.ndarray  # (subjects, d): roughly the variance of a log hazard along each axis


class Grids(NamedTuple):
    """The subjects' quadrature points, eight to a pack."""

    points: Packs  # for every eight points of every grid, their log weights and then their coordinates
    spans: Integers  # (subjects, 3): the start in points, the number of eights, and the number of axes
