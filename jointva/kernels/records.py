"""What the kernels take and give. A group is eight subjects; float arrays end in an axis of lanes.

The shapes below leave that axis out. Inside a kernel the same records hold blocks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

LANES = 8

# The kinds of blocks of nodes
HAZARD, CENSORING_INTERVALS, CENSORED, BINOMIAL, POISSON, NEGBINOMIAL, GAMMA, BETA, ORDINAL = range(9)
DENSITIES = {"gaussian": CENSORED, "binomial": BINOMIAL, "poisson": POISSON, "negbinomial": NEGBINOMIAL}
DENSITIES |= {"gamma": GAMMA, "beta": BETA, "ordinal": ORDINAL}


def density_kind(family: str, link: str | None) -> int:
    """The kernels' code for a family under a link; None is the family's default."""
    return DENSITIES[family]


class PackedVisits(NamedTuple):
    """Marker data in runs. Within a run, each subject has one pattern of seen markers."""

    data: Any  # per run: each marker's number of visits, then the rows y, X and M, one entry a visit
    first_run: Any  # (groups + 1,)
    runs: Any  # (runs, 3): start in data, visits, layout
    layouts: Any  # (layouts, 4): start in rows, and the numbers of rows of y, X and M
    rows: Any  # (any, 2): a row's marker, fixed effect or random effect; and its marker's place in the run
    resid_index: Any  # (L, L): an entry's place among the free ones of Sigma, or -1


class Hazards(NamedTuple):
    """Nodes in blocks: the events, then any that `Families` describes. Constant columns of z come first."""

    nodes: Any  # per group and event: the rows w, phi and varying z, one entry a node
    spans: Any  # (groups, events, 4): start in nodes, row length, nodes in use, nodes of earlier events
    events: Any  # (events, 5): start in x, K_e, start in gamma, constant columns, varying columns
    constant_z: Any  # (groups, len(gamma))
    observed_z: Any  # (groups, len(gamma)): z summed over observed events
    observed_phi: Any  # (groups, K): s


class Families(NamedTuple):
    """What the blocks of nodes are, where not all are hazards. A density's rows end in the offset, y and n."""

    kinds: Any  # (blocks, 3): the kind, and the start and length of its part of kappa
    kappa: Any  # the families' own parameters, which are the last entries of gamma
    rule: Any  # (points, 2): nodes and weights for a standard normal
    pair: Any  # the same with two points


class Parameters(NamedTuple):
    """Derivatives come in the order beta, free entries of Sigma, alpha, free entries of Psi, gamma."""

    beta: Any
    sigma: Any  # (L, L)
    root: Any  # (d, d): Psi = root' root
    links: Any  # (K, d): C'
    gamma: Any
    loadings: Any  # (len(alpha), K, d): the derivatives of C'
    psi_pairs: Any  # (free entries, 2)
    offsets: Any  # (5,): where Sigma, alpha, Psi and gamma start among the derivatives, and their end


class Rule(NamedTuple):
    """Grids of points for a standard normal expectation, whose logarithms are combined. With none, it is the bound."""

    points: Any  # (points, axes)
    log_weights: Any
    grids: Any  # (grids, 3 + axes): the first point, the end, the coefficient, and whether each axis has nodes


class SubjectStates(NamedTuple):
    weights: Any  # (groups,): zero in lanes that hold nobody
    sites_in: Any  # (groups, K + 1, K): a and W of the Gaussian factor exp(a'x - x'Wx / 2) to start from
    sites_out: Any


class Output(NamedTuple):
    sums: Any  # (chunks, 1 + derivatives): the weighted value and gradient
    moments: Any  # (groups or none, 2 d + 2, d): lambda, g, Lambda and P


class Factors(NamedTuple):
    """Rows whose products over subjects, left to BLAS, complete the Hessian."""

    linear: Any  # (beta + Sigma + alpha, groups, d)
    quadratic: Any  # (Sigma + alpha, groups, d (d + 1) / 2)
    moment_shift: Any  # (all but gamma, groups, site parameters)
    site_shift: Any  # (all, groups, site parameters)


class Indices(NamedTuple):
    pairs: Any  # (any, 2): the lower triangle of a d by d matrix, then psi_pairs + d
    site_pairs: Any  # (site parameters, 2): (k, -1) for x_k and (k, l) for x_k x_l, event by event


def zero_packs(*shape: int) -> np.ndarray:
    """Zeros with a last axis of lanes, aligned so that no pack straddles two cache lines."""
    size = LANES * math.prod(shape)
    buffer = np.zeros(size + LANES)
    skip = -buffer.ctypes.data % (8 * LANES) // 8
    return buffer[skip : skip + size].reshape(*shape, LANES)


def in_every_lane(values: np.ndarray) -> np.ndarray:
    return values[..., None].repeat(LANES, axis=-1)
