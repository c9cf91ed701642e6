"""The bound as a partially separable function: one element a subject, in the model's and its own parameters.

A subject's Gaussian is N(L u, L R R' L'), with Psi = L L' and R triangular, so a singular Psi is an ordinary point.
Its private parameters are u and then R's entries, with logarithms on the diagonal.
"""

import numpy as np

from ..kernels.elements import expect_groups
from ..kernels.records import LANES, Output, zero_packs
from ..kernels.threads import call_kernel, run_together, until_it_fits
from ..parameters.parameterisation import Parameterisation
from .objective import Objective
from .shard_objective import EvaluationRequest, ShardObjective


def _expectations(
    share: ShardObjective, call: EvaluationRequest, moments: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By subject: the value and scores, the derivatives in the moments, and the entry term's weighted share."""
    entry, main, packed = share.prepare(call, n_threads)[1], share.main, share.packed
    theta, (group, lane) = main.parameters(call.values), np.divmod(packed.position, LANES)

    def attempt() -> Output:
        output = Output(
            zero_packs(packed.n_groups, 1 + main.offsets[-1]), zero_packs(packed.n_groups, *moments.shape[1:])
        )
        output.moments[group, ..., lane] = moments
        arguments = main.visits, main.hazards, main.families(theta), theta, output, np.zeros(1, dtype=np.int64)
        run_together(lambda: call_kernel(expect_groups, *arguments), n_threads if packed.n_groups > 32 else 1)
        return output

    sums, derivatives = map(packed.by_subject, until_it_fits(attempt))
    if entry is None:
        return sums, derivatives, np.zeros_like(sums)
    before_entry = packed.by_subject(entry.evaluate_each(call.values, call.tolerance))
    if np.isfinite(before_entry).all():
        entry.integral.keep_sites()
    return sums, derivatives, before_entry


class Elements:
    def __init__(self, objective: Objective, parameterisation: Parameterisation) -> None:
        self.objective, self.parameterisation, self._shares = (
            objective,
            parameterisation,
            objective.shard_objectives.items,
        )
        self._weights = np.concatenate([share.weights for share in self._shares])[:, None]
        self._d = objective.layout.psi_entries.size
        self._i, self._j = np.tril_indices(self._d)

    def best_private(self) -> np.ndarray:
        """At the chart's centre, from the subjects' solved problems."""
        centre = self.parameterisation.centre
        call, inverse = self.objective.call(centre.theta, centre.root), np.linalg.pinv(centre.root, 1e-7)
        means, covariances = map(np.concatenate, zip(*(share.moments(call) for share in self._shares), strict=True))
        whitened = np.eye(self._d) + inverse @ (covariances - centre.root @ centre.root.T) @ inverse.T
        entries = np.linalg.cholesky(whitened + 1e-10 * np.eye(self._d))[:, self._i, self._j]
        entries[:, self._i == self._j] = np.log(entries[:, self._i == self._j])
        return np.hstack([means @ inverse.T, entries])

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray, private: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        objective, parameterisation, d, n = self.objective, self.parameterisation, self._d, len(private)
        location, weights, on_diagonal = parameterisation.locate(z), self._weights, self._i == self._j
        if location is None:
            return np.full(n, np.nan), np.full((n, len(z) + private.shape[1]), np.nan)
        u, entries, r = private[:, :d], private[:, d:], np.zeros((n, d, d))
        r[:, self._i, self._j] = np.where(on_diagonal, np.exp(entries), entries)
        root, call = location.root, objective.call(location.theta, location.root)
        spread = root @ r
        moments = np.concatenate([(u @ root.T)[:, None], spread @ spread.transpose(0, 2, 1)], axis=1)
        shards = zip(self._shares, objective.design.by_shard(moments), strict=True)
        found = (_expectations(share, call, own, objective.shard_objectives.n_threads) for share, own in shards)
        sums, by_moments, entry = map(np.concatenate, zip(*found, strict=True))

        roughness = objective.penalty_root @ location.theta
        constant = sum(share.constant for share in self._shares) - 0.5 * roughness @ roughness
        divergence = 0.5 * ((u**2).sum(axis=1) + (r**2).sum(axis=(1, 2)) - d) - entries[:, on_diagonal].sum(axis=1)
        # The divergence stays for a subject without weight, whose own parameters would otherwise be free.
        own_weights = np.where(weights > 0, weights, 1.0)
        sums, by_moments = (
            np.where(weights > 0, weights * sums, 0.0) - entry,
            np.where(weights[..., None] > 0, by_moments, 0.0),
        )
        by_spread = 2 * by_moments[:, 1:] @ spread
        by_root = by_moments[:, 0, :, None] * u[:, None] + by_spread @ r.transpose(0, 2, 1)
        raw = location.pull_rows(objective.pull(location.theta, sums[:, 1:]) - roughness @ objective.penalty_root / n)
        raw[:, objective.layout.psi] += weights * by_root[:, parameterisation.rows, parameterisation.columns]
        by_r = (root.T @ by_spread - r)[:, self._i, self._j]
        by_entries = np.where(on_diagonal, by_r * r[:, self._i, self._j] + 1, by_r)
        gradients = np.hstack(
            [
                parameterisation.reduce(location, raw),
                own_weights * (by_moments[:, 0] @ root - u),
                own_weights * by_entries,
            ]
        )
        return sums[:, 0] - own_weights[:, 0] * divergence + constant / n, gradients
