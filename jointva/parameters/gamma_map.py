"""Maps theta to the kernels' extended coefficient vector gamma, for models in which that is longer than theta's gamma.

Under ``association="mean"`` a hazard gains columns of the marker's design, with coefficients alpha beta. A marker's
density terms need its beta, and under a detection limit its error variance. The arguments of a non-linear association
need their markers' beta too, and its alpha counts among the families' own parameters.

Once a one is appended to theta, every entry of the kernels' gamma is a constant times the product of two entries.
Before that, the non-linear associations in theta are put into the user's units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..design.hazard_columns import HazardColumns, PlacedFeature
from ..design.info import DesignInfo
from .layout import ParameterLayout
from .order import ParameterOrder


class _Product(NamedTuple):
    """One entry of the kernels' gamma: ``scale`` times the entries at two positions of theta with a one appended."""

    left: int
    right: int
    scale: float = 1.0


class _MarkerPositions(NamedTuple):
    """Where one marker's coefficients lie in theta."""

    beta: range
    delta: range  # those of its sigma=


def _feature_betas(combination: Sequence[PlacedFeature], betas: Sequence[_MarkerPositions]) -> list[int]:
    """Returns the positions in theta of the markers' coefficients in the mean of a combination of features."""
    features = [placed.feature for placed in combination if placed.n_coefficients]
    return [beta for f in features for beta in (betas[f.part].delta if f.is_variability else betas[f.part].beta)]


def _hazard_products(
    columns: HazardColumns, gammas: range, alphas: Sequence[_Product], betas: Sequence[_MarkerPositions], one: int
) -> list[_Product]:
    """Lists the coefficients of the kernels' z in a log hazard. ``alphas`` are its associations in the user's units."""
    zero = _Product(one, one, 0.0)
    products = [_Product(gamma, one) for gamma in gammas]
    for index in columns.association_starts:
        alpha = alphas[index]
        products.append(alpha)  # for the mean at beta = 0
        if index in columns.non_linear:
            products.append(zero)  # for the multiplier
        products += [alpha._replace(right=beta) for beta in _feature_betas(columns.of_associations[index], betas)]
    n_z = len(columns.constant.names) + columns.n_varying
    return products + [zero] * (n_z - len(products))  # for the arguments' columns


def _argument_products(columns: HazardColumns, betas: Sequence[_MarkerPositions], one: int) -> list[_Product]:
    """Lists the coefficients of the varying columns of the kernels' z, in each of a hazard's arguments in turn."""
    zero = _Product(one, one, 0.0)
    products = []
    for combination, start in zip(columns.of_arguments, columns.argument_starts, strict=True):
        before = [zero] * (start - len(columns.constant.names))
        of_mean = [_Product(beta, one) for beta in (one, *_feature_betas(combination, betas))]
        products += before + of_mean + [zero] * (columns.n_varying - len(before) - len(of_mean))
    return products


def _products(design_info: DesignInfo, layout: ParameterLayout) -> list[_Product]:
    """Lists the kernels' gamma: the coefficients of the hazards, density terms and arguments, and then kappa."""
    specs = design_info.specs
    order = ParameterOrder(specs)
    positions = range(len(layout))
    one = len(layout)  # the position of the appended one
    in_beta = positions[layout.beta]
    betas = [_MarkerPositions(in_beta[b], in_beta[d]) for b, d in zip(order.beta, order.delta, strict=True)]
    scales = design_info.association_loadings.alpha_scale
    alphas = [_Product(alpha, one, 1 / scale) for alpha, scale in zip(positions[layout.alpha], scales, strict=True)]

    products = []
    for e, columns in enumerate(specs.hazards):
        gammas = positions[layout.gamma][order.gamma[e]]
        products += _hazard_products(columns, gammas, alphas[order.alpha[e]], betas, one)
    markers_with_densities = [k for k, marker in enumerate(specs.markers) if marker.has_densities]
    for k in markers_with_densities:
        products += [_Product(beta, one) for beta in betas[k].beta]
    for columns in specs.hazards:
        products += _argument_products(columns, betas, one)

    for e, columns in enumerate(specs.hazards):
        products += [alphas[order.alpha[e]][index] for index in columns.non_linear]
    error_variance_of = dict(zip(specs.gaussian_markers, layout.error_variance_positions, strict=True))
    for k in markers_with_densities:
        if k in error_variance_of:  # a Gaussian marker with a detection limit
            products.append(_Product(error_variance_of[k], one))
        else:
            products += [_Product(kappa, one) for kappa in positions[layout.gamma][order.kappa[k]]]
    return products


class GammaMap:
    """Gives the kernels' gamma at theta, and carries their derivatives back to theta."""

    def __init__(self, design_info: DesignInfo, layout: ParameterLayout) -> None:
        products = _products(design_info, layout)
        self._left = np.array([product.left for product in products], dtype=np.intp)
        self._right = np.array([product.right for product in products], dtype=np.intp)
        self._scales = np.array([product.scale for product in products], dtype=float)
        self._gamma_start = layout.gamma.start  # up to here, the kernels' parameters are those of theta

        # The positions of the non-linear associations in theta, and what takes them to the user's units
        spans = zip(ParameterOrder(design_info.specs).alpha, design_info.specs.hazards, strict=True)
        self._links = [
            layout.alpha.start + span.start + index for span, columns in spans for index in columns.non_linear
        ]
        transforms = [scaling.link_transform for scaling in design_info.hazards]
        self._link_transform = block_diag(*transforms) if self._links else np.empty((0, 0))

    def _extended(self, theta: np.ndarray) -> np.ndarray:
        """Returns the vector whose entries are multiplied."""
        extended = np.append(theta, 1.0)
        if self._links:
            extended[self._links] = self._link_transform @ theta[self._links]
        return extended

    def gamma(self, theta: np.ndarray) -> np.ndarray:
        """Returns the kernels' gamma."""
        extended = self._extended(theta)
        return self._scales * extended[self._left] * extended[self._right]

    def to_theta(self, theta: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Carries derivatives along the last axis from the kernels' parameters to theta."""
        extended = self._extended(theta)
        entries = np.arange(len(self._scales))
        jacobian = np.zeros((len(entries), len(extended)))
        jacobian[entries, self._left] = self._scales * extended[self._right]
        jacobian[entries, self._right] = self._scales * extended[self._left]
        if self._links:
            jacobian[:, self._links] = jacobian[:, self._links] @ self._link_transform

        by_theta = derivatives[..., self._gamma_start :] @ jacobian[:, :-1]
        by_theta[..., : self._gamma_start] += derivatives[..., : self._gamma_start]
        return by_theta

    def hessian_to_theta(self, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """Returns the Hessian in theta, given the gradient and the Hessian in the kernels' parameters."""
        n_extended = len(theta) + 1
        mixed = np.zeros((n_extended, n_extended))  # the products' second derivatives, times the gradient in them
        np.add.at(mixed, (self._left, self._right), self._scales * gradient[self._gamma_start :])
        return self.to_theta(theta, self.to_theta(theta, hessian).T) + (mixed + mixed.T)[:-1, :-1]
