"""The tables that tell the kernels what each block of nodes is, and which entries of x and gamma it uses.

The blocks are, in order:

1. one for each event;
2. one for each marker that has density terms;
3. one for each argument of each event's non-linear associations. It has that event's nodes;
4. one for the censoring intervals of each interval-censored event. It uses that event's entries of x and gamma.

The kernels' gamma has the coefficients of each event's z, then the beta of each marker with density terms, then
the coefficients of the varying z in each argument, and last kappa. That holds the non-linear associations, and then the
parameters of those markers' families.
"""

import numpy as np

from ...kernels.records import ARGUMENT, CENSORING_INTERVALS, HAZARD, NON_LINEAR_HAZARD, density_kind
from ..info import DesignInfo

# The columns of the table of blocks, which is `Hazards.blocks` to the kernels
X_START, N_PHI, GAMMA_START, N_CONSTANT, N_VARYING = range(5)
# The columns of the table of kinds, which is `Families.kinds` to them
KIND, KAPPA_START, N_KAPPA = range(3)


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Returns where each of some things starts, if they have these sizes and are laid end to end."""
    return sizes.cumsum() - sizes


def block_tables(design_info: DesignInfo) -> tuple[np.ndarray, np.ndarray]:
    """Returns the (blocks, 5) table of blocks and the (blocks, 3) table of their kinds."""
    specs = design_info.specs
    descriptions = []  # for each block: n_phi, n_constant, n_varying, kind, n_kappa
    for columns, scaling in zip(specs.hazards, design_info.hazards, strict=True):
        sizes = len(scaling.phi.kept), len(columns.constant.names), columns.n_varying
        descriptions.append((*sizes, NON_LINEAR_HAZARD if columns.arguments else HAZARD, len(columns.non_linear)))
    for marker in specs.markers:
        if marker.has_densities:
            family = density_kind(marker.family, marker.reader.options.link)
            # Under a detection limit, the family's one parameter is the error variance.
            n_family_parameters = 1 if marker.reader.is_gaussian else len(marker.family_terms)
            descriptions.append((len(marker.random.names), 0, len(marker.fixed.names), family, n_family_parameters))
    for columns, scaling in zip(specs.hazards, design_info.hazards, strict=True):
        descriptions += [(len(scaling.phi.kept), 0, columns.n_varying, ARGUMENT, 0)] * len(columns.arguments)

    n_phi, n_constant, n_varying, kind, n_kappa = np.array(descriptions, dtype=np.int64).reshape(-1, 5).T
    blocks = np.column_stack([starts_of(n_phi), n_phi, starts_of(n_constant + n_varying), n_constant, n_varying])
    kinds = np.column_stack([kind, starts_of(n_kappa), n_kappa])

    interval_censored = [e for e, event in enumerate(specs.events) if event.is_interval_censored]
    interval_kinds = [[CENSORING_INTERVALS, 0, 0] for _ in interval_censored]
    return np.vstack([blocks, blocks[interval_censored]]), np.vstack([kinds, *interval_kinds])


def length_of_gamma(blocks: np.ndarray, kinds: np.ndarray) -> int:
    """Returns the length of the kernels' gamma, kappa included, from the two tables."""
    ends = blocks[:, GAMMA_START] + blocks[:, N_CONSTANT] + blocks[:, N_VARYING]
    return int(ends.max(initial=0) + kinds[:, N_KAPPA].sum())
