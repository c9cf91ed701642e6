"""What the prediction kernel takes."""

from typing import Any, NamedTuple

EVENT = -1  # a kind of block in the past, besides those of kernels/records.py: the log hazard at an observed event
IDENTITY, EXPONENTIAL, LOGISTIC = range(3)  # the kinds of blocks in the future
INVERSE_LINKS = {"identity": IDENTITY, "log": EXPONENTIAL, "logit": LOGISTIC, "cumulative logit": LOGISTIC}
# A marker's results at each time: the linear predictor's mean and variance, the mean of its inverse link, and how far
# the linear predictor's mean lies from the first along the axes that have no quadrature nodes
ETA_MEAN, ETA_VARIANCE, RESPONSE_MEAN, ETA_SHIFT = range(4)
MARKER_RESULTS = 4
RENEWING = -2  # in place of the state that an event on gap time leaves; for another recurrent event it is -1


class LinearTerms(NamedTuple):
    """Linear functions of the standardised random effects. They come in blocks, each in order of subject."""

    rows: Any  # (nodes, 1 + d): the constant, which includes any log weight, and the loadings
    first: Any  # (blocks, subjects + 1)
    kinds: Any  # (blocks,)
    responses: Any  # (nodes of densities, which come first, 4): y, n, and the family's a and b
    slots: Any  # (nodes of future hazards,): the sum, among its block's and subject's, that each adds to


class Mesh(NamedTuple):
    """The pieces into which each subject's future is cut, and the states that it can pass through."""

    events: Any  # (events, 2): the states left and entered
    n_states: int
    n_transient: int  # these come first, each after all that lead to it
    state: Any  # (subjects,): at the landmark
    first_piece: Any  # (subjects + 1,)
    n_nodes: Any  # (pieces,)
    pieces_before: Any  # (subjects, times)
    n_slots: Any  # (subjects,): the most that any block has
    partial_sums: Any  # matrices end to end: from a piece's masses to their integral up to each of its nodes
    table_start: Any  # of the matrix for each number of nodes


class Proposal(NamedTuple):
    centre: Any  # (subjects, d)
    axes: Any  # (subjects, d, d)
    importance: Any  # (subjects, d): roughly the variance of a log hazard along each axis


class Grids(NamedTuple):
    points: Any  # packs: for every eight points of every grid, their log weights and then their coordinates
    spans: Any  # (subjects, 3): the start in points, the number of eights, and the number of axes
