"""The records that the kernels take and fill, and the codes for the kinds of terms in them.

A group is eight subjects, and every float array ends in an axis of their eight lanes. The shapes below leave that axis
out. From Python the records hold numpy arrays; inside a kernel the same records hold blocks (see blocks.py).
"""

import math
from typing import NamedTuple

import numpy as np

from ..errors import JointVAError
from .arguments import Integers1, Integers2, Integers3, Packs1, Packs2, Packs3
from .lanes import LANES
from .links import LINK_CODES

# The kinds of blocks of nodes
HAZARD = 0
CENSORING_INTERVALS = 1
CENSORED = 2  # Gaussian measurements beyond a detection limit
BINOMIAL = 3
POISSON = 4
NEGBINOMIAL = 5
GAMMA = 6
BETA = 7
ORDINAL = 8
NON_LINEAR_HAZARD = 9
ARGUMENT = 10  # of a non-linear association, at the nodes of its hazard

# Under a link that is not built into its formulas, a family's kind is the one above plus this times the link's code.
LINK_STRIDE = 64


class Density(NamedTuple):
    """What densities.py has for a family."""

    kind: int
    link: str  # the link that is built into its formulas, which is its default in jointva/families.py
    takes_other_links: bool = False  # whether it also has formulas for any link of links.py


DENSITIES = {
    "gaussian": Density(CENSORED, "identity"),
    "binomial": Density(BINOMIAL, "logit", takes_other_links=True),
    "poisson": Density(POISSON, "log"),
    "negbinomial": Density(NEGBINOMIAL, "log"),
    "gamma": Density(GAMMA, "log"),
    "beta": Density(BETA, "logit", takes_other_links=True),
    "ordinal": Density(ORDINAL, "logit", takes_other_links=True),
}


def density_kind(family: str, link: str | None) -> int:
    """Returns the kernels' code for a family under a link; None stands for the family's default."""
    density = DENSITIES[family]
    if link is None or link == density.link:
        return density.kind
    if not density.takes_other_links:
        raise JointVAError(
            f"The kernels have the {family} family under the {density.link} link alone, not the {link} link. "
            "Add its formulas to jointva/kernels/densities.py."
        )
    if link not in LINK_CODES:
        raise JointVAError(f"The kernels have no {link} link. Give it a code and a branch in jointva/kernels/links.py.")
    return density.kind + LINK_STRIDE * LINK_CODES[link]


class PackedVisits(NamedTuple):
    """The Gaussian measurements, in runs of visits. Within a run, each subject has one pattern of seen markers."""

    data: Packs1  # per run: each marker's number of visits, then the rows y, X and M, with one entry a visit
    first_run: Integers1  # (groups + 1,): where each group's runs start
    runs: Integers2  # (runs, 3): the start in data, the number of visits, and the layout
    layouts: Integers2  # (layouts, 4): the start in rows, and the numbers of rows of y, X and M
    rows: Integers2  # (any, 2): a row's marker, fixed effect or random effect; and its marker's position in the run
    resid_index: Integers2  # (markers, markers): an entry's position among the free ones of Sigma, or -1


class Hazards(NamedTuple):
    """The nodes of f, in blocks: the events, then any that `Families` describes. Constant columns of z come first."""

    nodes: Packs1  # per group and block: the rows w, phi and varying z, with one entry a node
    spans: Integers3  # (groups, blocks, 4): the start in nodes, row length, nodes in use, and nodes of earlier blocks
    blocks: Integers2  # (blocks, 5): the start in x, rows of phi, start in gamma, constant and varying columns of z
    constant_z: Packs2  # (groups, len(gamma))
    observed_z: Packs2  # (groups, len(gamma)): z summed over observed events
    observed_phi: Packs2  # (groups, K): s, which is phi summed over observed events


def in_every_lane(values: np.ndarray) -> np.ndarray:
    """Returns the values repeated along a new last axis of lanes."""
    return values[..., None].repeat(LANES, axis=-1)


def _trapezoid_rule(n_nodes: int, spacing: float) -> np.ndarray:
    """Returns an even number of equally spaced nodes around zero, with their weights for a standard normal."""
    nodes = spacing * (np.arange(n_nodes) - (n_nodes - 1) / 2)
    density = np.exp(-0.5 * nodes**2)
    return in_every_lane(np.column_stack([nodes, density / density.sum()]))


TABLE_REACH = 32  # a function's table covers standardised arguments this far from zero
CELLS_IN_A_SPREAD = 16  # and has so many cells in each unit


class LinkFunctions(NamedTuple):
    """The non-linear associations of all events in turn. Each is a multiplier times a product of functions."""

    terms: Integers2  # (associations, 3): the multiplier among the varying z, the first function, and their number
    functions: Integers2  # (functions, 3): the argument among its event's, the first cell, and the number of cells
    cells: Packs1  # in its first four lanes, each has the coefficients of a cubic, with the constant first


class Families(NamedTuple):
    """What the blocks of nodes are, where not all are hazards. A density's rows end in the offset, y and n."""

    kinds: Integers2  # (blocks, 3): the kind, and the start and length of its part of kappa
    kappa: Packs1  # the families' own parameters, which are the last entries of gamma
    # (points, 2): nodes and weights for a density's mean under a standard normal. These are as accurate as 32 of
    # Gauss-Hermite's, and being equally spaced they need fewer exponentials.
    rule: Packs2 = _trapezoid_rule(28, spacing=0.53)
    two_point_rule: Packs2 = _trapezoid_rule(2, spacing=2.0)


class Parameters(NamedTuple):
    """The model's parameters. Derivatives come in the order beta, Sigma's free entries, alpha, Psi's, and gamma."""

    beta: Packs1  # the Gaussian markers' fixed effects
    sigma: Packs2  # (markers, markers): their error covariance
    root: Packs2  # (d, d): Psi = root' root
    c_transposed: Packs2  # (K, d): C', which takes the random effects to x
    gamma: Packs1  # the coefficients of z in every block of nodes, and then kappa
    loadings: Packs3  # (len(alpha), K, d): the derivatives of C' in alpha
    psi_pairs: Integers2  # (free entries, 2): the row and column of each free entry of Psi
    offsets: Integers1  # (5,): where Sigma, alpha, Psi and gamma start among the derivatives, and their end


class Rule(NamedTuple):
    """Grids of points for a standard normal expectation, whose logarithms are combined. With none, it is the bound.

    A grid's points come in rows, within which they differ only along its inner axis. That axis is -1 if it has none.
    """

    points: Packs2  # (points, axes)
    log_weights: Packs1  # (points,)
    columns: Integers1  # (points,): which node of the inner axis a point has. It rises within a row, and only there.
    grids: Integers2  # (grids, 5 + axes): first point, end, coefficient, inner axis, its nodes, and which axes have any


class SubjectStates(NamedTuple):
    """The subjects' weights, and their sites before and after an evaluation."""

    weights: Packs1  # (groups,): zero in lanes that hold nobody
    sites_in: Packs3  # (groups, K + 1, K): a and W of the site exp(a'x - x'Wx / 2) to start from
    sites_out: Packs3  # likewise, for the solution


class Output(NamedTuple):
    """What an evaluation fills."""

    sums: Packs2  # (chunks, 1 + derivatives): the weighted value and gradient
    moments: Packs3  # (groups or none, 2 d + 2, d): the rows lambda, g, Lambda and P = A - ASA + J Omega J'


class Factors(NamedTuple):
    """Rows whose products over subjects, left to BLAS, complete the Hessian."""

    linear: Packs3  # (beta + Sigma + alpha, groups, d): the scores' whitened gradients
    quadratic: Packs3  # (Sigma + alpha, groups, d (d + 1) / 2): their whitened Hessians
    moment_shift: Packs3  # (all but gamma, groups, site parameters): how the means of the site's statistics move
    site_shift: Packs3  # (all, groups, site parameters): how the site falls


class Indices(NamedTuple):
    """The pairs of indices over which the Hessian's kernel loops."""

    pairs: Integers2  # (any, 2): the lower triangle of a d by d matrix, then psi_pairs + d
    site_pairs: Integers2  # (site parameters, 2): (k, -1) for x_k and (k, l) for x_k x_l, event by event


def zero_packs(*shape: int) -> np.ndarray:
    """Returns zeros with a last axis of lanes, aligned so that no pack straddles two cache lines."""
    size = LANES * math.prod(shape)
    buffer = np.zeros(size + LANES)
    bytes_to_boundary = -buffer.ctypes.data % (8 * LANES)
    start = bytes_to_boundary // 8
    return buffer[start : start + size].reshape(*shape, LANES)
