"""The parameter vector theta, in standardised units, and what it means in the user's.

theta holds beta, the free entries of Sigma, alpha, the entries of Psi within its independent
blocks, and gamma, which ends in the families' own parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..design.info import DesignInfo, ModelSpec
from .model_parameters import ModelParameters
from .names import Key
from .order import ParameterOrder, within


class SymmetricEntries:
    """Chosen entries of a symmetric matrix, as a vector."""

    def __init__(self, pairs: np.ndarray, size: int) -> None:
        self.pairs, self.size = np.ascontiguousarray(pairs, dtype=np.int64), size
        self.i, self.j = self.pairs.T.copy()
        self.diagonal = self.i == self.j
        self.multiplicity = 2.0 - self.diagonal

    @classmethod
    def whole(cls, size: int) -> "SymmetricEntries":
        return cls(np.argwhere(np.tri(size)), size)

    def __len__(self) -> int:
        return len(self.pairs)

    def matrix(self, entries: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.size, self.size))
        matrix[self.i, self.j] = matrix[self.j, self.i] = entries
        return matrix

    def entries(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[..., self.i, self.j]

    def gradient_matrix(self, gradient: np.ndarray) -> np.ndarray:
        """Symmetric G with tr(G dA) the change that the entries' gradient gives."""
        return self.matrix(gradient / self.multiplicity)

    def bilinear(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """For each row of u and v, the gradient of u'Av in the entries."""
        return (u[:, self.i] * v[:, self.j] + u[:, self.j] * v[:, self.i]) * (self.multiplicity / 2)


class VarianceComponent(NamedTuple):
    """A standard deviation (i == j) or a correlation."""

    key: Key
    is_residual: bool
    i: int
    j: int


def _connected(free: np.ndarray) -> np.ndarray:
    while not np.array_equal(free, wider := free @ free):
        free = wider
    return free


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    keys: list[Key]  # the coefficients, as they are reported
    shift: np.ndarray  # coefficients = shift + transform theta
    transform: np.ndarray
    sizes: tuple[int, ...]  # of the five parts of theta
    marker_names: list[str]  # of the Gaussian markers, which have errors
    marker_scale: np.ndarray
    resid_free: np.ndarray
    effects: list[Key]  # the random effects, frailties last
    n_frailties: int
    effect_transform: np.ndarray  # random effects = effect_transform @ standardised ones
    random_free: np.ndarray
    penalties: list[tuple[str, np.ndarray]]  # by event, R with |R theta|^2 the roughness of its baseline

    @cached_property
    def _slices(self) -> list[slice]:
        return _blocks(self.sizes)

    beta = cached_property(lambda self: self._slices[0])
    sigma = cached_property(lambda self: self._slices[1])
    alpha = cached_property(lambda self: self._slices[2])
    psi = cached_property(lambda self: self._slices[3])
    gamma = cached_property(lambda self: self._slices[4])

    def __len__(self) -> int:
        return sum(self.sizes)

    @cached_property
    def sigma_entries(self) -> SymmetricEntries:
        return SymmetricEntries(np.argwhere(np.tril(self.resid_free)), len(self.resid_free))

    @cached_property
    def psi_entries(self) -> SymmetricEntries:
        return SymmetricEntries(np.argwhere(np.tril(_connected(self.random_free))), len(self.random_free))

    @cached_property
    def structural_zeros(self) -> np.ndarray:
        """The places in theta of covariances that are zero by the model, though inside a block."""
        return self.psi.start + np.flatnonzero(~self.psi_entries.entries(self.random_free))

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return self.shift + self.transform @ theta

    def model_parameters(self, specs: ModelSpec, theta: np.ndarray) -> ModelParameters:
        return ModelParameters(
            specs, self.coefficients(theta), self.random_covariance(theta), self.resid_covariance(theta)
        )

    def resid_covariance(self, theta: np.ndarray) -> np.ndarray:
        return self.sigma_entries.matrix(theta[self.sigma]) * np.outer(self.marker_scale, self.marker_scale)

    def random_covariance(self, theta: np.ndarray) -> np.ndarray:
        psi = self.psi_entries.matrix(theta[self.psi]) * self.random_free
        psi = self.effect_transform @ psi @ self.effect_transform.T
        return 0.5 * (psi + psi.T)

    @cached_property
    def components(self) -> list[VarianceComponent]:
        found = []
        errors = [(marker, "residual") for marker in self.marker_names]
        for is_residual, labels, free in ((False, self.effects, self.random_free), (True, errors, self.resid_free)):
            found += [
                VarianceComponent((part, f"sd({term})"), is_residual, i, i) for i, (part, term) in enumerate(labels)
            ]
            for i, j in np.argwhere(np.triu(free, 1)).tolist():
                part = ", ".join(dict.fromkeys([labels[i][0], labels[j][0]]))
                found.append(VarianceComponent((part, f"cor({labels[i][1]}, {labels[j][1]})"), is_residual, i, j))
        return found

    def covariance_forms(self, is_residual: bool, i: Any, j: Any) -> np.ndarray:
        """Rows a with a'theta the covariances (i, j), in the user's units."""
        units = np.diag(self.marker_scale) if is_residual else self.effect_transform
        entries, place = (self.sigma_entries, self.sigma) if is_residual else (self.psi_entries, self.psi)
        forms = np.zeros((len(i), len(self)))
        forms[:, place] = entries.bilinear(units[i], units[j])
        return forms

    def component_values(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components, and their derivatives in theta. Those of a zero variance are NaN."""
        values, jacobians = [], []
        for is_residual in (False, True):
            i, j = (
                np.array([(c.i, c.j) for c in self.components if c.is_residual == is_residual], dtype=int)
                .reshape(-1, 2)
                .T
            )
            cross, first, second = (self.covariance_forms(is_residual, *pair) for pair in ((i, j), (i, i), (j, j)))
            a, b = np.maximum(first @ theta, 0)[:, None], np.maximum(second @ theta, 0)[:, None]
            with np.errstate(divide="ignore", invalid="ignore"):
                correlation = np.clip((cross @ theta)[:, None] / np.sqrt(a * b), -1, 1)
                by_correlation = cross / np.sqrt(a * b) - 0.5 * correlation * (first / a + second / b)
                jacobians.append(np.where((i == j)[:, None], 0.5 * first / np.sqrt(a), by_correlation))
            values.append(np.where(i == j, np.sqrt(a[:, 0]), correlation[:, 0]))
        return np.concatenate(values), np.vstack(jacobians)


def _blocks(sizes: tuple[int, ...]) -> list[slice]:
    """The positions of beta, Sigma, alpha, Psi and gamma in theta."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]


def _coefficients_from_theta(
    design_info: DesignInfo, order: ParameterOrder, sizes: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The shift and the transform that undo the design's scaling: coefficients = shift + transform @ theta."""
    specs = design_info.specs
    beta, _, alpha, _, gamma = _blocks(sizes)
    shift = np.zeros(len(order.keys))
    transform = np.zeros((len(order.keys), sum(sizes)))

    for k, scaling in enumerate(design_info.markers):
        fixed_effects = order.fixed_effects[k]
        shift[fixed_effects] = scaling.least_squares
        transform[fixed_effects, within(beta, order.beta[k])] = scaling.scale * scaling.x_transform
        # The kernels see an ordinal marker's columns centred, and its thresholds make up for that.
        family_parameters = order.family_parameters[k]
        transform[family_parameters] = scaling.x_centre @ transform[fixed_effects]
        transform[family_parameters, within(gamma, order.kappa[k])] = np.eye(len(specs.markers[k].family_terms))

    for e, (columns, scaling_of_hazard) in enumerate(zip(specs.hazards, design_info.hazards, strict=True)):
        n_columns = len(columns.order)
        rows = order.hazard_columns[e].start + columns.order
        z_transform = scaling_of_hazard.z_transform[:n_columns]
        transform[rows, within(gamma, order.gamma[e])] = z_transform[:, :n_columns]

        alpha_units = 1 / design_info.links.alpha_scale[order.alpha[e]]
        alpha_in_theta = within(alpha, order.alpha[e])
        transform[order.associations[e], alpha_in_theta] = np.diag(alpha_units)
        if specs.mean_association:  # each marker's mean was orthogonalised against the hazard's columns
            transform[rows, alpha_in_theta] = alpha_units * z_transform[:, columns.mean_starts]
    return shift, transform


def lay_out_parameters(design_info: DesignInfo) -> ParameterLayout:
    """The layout of theta for a model."""
    specs = design_info.specs
    markers = specs.markers
    events = specs.events
    order = ParameterOrder(specs)
    keys = order.keys
    n_sigma = int(np.tril(design_info.resid_free).sum())
    n_psi = int(np.tril(_connected(specs.random_free)).sum())
    sizes = (order.n_beta, n_sigma, order.n_alpha, n_psi, order.n_gamma)
    shift, transform = _coefficients_from_theta(design_info, order, sizes)
    penalties = [
        (
            event.name,
            event.baseline.penalty @ transform[[keys.index((event.name, term)) for term in event.baseline.terms]],
        )
        for event in events
        if event.baseline.penalty is not None
    ]
    effect_units = [*(own.scale * own.m_transform for own in design_info.markers), np.eye(len(order.frailties))]
    return ParameterLayout(
        keys=keys,
        shift=shift,
        transform=transform,
        sizes=sizes,
        marker_names=[markers[k].name for k in specs.gaussian],
        marker_scale=np.array([design_info.markers[k].scale for k in specs.gaussian]),
        resid_free=design_info.resid_free,
        effects=order.effect_keys,
        n_frailties=len(order.frailties),
        effect_transform=block_diag(*effect_units),
        random_free=specs.random_free,
        penalties=penalties,
    )
