"""The parameter vector theta, in standardised units, and what it means in the user's.

theta holds beta, the free entries of Sigma, alpha, the entries of Psi within its independent
blocks, and gamma.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..design.joint import JointDesign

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
    marker_names: list[str]
    marker_scale: np.ndarray
    resid_free: np.ndarray
    effects: list[Key]  # the random effects, frailties last
    n_frailties: int
    effect_transform: np.ndarray  # random effects = effect_transform @ standardised ones
    random_free: np.ndarray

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


def lay_out_parameters(design: JointDesign) -> Layout:
    markers, events = design.markers, design.events
    sizes = (
        sum(len(marker.x) for marker in markers),
        len(design.resid_pairs),
        len(design.links.alpha_scale),
        int(np.tril(_connected(design.random_free)).sum()),
        sum(len(event.fixed.names) for event in events),
    )
    keys = [(marker.name, term) for marker in markers for term in marker.fixed.names]
    transform, shift = np.zeros((sizes[0] + sizes[2] + sizes[4], sum(sizes))), np.zeros(sizes[0] + sizes[2] + sizes[4])
    transform[: sizes[0], : sizes[0]] = _block_diagonal([marker.scale * marker.x_transform for marker in markers])
    shift[: sizes[0]] = np.concatenate([np.empty(0), *(marker.least_squares for marker in markers)])
    alpha, gamma = 0, sum(sizes[:4])
    for event, hazard, scaling in zip(events, design.hazards, design.scalings, strict=True):
        rows, n_own = len(keys) + hazard.column_order, len(hazard.column_order)
        transform[rows, gamma : (gamma := gamma + n_own)] = scaling.z_transform[:n_own, :n_own]
        keys += [(event.name, term) for term in event.fixed.names]
        for place, association in enumerate(event.associations):
            column, unit = sum(sizes[:2]) + alpha, 1 / design.links.alpha_scale[alpha]
            transform[len(keys), column] = unit
            if design.mean_association:
                transform[rows, column] = unit * scaling.z_transform[:n_own, hazard.mean_columns[place]]
            keys.append((event.name, association.name))
            alpha += 1
    frailties = [(event.name, "frailty") for event in events if event.has_frailty]
    return Layout(
        keys=keys,
        shift=shift,
        transform=transform,
        sizes=sizes,
        marker_names=[marker.name for marker in markers],
        marker_scale=np.array([marker.scale for marker in markers]),
        resid_free=design.resid_free,
        effects=[(marker.name, term) for marker in markers for term in marker.random.names] + frailties,
        n_frailties=len(frailties),
        effect_transform=_block_diagonal([*(m.scale * m.m_transform for m in markers), np.eye(len(frailties))]),
        random_free=design.random_free,
    )
