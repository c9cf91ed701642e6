"""The delayed-entry term D. It depends on the parameters only through gamma and V = C' Psi C."""

import numpy as np
from scipy.linalg import lapack

from ..design.packing.hazards import PackedHazards
from ..design.packing.visits import no_visits
from ..parameters.layout import SymmetricEntries
from .integral import Integral, KernelValues

_STEP = 1e-6  # for differences in standardised V and gamma
_TOLERANCE = 1e-20  # of the subjects' problems in those


class EntryTerm:
    """An integral of its own, with x as its random effects. Derivatives come out in alpha, Psi and gamma."""

    def __init__(self, packed: PackedHazards, main: Integral, loadings: np.ndarray) -> None:
        assert packed.before_entry is not None
        self._x, self._psi, self._loadings = packed.entry_x, main.psi, loadings[:, packed.entry_x]
        self._v = SymmetricEntries.whole(len(self._x))
        no_loadings = np.zeros((0, len(self._x), len(self._x)))
        self.integral = Integral(no_visits(len(main.weights)), packed.before_entry, no_loadings, self._v, 0, None)
        spans = packed.before_entry.events[:, 2:].tolist()
        self._own_gamma = np.concatenate([start + np.arange(constant + varying) for start, constant, varying in spans])
        self._size, self._identity = int(main.offsets[-1]), np.eye(len(self._x))
        self._covariance_part, self._gamma_part = slice(main.offsets[1], main.offsets[3]), slice(main.offsets[3], None)

    def _reduced(self, tall_root: np.ndarray, gamma: np.ndarray) -> KernelValues:
        """From any R with V = R'R."""
        size = len(self._x)
        root = np.zeros((size, size))
        if tall_root.size:
            root[: len(tall_root)] = np.triu(lapack.dgeqrf(tall_root)[0][:size])
        return KernelValues(np.empty(0), np.empty((0, 0)), root, self._identity, gamma)

    def reduce(self, values: KernelValues) -> KernelValues:
        return self._reduced(values.root @ values.links[self._x].T, values.gamma)

    def _jacobian(self, values: KernelValues) -> np.ndarray:
        """Of the entries of V in alpha and Psi."""
        links, v = values.links[self._x], self._v
        half = self._loadings @ (values.root.T @ (values.root @ links.T))
        return np.hstack([(half[:, v.i, v.j] + half[:, v.j, v.i]).T, self._psi.bilinear(links[v.i], links[v.j])])

    def _expand(self, jacobian: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """Derivatives along the last axis, from V and gamma to all the kernel's parameters."""
        full = np.zeros((*reduced.shape[:-1], self._size))
        full[..., self._covariance_part] = reduced[..., : len(self._v)] @ jacobian
        full[..., self._gamma_part] = reduced[..., len(self._v) :]
        return full

    def evaluate(self, values: KernelValues, tolerance: float) -> np.ndarray:
        sums = self.integral.evaluate(self.reduce(values), tolerance)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.append(sums[0], self._expand(self._jacobian(values), sums[1:]))

    def evaluate_each(self, values: KernelValues, tolerance: float) -> np.ndarray:
        sums = self.integral.evaluate_each(self.reduce(values), tolerance)
        scores = self._expand(self._jacobian(values), sums[:, 1:].transpose(0, 2, 1)).transpose(0, 2, 1)
        return np.concatenate([sums[:, :1], scores], axis=1)

    def _differenced_hessian(self, reduced: KernelValues, gradient: np.ndarray) -> np.ndarray:
        """Forward differences. Those in V add u u', since V may be singular."""
        n_v, v = len(self._v), self._v
        hessian = np.zeros((len(gradient), len(gradient)))

        def change(values: KernelValues) -> np.ndarray:
            return (self.integral.evaluate(values, _TOLERANCE)[1:] - gradient) / _STEP

        for k in self._own_gamma:
            hessian[n_v + k] = change(
                reduced._replace(gamma=reduced.gamma + _STEP * (np.arange(len(reduced.gamma)) == k))
            )
        if n_v:
            directions = self._identity[v.i] + self._identity[v.j] * ~v.diagonal[:, None]
            changes = [
                change(self._reduced(np.vstack([reduced.root, _STEP**0.5 * u]), reduced.gamma)) for u in directions
            ]
            hessian[:n_v, :n_v] = np.linalg.solve(directions[:, v.i] * directions[:, v.j], np.array(changes)[:, :n_v])
        hessian[:n_v, n_v:] = hessian[n_v:, :n_v].T
        return 0.5 * (hessian + hessian.T)

    def hessian(self, values: KernelValues, tolerance: float, accurate: bool, stride: int) -> np.ndarray:
        """Unless ``accurate``, that of D's Gaussian bound, which is enough to steer by."""
        reduced, jacobian, psi = self.reduce(values), self._jacobian(values), self._psi
        by_differences = accurate and len(self.integral.rule.grids) > 0
        gradient = self.integral.evaluate(reduced, _TOLERANCE if by_differences else tolerance)[1:]
        if by_differences:
            self.integral.keep_sites()
            inner = self._differenced_hessian(reduced, gradient)
        else:
            inner = self.integral.bound_hessian(reduced, tolerance, stride)
        hessian = self._expand(jacobian, self._expand(jacobian, inner).T)

        weighted = self._v.gradient_matrix(gradient[: len(self._v)]) @ self._loadings
        alpha = slice(self._covariance_part.start, self._covariance_part.start + len(weighted))
        entries = slice(alpha.stop, self._covariance_part.stop)
        hessian[alpha, alpha] += 2 * np.einsum("aki,bki->ab", weighted @ values.root.T, self._loadings @ values.root.T)
        half = values.links[self._x].T @ weighted
        mixed = (half[:, psi.i, psi.j] + half[:, psi.j, psi.i]) * psi.multiplicity
        hessian[alpha, entries] += mixed
        hessian[entries, alpha] += mixed.T
        return hessian
