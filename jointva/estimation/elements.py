"""The bound as a partially separable function, which is the form that the psqn solver needs.

The bound is a sum with one element for each subject. An element depends on the model's parameters, which all subjects
share, and on that subject's private parameters, which describe its variational Gaussian.

That Gaussian is N(L u, L R R' L'), with Psi = L L' and R triangular, so a singular Psi is an ordinary point. The
private parameters are u and then R's entries, with logarithms on the diagonal.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.elements import expect_groups
from ..kernels.records import LANES, Output, zero_packs
from ..kernels.threads import call_kernel, until_it_fits
from ..parameters.parameterisation import Parameterisation
from .integral import Integral
from .objective import Objective
from .shard_objective import EvaluationRequest, ShardObjective, moments_of_shards

_OPERATIONS_OF_A_GROUP = 3_000  # roughly, on packs


class _Expectations(NamedTuple):
    """Each subject's expected log-likelihood under its Gaussian, and its entry term."""

    sums: np.ndarray  # (subjects, 1 + derivatives): the value and its scores, unweighted
    by_moments: np.ndarray  # (subjects, 1 + d, d): its derivatives in the Gaussian's mean and then its covariance
    entry: np.ndarray  # (subjects, 1 + derivatives): the entry term and its scores, weighted


def _shard_expectations(
    shard: ShardObjective, request: EvaluationRequest, moments: np.ndarray, n_threads: int
) -> _Expectations:
    """Returns the expectations of one shard's subjects. ``moments`` (subjects, 1 + d, d) are their Gaussians'."""
    entry = shard.prepare(request, n_threads)
    main = shard.main
    assert isinstance(main, Integral)  # psqn is refused for a sum over paths
    packed = shard.packed
    parameters = main.parameters(request.values)
    group, lane = np.divmod(packed.position, LANES)

    n_operations = _OPERATIONS_OF_A_GROUP * packed.n_groups

    def attempt() -> Output:
        packed_sums = zero_packs(packed.n_groups, 1 + main.n_derivatives)
        packed_moments = zero_packs(packed.n_groups, moments.shape[1], moments.shape[2])
        packed_moments[group, ..., lane] = moments  # the kernel replaces them by the derivatives in them
        output = Output(packed_sums, packed_moments)
        tickets = np.zeros(1, dtype=np.int64)  # the counter from which the threads take their next group
        arguments = (main.visits, main.hazards, main.families(parameters), parameters, output, tickets)
        call_kernel(expect_groups, *arguments, n_threads=n_threads, n_operations=n_operations, n_groups=packed.n_groups)
        return output

    sums, by_moments = map(packed.by_subject, until_it_fits(attempt))
    if entry is None:
        return _Expectations(sums, by_moments, np.zeros_like(sums))
    entry_sums = packed.by_subject(entry.evaluate_each(request.values, request.tolerance))
    if np.isfinite(entry_sums).all():
        entry.integral.keep_sites()
    return _Expectations(sums, by_moments, entry_sums)


class Elements:
    """The function that psqn maximises. Calling it gives each subject's element of the bound, and its gradient."""

    def __init__(self, objective: Objective, parameterisation: Parameterisation) -> None:
        self.objective = objective
        self.parameterisation = parameterisation
        self._shards = objective.shard_objectives.items
        self._weights = np.concatenate([shard.weights for shard in self._shards])[:, None]
        self._n_effects = objective.layout.psi_entries.size
        self._r_rows, self._r_columns = np.tril_indices(self._n_effects)
        self._on_diagonal = self._r_rows == self._r_columns

    def best_private(self) -> np.ndarray:
        """Returns the best private parameters at the parameterisation's centre, as (subjects, d + d (d + 1) / 2)."""
        centre = self.parameterisation.centre
        request = self.objective.request(centre.theta, centre.root)
        means, covariances = moments_of_shards([shard.moments(request) for shard in self._shards])

        # R R' is the covariance whitened by L, and the identity along directions in which Psi is singular.
        identity = np.eye(self._n_effects)
        inverse_root = np.linalg.pinv(centre.root, 1e-7)
        whitened = identity + inverse_root @ (covariances - centre.root @ centre.root.T) @ inverse_root.T
        r_entries = np.linalg.cholesky(whitened + 1e-10 * identity)[:, self._r_rows, self._r_columns]
        r_entries[:, self._on_diagonal] = np.log(r_entries[:, self._on_diagonal])
        return np.hstack([means @ inverse_root.T, r_entries])

    def _expectations(self, request: EvaluationRequest, moments: np.ndarray) -> _Expectations:
        """Returns the expectations of all subjects. ``moments`` (subjects, 1 + d, d) are their Gaussians'."""
        n_threads = self.objective.shard_objectives.n_threads
        by_shard = [
            _shard_expectations(shard, request, shard_moments, n_threads)
            for shard, shard_moments in zip(self._shards, self.objective.design.by_shard(moments), strict=True)
        ]
        return _Expectations(
            sums=np.concatenate([expectations.sums for expectations in by_shard]),
            by_moments=np.concatenate([expectations.by_moments for expectations in by_shard]),
            entry=np.concatenate([expectations.entry for expectations in by_shard]),
        )

    @np.errstate(all="ignore")
    def __call__(self, coordinates: np.ndarray, private: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the elements (subjects,) and their gradients (subjects, free coordinates + private parameters)."""
        objective = self.objective
        parameterisation = self.parameterisation
        weights = self._weights
        n_subjects = len(private)
        d = self._n_effects
        location = parameterisation.locate(coordinates)
        if location is None:
            return np.full(n_subjects, np.nan), np.full((n_subjects, len(coordinates) + private.shape[1]), np.nan)

        # Each subject's Gaussian
        u = private[:, :d]
        r_entries = private[:, d:]
        r = np.zeros((n_subjects, d, d))
        r[:, self._r_rows, self._r_columns] = np.where(self._on_diagonal, np.exp(r_entries), r_entries)
        root = location.root
        covariance_root = root @ r
        moments = np.concatenate([(u @ root.T)[:, None], covariance_root @ covariance_root.transpose(0, 2, 1)], axis=1)

        # The expected log-likelihood under it, less the entry term
        sums, by_moments, entry = self._expectations(objective.request(location.theta, root), moments)
        sums = np.where(weights > 0, weights * sums, 0.0) - entry
        by_moments = np.where(weights[..., None] > 0, by_moments, 0.0)

        # Its Kullback-Leibler divergence from N(0, Psi). That counts for a subject without weight too, whose private
        # parameters would otherwise be free.
        log_determinant = r_entries[:, self._on_diagonal].sum(axis=1)
        divergence = 0.5 * ((u**2).sum(axis=1) + (r**2).sum(axis=(1, 2)) - d) - log_determinant
        private_weights = np.where(weights > 0, weights, 1.0)

        # The constants and the penalty are spread evenly over the subjects.
        penalty_root = objective.penalty_root
        roughness = penalty_root @ location.theta
        constant = sum(shard.constant for shard in self._shards) - 0.5 * roughness @ roughness
        values = sums[:, 0] - private_weights[:, 0] * divergence + constant / n_subjects

        # The gradient in the model's parameters. Psi enters through L, in the Gaussian's mean and covariance.
        by_covariance_root = 2 * by_moments[:, 1:] @ covariance_root
        by_root = by_moments[:, 0, :, None] * u[:, None] + by_covariance_root @ r.transpose(0, 2, 1)
        penalty_gradient = roughness @ penalty_root / n_subjects
        by_raw = location.raw_derivatives(objective.to_theta(location.theta, sums[:, 1:]) - penalty_gradient)
        by_raw[:, objective.layout.psi] += (
            weights * by_root[:, parameterisation.root_rows, parameterisation.root_columns]
        )

        # The gradient in the private parameters
        by_r = (root.T @ by_covariance_root - r)[:, self._r_rows, self._r_columns]
        by_r_entries = np.where(self._on_diagonal, by_r * r[:, self._r_rows, self._r_columns] + 1, by_r)
        gradients = [
            parameterisation.free_derivatives(location, by_raw),
            private_weights * (by_moments[:, 0] @ root - u),
            private_weights * by_r_entries,
        ]
        return values, np.hstack(gradients)
