"""The parameter vector theta, in standardised units, and what it means in the user's.

theta holds beta, the free entries of Sigma, alpha, the entries of Psi within its independent
blocks, and gamma, which ends in the families' own parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..design.blueprint import Blueprint, Specs
from ..design.natural import Natural

Key = tuple[str, str]  # (submodel, term)


class Triangle:
    """Chosen entries of a symmetric matrix, as a vector."""

    def __init__(self, pairs: np.ndarray, size: int) -> None:
        self.pairs, self.size = np.ascontiguousarray(pairs, dtype=np.int64), size
        self.i, self.j = self.pairs.T.copy()
        self.diagonal = self.i == self.j
        self.multiplicity = 2.0 - self.diagonal

    @classmethod
    def whole(cls, size: int) -> "Triangle":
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


class Component(NamedTuple):
    """A standard deviation (i == j) or a correlation."""

    key: Key
    of_errors: bool
    i: int
    j: int


def _block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    ends = np.cumsum([0, *map(len, blocks)])
    matrix = np.zeros((ends[-1], ends[-1]))
    for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
        matrix[start:stop, start:stop] = block
    return matrix


def _connected(free: np.ndarray) -> np.ndarray:
    while not np.array_equal(free, wider := free @ free):
        free = wider
    return free


@dataclass(frozen=True, eq=False)
class Layout:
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
        ends = np.cumsum([0, *self.sizes]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    beta = cached_property(lambda self: self._slices[0])
    sigma = cached_property(lambda self: self._slices[1])
    alpha = cached_property(lambda self: self._slices[2])
    psi = cached_property(lambda self: self._slices[3])
    gamma = cached_property(lambda self: self._slices[4])

    def __len__(self) -> int:
        return sum(self.sizes)

    @cached_property
    def sigma_entries(self) -> Triangle:
        return Triangle(np.argwhere(np.tril(self.resid_free)), len(self.resid_free))

    @cached_property
    def psi_entries(self) -> Triangle:
        return Triangle(np.argwhere(np.tril(_connected(self.random_free))), len(self.random_free))

    @cached_property
    def structural_zeros(self) -> np.ndarray:
        """The places in theta of covariances that are zero by the model, though inside a block."""
        return self.psi.start + np.flatnonzero(~self.psi_entries.entries(self.random_free))

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return self.shift + self.transform @ theta

    def natural(self, specs: Specs, theta: np.ndarray) -> Natural:
        return Natural(specs, self.coefficients(theta), self.random_covariance(theta), self.resid_covariance(theta))

    def resid_covariance(self, theta: np.ndarray) -> np.ndarray:
        return self.sigma_entries.matrix(theta[self.sigma]) * np.outer(self.marker_scale, self.marker_scale)

    def random_covariance(self, theta: np.ndarray) -> np.ndarray:
        psi = self.psi_entries.matrix(theta[self.psi]) * self.random_free
        psi = self.effect_transform @ psi @ self.effect_transform.T
        return 0.5 * (psi + psi.T)

    @cached_property
    def components(self) -> list[Component]:
        found = []
        errors = [(marker, "residual") for marker in self.marker_names]
        for of_errors, labels, free in ((False, self.effects, self.random_free), (True, errors, self.resid_free)):
            found += [Component((part, f"sd({term})"), of_errors, i, i) for i, (part, term) in enumerate(labels)]
            for i, j in np.argwhere(np.triu(free, 1)).tolist():
                part = ", ".join(dict.fromkeys([labels[i][0], labels[j][0]]))
                found.append(Component((part, f"cor({labels[i][1]}, {labels[j][1]})"), of_errors, i, j))
        return found

    def covariance_forms(self, of_errors: bool, i: Any, j: Any) -> np.ndarray:
        """Rows a with a'theta the covariances (i, j), in the user's units."""
        units = np.diag(self.marker_scale) if of_errors else self.effect_transform
        entries, place = (self.sigma_entries, self.sigma) if of_errors else (self.psi_entries, self.psi)
        forms = np.zeros((len(i), len(self)))
        forms[:, place] = entries.bilinear(units[i], units[j])
        return forms

    def component_values(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components, and their derivatives in theta. Those of a zero variance are NaN."""
        values, jacobians = [], []
        for of_errors in (False, True):
            i, j = (
                np.array([(c.i, c.j) for c in self.components if c.of_errors == of_errors], dtype=int).reshape(-1, 2).T
            )
            cross, first, second = (self.covariance_forms(of_errors, *pair) for pair in ((i, j), (i, i), (j, j)))
            a, b = np.maximum(first @ theta, 0)[:, None], np.maximum(second @ theta, 0)[:, None]
            with np.errstate(divide="ignore", invalid="ignore"):
                correlation = np.clip((cross @ theta)[:, None] / np.sqrt(a * b), -1, 1)
                by_correlation = cross / np.sqrt(a * b) - 0.5 * correlation * (first / a + second / b)
                jacobians.append(np.where((i == j)[:, None], 0.5 * first / np.sqrt(a), by_correlation))
            values.append(np.where(i == j, np.sqrt(a[:, 0]), correlation[:, 0]))
        return np.concatenate(values), np.vstack(jacobians)


def _coefficients(blueprint: Blueprint, sizes: tuple[int, ...]) -> tuple[list[Key], np.ndarray, np.ndarray]:
    """Their names, and the shift and transform that give them from theta."""
    specs, n_coefficients = blueprint.specs, sizes[0] + sizes[2] + sizes[4]
    keys: list[Key] = []
    transform, shift = np.zeros((n_coefficients, sum(sizes))), np.zeros(n_coefficients)
    beta, alpha, gamma = 0, sum(sizes[:2]), sum(sizes[:4])
    kappa = gamma + sum(len(event.fixed.names) for event in specs.events)
    for marker, scaling in zip(specs.markers, blueprint.markers, strict=True):
        n_fixed, n_own = len(marker.fixed.names), len(marker.family_terms)
        fixed, own = slice(len(keys), len(keys) + n_fixed), slice(len(keys) + n_fixed, len(keys) + n_fixed + n_own)
        shift[fixed], transform[fixed, beta : beta + n_fixed] = (
            scaling.least_squares,
            scaling.scale * scaling.x_transform,
        )
        transform[own] = scaling.x_centre @ transform[fixed]
        transform[own, kappa : kappa + n_own] = np.eye(n_own)
        keys += [(marker.name, term) for term in (*marker.fixed.names, *marker.family_terms)]
        beta, kappa = beta + n_fixed, kappa + n_own
    units = iter(1 / blueprint.links.alpha_scale)
    for columns, hazard in zip(specs.hazards, blueprint.hazards, strict=True):
        event, rows, n_own = columns.event, len(keys) + columns.order, len(columns.order)
        transform[rows, gamma : (gamma := gamma + n_own)] = hazard.z_transform[:n_own, :n_own]
        keys += [(event.name, term) for term in event.fixed.names]
        for place, (association, unit) in enumerate(zip(event.associations, units, strict=False)):
            transform[len(keys), alpha] = unit
            if specs.mean_association:
                transform[rows, alpha] = unit * hazard.z_transform[:n_own, columns.mean_starts[place]]
            keys.append((event.name, association.name))
            alpha += 1
    return keys, shift, transform


def lay_out_parameters(blueprint: Blueprint) -> Layout:
    specs, markers, events = blueprint.specs, blueprint.specs.markers, blueprint.specs.events
    sizes = (
        sum(len(marker.fixed.names) for marker in markers),
        int(np.tril(blueprint.resid_free).sum()),
        len(blueprint.links.alpha_scale),
        int(np.tril(_connected(specs.random_free)).sum()),
        sum(len(event.fixed.names) for event in events) + sum(len(marker.family_terms) for marker in markers),
    )
    keys, shift, transform = _coefficients(blueprint, sizes)
    penalties = [
        (
            event.name,
            event.baseline.penalty @ transform[[keys.index((event.name, term)) for term in event.baseline.terms]],
        )
        for event in events
        if event.baseline.penalty is not None
    ]
    frailties = [(event.name, "frailty") for event in events if event.has_frailty]
    effect_units = [*(own.scale * own.m_transform for own in blueprint.markers), np.eye(len(frailties))]
    return Layout(
        keys=keys,
        shift=shift,
        transform=transform,
        sizes=sizes,
        marker_names=[markers[k].name for k in specs.gaussian],
        marker_scale=np.array([blueprint.markers[k].scale for k in specs.gaussian]),
        resid_free=blueprint.resid_free,
        effects=[(marker.name, term) for marker in markers for term in marker.random.names] + frailties,
        n_frailties=len(frailties),
        effect_transform=_block_diagonal(effect_units),
        random_free=specs.random_free,
        penalties=penalties,
    )
