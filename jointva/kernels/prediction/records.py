"""The records that the prediction kernels take, and the codes in them."""

from typing import NamedTuple

from ..arguments import Floats1, Floats2, Floats3, Integers1, Integers2, Packs1
from ..links import LINK_CODES
from ..records import LINK_STRIDE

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

    rows: Floats2  # (nodes, 1 + d): the constant, which includes any log weight, and the loadings
    first: Integers2  # (blocks, subjects + 1): where each subject's rows start in each block
    kinds: Integers1  # (blocks,)
    responses: Floats2  # (nodes of densities, which come first, 4): y, n, and the family's a and b
    slots: Integers1  # (nodes of future hazards,): the sum, among its block's and subject's, that each adds to


class Mesh(NamedTuple):
    """The subintervals into which each subject's future is cut, and the states that it can pass through."""

    events: Integers2  # (events, 2): the states left and entered
    n_states: int
    n_transient: int  # these come first, each after all that lead to it
    state: Integers1  # (subjects,): at the landmark
    first_subinterval: Integers1  # (subjects + 1,): where each subject's subintervals start
    n_nodes: Integers1  # (subintervals,)
    subintervals_before: Integers2  # (subjects, times): the number of subintervals up to each time
    n_slots: Integers1  # (subjects,): the most sums that any block has
    partial_sums: Floats1  # matrices end to end: from a subinterval's masses to their integral up to each node
    table_start: Integers1  # of the matrix for each number of nodes


class Proposal(NamedTuple):
    """Each subject's Gaussian approximation to the posterior, around which the quadrature points lie."""

    centre: Floats2  # (subjects, d)
    axes: Floats3  # (subjects, d, d): one axis a row
    importance: Floats2  # (subjects, d): roughly the variance of a log hazard along each axis
    log_total: Floats1  # (subjects,): `take_expectations` leaves the log of the points' whole weight here


class Grids(NamedTuple):
    """The subjects' quadrature points, eight to a pack."""

    points: Packs1  # for every eight points of every grid, their log weights and then their coordinates
    spans: Integers2  # (subjects, 3): the start in points, the number of eights, and the number of axes
