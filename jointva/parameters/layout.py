"""The parameter vector theta, in standardised units, and what it means in the user's.

theta has five blocks: beta, the free entries of Sigma, alpha, the entries of Psi within its independent blocks, and
gamma, which ends in the families' own parameters. The user sees coefficients, which are linear in theta, and variance
components, which are the standard deviations and correlations of Psi and Sigma.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design.info import DesignInfo, ModelSpec
from ..design.structure import effect_transform
from .model_parameters import ModelParameters
from .names import Key
from .order import ParameterOrder, consecutive_slices, within

_Indices = Sequence[int] | np.ndarray
_ZERO = np.zeros(1)


class SymmetricEntries:
    """Converts between a symmetric matrix and a vector of some of its entries. The other entries are zero."""

    def __init__(self, pairs: np.ndarray, size: int) -> None:
        """``pairs`` (entries, 2) holds each entry's row and column in the lower triangle of a matrix of this size."""
        self.pairs = np.ascontiguousarray(pairs, dtype=np.int64)
        self.size = size
        self.i = self.pairs[:, 0].copy()
        self.j = self.pairs[:, 1].copy()
        self.diagonal = self.i == self.j
        self.multiplicity = 2.0 - self.diagonal  # how often each entry occurs in the matrix
        self.positions = np.full((size, size), -1, dtype=np.int64)  # of each cell among the entries; -1 for a zero
        self.positions[self.i, self.j] = self.positions[self.j, self.i] = np.arange(len(self.pairs))
        self._has_zeros = 2 * len(self.pairs) < size * (size + 1)

    @classmethod
    def whole(cls, size: int) -> "SymmetricEntries":
        """Returns all the entries of the lower triangle."""
        return cls(np.argwhere(np.tri(size)), size)

    def __len__(self) -> int:
        return len(self.pairs)

    def matrix(self, entries: np.ndarray) -> np.ndarray:
        """Returns the symmetric matrix that has these entries."""
        if self._has_zeros:
            entries = np.concatenate((entries, _ZERO))
        return entries[self.positions]

    def entries(self, matrix: np.ndarray) -> np.ndarray:
        """Returns the entries (..., entries) of matrices (..., size, size)."""
        return matrix[..., self.i, self.j]

    def gradient_matrix(self, gradient: np.ndarray) -> np.ndarray:
        """Turns a gradient in the entries into the symmetric G for which a change dA in the matrix adds tr(G dA)."""
        return self.matrix(gradient / self.multiplicity)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Returns, for each row of u and v (rows, size), the gradient of u'Av in the entries of A."""
        return (u[:, self.i] * v[:, self.j] + u[:, self.j] * v[:, self.i]) * (self.multiplicity / 2)


class VarianceComponent(NamedTuple):
    """A standard deviation (i == j) or a correlation, as it is reported."""

    key: Key
    is_residual: bool  # whether it belongs to Sigma, and not to Psi
    i: int  # the row in that matrix
    j: int  # the column

    @property
    def is_correlation(self) -> bool:
        return self.i != self.j


def _components_of(labels: list[Key], is_free: np.ndarray, is_residual: bool) -> list[VarianceComponent]:
    """Lists one covariance matrix's standard deviations and then its free correlations. ``labels`` name its rows."""
    components = [VarianceComponent((part, f"sd({term})"), is_residual, i, i) for i, (part, term) in enumerate(labels)]
    for i, j in np.argwhere(np.triu(is_free, 1)).tolist():
        part_i, term_i = labels[i]
        part_j, term_j = labels[j]
        parts = part_i if part_i == part_j else f"{part_i}, {part_j}"
        components.append(VarianceComponent((parts, f"cor({term_i}, {term_j})"), is_residual, i, j))
    return components


def _fill_blocks(is_free: np.ndarray) -> np.ndarray:
    """Returns which pairs of variables lie in one block: those that a chain of free covariances connects."""
    while True:
        wider = is_free @ is_free
        if np.array_equal(wider, is_free):
            return is_free
        is_free = wider


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    """Says where each parameter lies in theta, and converts theta to the user's units."""

    keys: list[Key]  # the coefficients, as they are reported
    shift: np.ndarray  # coefficients = shift + transform @ theta
    transform: np.ndarray  # (coefficients, parameters)
    sizes: tuple[int, ...]  # of the five blocks of theta
    marker_names: list[str]  # of the Gaussian markers, which have errors
    marker_scale: np.ndarray  # by which each of those was divided
    resid_free: np.ndarray  # which entries of Sigma are estimated; the others are zero
    effects: list[Key]  # the random effects, frailties last
    n_frailties: int
    effect_transform: np.ndarray  # random effects = effect_transform @ standardised ones
    random_free: np.ndarray  # which entries of Psi are estimated; the others are zero
    penalties: list[tuple[str, np.ndarray]]  # an event's name, and R with |R theta|^2 the roughness of its baseline
    marker_spellings: dict[str, tuple[str, ...]] = field(default_factory=dict)  # see `ModelSpec.marker_spellings`
    with_sigma: tuple[str, ...] = ()  # the markers that have sigma=, whose variances in Sigma are held at one

    def __len__(self) -> int:
        return sum(self.sizes)

    # Positions in theta

    @cached_property
    def beta(self) -> slice:
        """The markers' fixed effects."""
        return consecutive_slices(self.sizes)[0]

    @cached_property
    def sigma(self) -> slice:
        """The entries of the errors' covariance."""
        return consecutive_slices(self.sizes)[1]

    @cached_property
    def alpha(self) -> slice:
        """The associations."""
        return consecutive_slices(self.sizes)[2]

    @cached_property
    def psi(self) -> slice:
        """The entries of the random effects' covariance."""
        return consecutive_slices(self.sizes)[3]

    @cached_property
    def gamma(self) -> slice:
        """The hazards' coefficients, and then the families' parameters."""
        return consecutive_slices(self.sizes)[4]

    @cached_property
    def sigma_entries(self) -> SymmetricEntries:
        """The entries of Sigma that theta holds."""
        return SymmetricEntries(np.argwhere(np.tril(self.resid_free)), len(self.resid_free))

    @cached_property
    def psi_entries(self) -> SymmetricEntries:
        """The entries of Psi that theta holds, which are all those within its independent blocks."""
        return SymmetricEntries(np.argwhere(np.tril(_fill_blocks(self.random_free))), len(self.random_free))

    @cached_property
    def sigma_positions(self) -> np.ndarray:
        """For each entry of Sigma, its position in theta and those of the variances in its row and its column."""
        entries = self.sigma_entries
        variances = entries.positions.diagonal()
        return self.sigma.start + np.column_stack([np.arange(len(entries)), variances[entries.i], variances[entries.j]])

    @cached_property
    def psi_positions(self) -> np.ndarray:
        """The position in theta of each cell of Psi, or -1 if it lies outside the blocks."""
        positions = self.psi_entries.positions
        return np.where(positions < 0, -1, self.psi.start + positions)

    @property
    def error_variance_positions(self) -> np.ndarray:
        """The position in theta of each Gaussian marker's error variance."""
        return self.sigma.start + np.flatnonzero(self.sigma_entries.diagonal)

    @property
    def unit_variance_positions(self) -> np.ndarray:
        """The positions in theta of the error variances that are one, since ``sigma=`` gives the errors their scale."""
        return self.error_variance_positions[[name in self.with_sigma for name in self.marker_names]]

    @cached_property
    def structural_zeros(self) -> np.ndarray:
        """The positions in theta of covariances that are zero by the model, though inside a block."""
        return self.psi.start + np.flatnonzero(~self.psi_entries.entries(self.random_free))

    # Values in the user's units

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Returns the coefficients, in the order of `keys`."""
        return self.shift + self.transform @ theta

    def resid_covariance(self, theta: np.ndarray) -> np.ndarray:
        """Returns Sigma in the user's units."""
        return self.sigma_entries.matrix(theta[self.sigma]) * np.outer(self.marker_scale, self.marker_scale)

    def random_covariance(self, theta: np.ndarray) -> np.ndarray:
        """Returns Psi in the user's units."""
        standardised = self.psi_entries.matrix(theta[self.psi]) * self.random_free
        psi = self.effect_transform @ standardised @ self.effect_transform.T
        return 0.5 * (psi + psi.T)

    def model_parameters(self, specs: ModelSpec, theta: np.ndarray) -> ModelParameters:
        """Returns all of theta in the user's units."""
        return ModelParameters(
            specs, self.coefficients(theta), self.random_covariance(theta), self.resid_covariance(theta)
        )

    # Variance components

    @cached_property
    def components(self) -> list[VarianceComponent]:
        """The variance components of Psi, followed by those of Sigma."""
        errors = [(marker, "residual") for marker in self.marker_names]
        of_psi = _components_of(self.effects, self.random_free, is_residual=False)
        of_sigma = _components_of(errors, self.resid_free, is_residual=True)
        held = [(marker, "sd(residual)") for marker in self.with_sigma]
        return of_psi + [component for component in of_sigma if component.key not in held]

    @property
    def all_keys(self) -> list[Key]:
        """The keys of all reported parameters: the coefficients, and then the variance components."""
        return [*self.keys, *(component.key for component in self.components)]

    def component(self, key: Key) -> VarianceComponent:
        """Returns the variance component that has this key."""
        return next(component for component in self.components if component.key == key)

    def component_indices(self, is_residual: bool) -> tuple[np.ndarray, np.ndarray]:
        """Returns the rows and the columns of the variance components of Sigma, or else of Psi."""
        components = [component for component in self.components if component.is_residual == is_residual]
        rows = np.array([component.i for component in components], dtype=int)
        columns = np.array([component.j for component in components], dtype=int)
        return rows, columns

    def covariance_forms(self, is_residual: bool, i: _Indices, j: _Indices) -> np.ndarray:
        """Returns the matrix that turns theta into the entries (i, j) of Sigma, or else of Psi, in the user's units."""
        forms = np.zeros((len(i), len(self)))
        if is_residual:
            units = np.diag(self.marker_scale)
            forms[:, self.sigma] = self.sigma_entries.bilinear(units[i], units[j])
        else:
            units = self.effect_transform
            forms[:, self.psi] = self.psi_entries.bilinear(units[i], units[j])
        return forms

    def component_values(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the variance components and their derivatives (components, parameters), NaN at a zero variance."""
        psi_values, psi_jacobian = self._component_values_of(theta, is_residual=False)
        sigma_values, sigma_jacobian = self._component_values_of(theta, is_residual=True)
        return np.concatenate([psi_values, sigma_values]), np.vstack([psi_jacobian, sigma_jacobian])

    def _component_values_of(self, theta: np.ndarray, is_residual: bool) -> tuple[np.ndarray, np.ndarray]:
        """Returns `component_values` for Sigma alone, or else for Psi."""
        i, j = self.component_indices(is_residual)
        forms_ij = self.covariance_forms(is_residual, i, j)
        forms_ii = self.covariance_forms(is_residual, i, i)
        forms_jj = self.covariance_forms(is_residual, j, j)
        variance_i = np.maximum(forms_ii @ theta, 0)[:, None]
        variance_j = np.maximum(forms_jj @ theta, 0)[:, None]

        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(variance_i)
            sd_jacobian = 0.5 * forms_ii / sd
            sd_product = np.sqrt(variance_i * variance_j)
            correlation = np.clip((forms_ij @ theta)[:, None] / sd_product, -1, 1)
            log_variances_jacobian = forms_ii / variance_i + forms_jj / variance_j
            correlation_jacobian = forms_ij / sd_product - 0.5 * correlation * log_variances_jacobian

        is_sd = (i == j)[:, None]
        return np.where(is_sd, sd, correlation)[:, 0], np.where(is_sd, sd_jacobian, correlation_jacobian)


def _coefficients_from_theta(
    design_info: DesignInfo, order: ParameterOrder, sizes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the shift and the transform that undo the design's scaling: coefficients = shift + transform @ theta."""
    specs = design_info.specs
    beta, _, alpha, _, gamma = consecutive_slices(sizes)
    shift = np.zeros(len(order.keys))
    transform = np.zeros((len(order.keys), sum(sizes)))

    for k, scaling in enumerate(design_info.markers):
        fixed_effects = order.fixed_effects[k]
        shift[fixed_effects] = scaling.least_squares
        transform[fixed_effects, within(beta, order.beta[k])] = scaling.scale * scaling.x_transform
        if scaling.sigma is not None:
            shift[order.sigma_coefficients[k]] = np.log(scaling.scale) * scaling.sigma.constant
            transform[order.sigma_coefficients[k], within(beta, order.delta[k])] = scaling.sigma.transform
        # The kernels see an ordinal marker's columns centred, and its thresholds make up for that.
        family_parameters = order.family_parameters[k]
        transform[family_parameters] = scaling.x_centre @ transform[fixed_effects]
        transform[family_parameters, within(gamma, order.kappa[k])] = np.eye(len(specs.markers[k].family_terms))

    for e, (columns, scaling_of_hazard) in enumerate(zip(specs.hazards, design_info.hazards, strict=True)):
        n_columns = len(columns.order)
        rows = order.hazard_columns[e].start + columns.order
        z_transform = scaling_of_hazard.z_transform[:n_columns]
        transform[rows, within(gamma, order.gamma[e])] = z_transform[:, :n_columns]

        alpha_units = 1 / design_info.association_loadings.alpha_scale[order.alpha[e]]
        alpha_in_theta = within(alpha, order.alpha[e])
        transform[order.associations[e], alpha_in_theta] = np.diag(alpha_units)
        # Each association's mean was orthogonalised against the hazard's columns.
        for index, start in columns.association_starts.items():
            transform[rows, alpha_in_theta.start + index] = alpha_units[index] * z_transform[:, start]
        non_linear = [alpha_in_theta.start + index for index in columns.non_linear]
        transform[:, non_linear] = transform[:, non_linear] @ scaling_of_hazard.link_transform
    return shift, transform


def _penalties(specs: ModelSpec, keys: list[Key], transform: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Returns the name of each event with a penalised baseline, and the root of that penalty in theta."""
    penalties = []
    for event in specs.events:
        if event.baseline.penalty is not None:
            positions = [keys.index((event.name, term)) for term in event.baseline.terms]
            penalties.append((event.name, event.baseline.penalty @ transform[positions]))
    return penalties


def lay_out_parameters(design_info: DesignInfo) -> ParameterLayout:
    """Returns the layout of theta for a model."""
    specs = design_info.specs
    order = ParameterOrder(specs)
    n_sigma = int(np.tril(design_info.resid_free).sum())
    n_psi = int(np.tril(_fill_blocks(specs.random_free)).sum())
    sizes = (order.n_beta, n_sigma, order.n_alpha, n_psi, order.n_gamma)
    shift, transform = _coefficients_from_theta(design_info, order, sizes)

    return ParameterLayout(
        keys=order.keys,
        shift=shift,
        transform=transform,
        sizes=sizes,
        marker_names=[specs.markers[k].name for k in specs.gaussian_markers],
        marker_scale=np.array([design_info.markers[k].error_unit for k in specs.gaussian_markers]),
        resid_free=design_info.resid_free,
        effects=order.effect_keys,
        n_frailties=len(order.frailties),
        effect_transform=effect_transform(design_info.markers, len(order.sigma_effects) + len(order.frailties)),
        random_free=specs.random_free,
        penalties=_penalties(specs, order.keys, transform),
        marker_spellings=specs.marker_spellings,
        with_sigma=tuple(marker.name for marker in specs.markers if marker.sigma is not None),
    )
