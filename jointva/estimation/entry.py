"""The delayed-entry term D: the log probability of surviving to entry.

It depends on the parameters only through gamma and V = C' Psi C. So it is computed as the integral of a reduced model,
which has no markers, has x itself as its random effects, and has V in place of Psi. The chain rule then carries the
derivatives from V to alpha and Psi.
"""

import numpy as np

from ..design.packing.hazards import PackedHazards
from ..design.packing.visits import no_visits
from ..parameters.layout import SymmetricEntries
from ..parameters.parameterisation import pivoted_root
from .bound_hessian import BoundHessian
from .integral import Integral, KernelValues
from .mixture import Mixture

_DIFFERENCE_STEP = 1e-6  # in standardised V and gamma
_DIFFERENCE_TOLERANCE = 1e-20  # to which the subjects' problems are solved for differences


class EntryTerm:
    """Evaluates D for one shard. Its derivatives come out in the same order as those of the main integral."""

    def __init__(self, packed: PackedHazards, main: Integral | Mixture, loadings: np.ndarray) -> None:
        """``loadings`` (associations, K, d) are the derivatives of C' in alpha."""
        hazards = packed.before_entry
        assert hazards is not None
        self._x_positions = packed.entry_x  # the entries of x that the hazards before entry contain
        n_x = len(self._x_positions)
        self._loadings = loadings[:, self._x_positions]
        self._psi_entries = main.psi_entries
        self._v_entries = SymmetricEntries.whole(n_x)
        self._identity = np.eye(n_x)

        self.integral = Integral(
            visits=no_visits(len(main.weights)),
            hazards=hazards,
            weights=main.weights,
            loadings=np.zeros((0, n_x, n_x)),
            psi_entries=self._v_entries,
            n_beta=0,
            families=packed.entry_families,
        )

        self._bound_hessian = BoundHessian(self.integral)

        # The entries of gamma that those hazards contain
        gamma_spans = hazards.blocks[:, 2:].tolist()
        self._gamma_positions = np.concatenate(
            [start + np.arange(n_constant + n_varying) for start, n_constant, n_varying in gamma_spans]
        )

        # Where D's derivatives go among those of the main integral
        _, alpha_start, psi_start, gamma_start, self._n_derivatives = main.offsets.tolist()
        self._alpha = slice(alpha_start, psi_start)
        self._psi = slice(psi_start, gamma_start)
        self._alpha_and_psi = slice(alpha_start, gamma_start)
        self._gamma = slice(gamma_start, None)

    def reduced_values(self, values: KernelValues) -> KernelValues:
        """Returns the parameters of the reduced model, given those of the whole one."""
        v_root = values.root @ values.c_transposed[self._x_positions].T
        return self._values_at(v_root.T @ v_root, values.gamma)

    def _values_at(self, v: np.ndarray, gamma: np.ndarray) -> KernelValues:
        """Returns the parameters of the reduced model, given V and gamma."""
        root, _ = pivoted_root(v)
        return KernelValues(
            beta=np.empty(0), sigma=np.empty((0, 0)), root=root.T, c_transposed=self._identity, gamma=gamma
        )

    def _v_jacobian(self, values: KernelValues) -> np.ndarray:
        """Returns the derivatives of V, as (entries of V, associations + entries of Psi)."""
        c_transposed = values.c_transposed[self._x_positions]
        i = self._v_entries.i
        j = self._v_entries.j
        one_sided = self._loadings @ (values.root.T @ (values.root @ c_transposed.T))  # dC' Psi C, for each association
        by_alpha = (one_sided[:, i, j] + one_sided[:, j, i]).T
        by_psi = self._psi_entries.bilinear(c_transposed[i], c_transposed[j])
        return np.concatenate([by_alpha, by_psi], axis=1)

    def _expand(self, v_jacobian: np.ndarray, reduced: np.ndarray) -> np.ndarray:
        """Carries derivatives along the last axis from V and gamma to all the kernels' parameters."""
        n_v = len(self._v_entries)
        expanded = np.zeros((*reduced.shape[:-1], self._n_derivatives))
        expanded[..., self._alpha_and_psi] = reduced[..., :n_v] @ v_jacobian
        expanded[..., self._gamma] = reduced[..., n_v:]
        return expanded

    def evaluate(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns the weighted sum of D over the subjects, followed by its gradient."""
        sums = self.integral.evaluate(self.reduced_values(values), tolerance)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.concatenate([sums[:1], self._expand(self._v_jacobian(values), sums[1:])])

    def evaluate_each(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns each subject's weighted term of `evaluate`, as (groups, 1 + derivatives, lanes)."""
        sums = self.integral.evaluate_each(self.reduced_values(values), tolerance)
        reduced_scores = sums[:, 1:].transpose(0, 2, 1)
        scores = self._expand(self._v_jacobian(values), reduced_scores).transpose(0, 2, 1)
        return np.concatenate([sums[:, :1], scores], axis=1)

    def _differenced_hessian(self, reduced: KernelValues, gradient: np.ndarray) -> np.ndarray:
        """Returns the Hessian in V and gamma, from forward differences of the gradient."""
        v_entries = self._v_entries
        n_v = len(v_entries)
        hessian = np.zeros((len(gradient), len(gradient)))

        def difference(moved: KernelValues) -> np.ndarray:
            return (self.integral.evaluate(moved, _DIFFERENCE_TOLERANCE)[1:] - gradient) / _DIFFERENCE_STEP

        for position in self._gamma_positions:
            moved_gamma = reduced.gamma.copy()
            moved_gamma[position] += _DIFFERENCE_STEP
            hessian[n_v + position] = difference(reduced._replace(gamma=moved_gamma))

        # V may be singular, so a step in one entry could make it indefinite. Each step adds a multiple of u u' instead,
        # with u = e_i for a variance and e_i + e_j for a covariance.
        if n_v:
            directions = self._identity[v_entries.i] + self._identity[v_entries.j] * ~v_entries.diagonal[:, None]
            v = reduced.root.T @ reduced.root
            differences = []
            for u in directions:
                differences.append(difference(self._values_at(v + _DIFFERENCE_STEP * np.outer(u, u), reduced.gamma)))
            steps_in_entries = directions[:, v_entries.i] * directions[:, v_entries.j]
            hessian[:n_v, :n_v] = np.linalg.solve(steps_in_entries, np.array(differences)[:, :n_v])

        hessian[:n_v, n_v:] = hessian[n_v:, :n_v].T
        return 0.5 * (hessian + hessian.T)

    def _add_curvature_of_v(self, hessian: np.ndarray, values: KernelValues, v_gradient: np.ndarray) -> None:
        """Adds the chain rule's second term to a Hessian in place: V's second derivatives times D's gradient in V."""
        weighted_loadings = self._v_entries.gradient_matrix(v_gradient) @ self._loadings
        hessian[self._alpha, self._alpha] += 2 * np.einsum(
            "aki,bki->ab", weighted_loadings @ values.root.T, self._loadings @ values.root.T
        )

        i = self._psi_entries.i
        j = self._psi_entries.j
        one_sided = values.c_transposed[self._x_positions].T @ weighted_loadings
        mixed = (one_sided[:, i, j] + one_sided[:, j, i]) * self._psi_entries.multiplicity
        hessian[self._alpha, self._psi] += mixed
        hessian[self._psi, self._alpha] += mixed.T

    def hessian(self, values: KernelValues, tolerance: float, accurate: bool, stride: int) -> np.ndarray:
        """Returns D's Hessian. Unless ``accurate``, it is that of D's Gaussian bound, which is enough to choose steps.

        The bound's Hessian is estimated from one group of subjects in ``stride``.
        """
        reduced = self.reduced_values(values)
        v_jacobian = self._v_jacobian(values)
        has_quadrature = len(self.integral.rule.grids) > 0
        if accurate and has_quadrature:
            gradient = self.integral.evaluate(reduced, _DIFFERENCE_TOLERANCE)[1:]
            self.integral.keep_sites()
            reduced_hessian = self._differenced_hessian(reduced, gradient)
        else:
            gradient = self.integral.evaluate(reduced, tolerance)[1:]
            reduced_hessian = self._bound_hessian(reduced, tolerance, stride)

        hessian = self._expand(v_jacobian, self._expand(v_jacobian, reduced_hessian).T)
        self._add_curvature_of_v(hessian, values, gradient[: len(self._v_entries)])
        return hessian
