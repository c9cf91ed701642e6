"""The subjects' integrals over their random effects, summed: the bridge from numpy to the kernels."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.gradient import evaluate_groups
from ..kernels.hessian import differentiate_groups
from ..kernels.records import (
    LANES,
    Factors,
    Families,
    Hazards,
    Indices,
    Output,
    PackedVisits,
    Parameters,
    Rule,
    SubjectStates,
    in_every_lane,
    zero_packs,
)
from ..kernels.threads import call_kernel, map_in_order, run_together, until_it_fits
from ..parameters.layout import SymmetricEntries
from ..quadrature.rules import BOUND, gauss_hermite

# How work is divided depends on the data alone, so that the number of threads cannot change a sum.
_MAX_CHUNKS = 64
_HESSIAN_CHUNKS = 8
_STRATA = 8
_BATCH_BYTES = 1 << 21  # of the Hessian's factors, unless the Hessian itself is larger
_WORTH_A_THREAD = 100_000  # operations on packs; waking a thread costs about as much


_NODES = 32  # for a density's mean under a Gaussian


@cache
def _normal_rule(n_nodes: int) -> np.ndarray:
    nodes, weights = gauss_hermite(n_nodes)
    return in_every_lane(np.column_stack([nodes, weights])[weights > 1e-14])


class KernelValues(NamedTuple):
    """The kernels' parameters as plain arrays."""

    beta: np.ndarray
    sigma: np.ndarray
    root: np.ndarray  # Psi = root' root
    links: np.ndarray
    gamma: np.ndarray


class Integral:
    def __init__(
        self,
        visits: PackedVisits,
        hazards: Hazards,
        loadings: np.ndarray,
        psi: SymmetricEntries,
        n_beta: int,
        kinds: np.ndarray | None,
    ) -> None:
        """``kinds`` describes the blocks of nodes, unless all are hazards."""
        self.visits, self.hazards, self.psi, self.kinds, self.n_threads = visits, hazards, psi, kinds, 1
        self.weights = weights = zero_packs(len(hazards.spans))
        self.rule: Rule = BOUND
        n_sigma = int(visits.resid_index.max(initial=-1)) + 1
        self.offsets = np.cumsum(
            [n_beta, n_sigma, len(loadings), len(psi), hazards.observed_z.shape[1]], dtype=np.int64
        )
        self._loadings = in_every_lane(loadings)
        size = hazards.observed_phi.shape[1]
        self._sites, self._trial_sites = (
            zero_packs(len(weights), size + 1, size),
            zero_packs(len(weights), size + 1, size),
        )
        self._has_trial, self.is_cold = False, True
        self._no_moments = zero_packs(0, 0, 0)
        self._work = 6 * len(visits.data) + len(weights) * (8 * psi.size**3 + 20 * size**3)

    def keep_sites(self) -> None:
        """Later evaluations start from the subjects' solutions in the last one."""
        if self._has_trial:
            self._sites, self._trial_sites, self._has_trial = self._trial_sites, self._sites, False

    def forget_sites(self) -> None:
        self._sites[:], self._has_trial, self.is_cold = 0.0, False, True

    def warm_up(self, values: KernelValues) -> None:
        """Solves the subjects' problems from nothing. Where that overflows, the associations grow in steps."""
        self.rule, self.is_cold = BOUND, False
        for step, scale in enumerate([1.0, *np.geomspace(1 / 64, 1, 19)]):
            if np.isfinite(self.evaluate(values._replace(links=scale * values.links), 1e-4)[0]):
                self.keep_sites()
                if step == 0:
                    return

    def parameters(self, values: KernelValues) -> Parameters:
        return Parameters._make((*map(in_every_lane, values), self._loadings, self.psi.pairs, self.offsets))

    def families(self, theta: Parameters) -> Families | None:
        if self.kinds is None:
            return None
        return Families(
            self.kinds, theta.gamma[len(theta.gamma) - self.kinds[:, 2].sum() :], *map(_normal_rule, (_NODES, 2))
        )

    def _run(
        self,
        theta: Parameters,
        rule: Rule,
        tolerance: float,
        groups: range,
        n_chunks: int,
        moments: bool,
        n_threads: int,
    ) -> Output:
        subjects, d = SubjectStates(self.weights, self._sites, self._trial_sites), self.psi.size

        def attempt() -> Output:
            sums, tickets = np.zeros((n_chunks, 1 + self.offsets[-1], LANES)), np.zeros(1, dtype=np.int64)
            output = Output(sums, zero_packs(len(groups), 2 * d + 2, d) if moments else self._no_moments)
            arguments = (
                self.visits,
                self.hazards,
                self.families(theta),
                theta,
                rule,
                subjects,
                output,
                groups.start,
                groups.stop,
                tolerance,
                tickets,
            )
            run_together(lambda: call_kernel(evaluate_groups, *arguments), min(n_threads, n_chunks))
            return output

        return until_it_fits(attempt)

    def _run_all(self, values: KernelValues, tolerance: float, n_chunks: int, moments: bool = False) -> Output:
        work = self._work + len(self.hazards.nodes) * (10 + 2 * len(self.rule.points)) * (
            1 if self.kinds is None else 8
        )
        n_threads = self.n_threads if work > _WORTH_A_THREAD else 1
        self._has_trial = True
        return self._run(
            self.parameters(values), self.rule, tolerance, range(len(self.weights)), n_chunks, moments, n_threads
        )

    def evaluate(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """The value, followed by the gradient."""
        sums = self._run_all(values, tolerance, min(_MAX_CHUNKS, -(-len(self.weights) // 2))).sums
        with np.errstate(invalid="ignore", over="ignore"):
            return sums.sum(axis=0).sum(axis=1)

    def evaluate_each(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """(groups, 1 + derivatives, lanes): each subject's weighted share of ``evaluate``."""
        return self._run_all(values, tolerance, len(self.weights)).sums

    def moments(self, values: KernelValues, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The random effects' conditional means (groups, d, lanes) and covariances (groups, d, d, lanes)."""
        moments = self._run_all(values, tolerance, min(_MAX_CHUNKS, len(self.weights)), moments=True).moments
        return moments[:, 0], moments[:, 2 : 2 + self.psi.size]

    @cached_property
    def _indices(self) -> Indices:
        sites = []
        for start, size in self.hazards.events[:, :2].tolist():
            own = range(start, start + size)
            sites += [(k, -1) for k in own] + [(k, other) for k in own for other in range(start, k + 1)]
        pairs = np.concatenate([SymmetricEntries.whole(self.psi.size).pairs, self.psi.pairs + self.psi.size])
        return Indices(pairs, np.array(sites, dtype=np.int64).reshape(-1, 2))

    def _factor_shapes(self) -> list[tuple[int, int]]:
        d, n_sites, (n_beta, _, n_own, n_shifting, size) = (
            self.psi.size,
            len(self._indices.site_pairs),
            self.offsets.tolist(),
        )
        return [(n_own, d), (n_own - n_beta, d * (d + 1) // 2), (n_shifting, n_sites), (size, n_sites)]

    def _hessian_of(self, theta: Parameters, tolerance: float, batches: list[range]) -> np.ndarray:
        """The lower triangle."""
        n_beta, _, n_own, n_shifting, size = self.offsets.tolist()
        subjects, hessian = SubjectStates(self.weights, self._sites, self._trial_sites), np.zeros((size, size))
        for batch in batches:
            output = self._run(theta, BOUND, tolerance, batch, 1, True, 1)
            factors = Factors(*(np.empty((rows, len(batch), width, LANES)) for rows, width in self._factor_shapes()))
            call_kernel(
                differentiate_groups,
                self.visits,
                self.hazards,
                theta,
                subjects,
                self._indices,
                factors,
                output,
                hessian,
                batch.start,
            )
            linear, quadratic, moment_shift, site_shift = (
                f.reshape(len(f), f.shape[1] * f.shape[2] * LANES) for f in factors
            )
            hessian[:n_own, :n_own] += linear @ linear.T
            hessian[n_beta:n_own, n_beta:n_own] += quadratic @ quadratic.T
            hessian[:, :n_shifting] -= site_shift @ moment_shift.T
        return hessian

    def bound_hessian(self, values: KernelValues, tolerance: float, stride: int = 1) -> np.ndarray:
        """The Hessian of the Gaussian bound, whatever the rule; estimated from one group in ``stride``."""
        theta, n_groups, size = self.parameters(values), len(self.weights), int(self.offsets[-1])
        group_bytes = 8 * LANES * sum(rows * width for rows, width in self._factor_shapes())
        batch_size = max(max(_BATCH_BYTES, 32 * size**2) // max(group_bytes, 1), 1)
        if stride > 1:  # groups are in order of size, so evenly spaced batches are a stratified sample
            n_batches = min(n_groups, max(_STRATA, n_groups // (stride * batch_size)))
            length = max(n_groups // (stride * n_batches), 1)
            starts = ((np.arange(n_batches) + 0.5) * n_groups / n_batches - length / 2).astype(int).clip(0).tolist()
            batches = [range(start, start + length) for start in starts]
        else:
            n_batches = min(2 * -(-n_groups // (2 * batch_size)), n_groups)
            batches = [range(n_groups * k // n_batches, n_groups * (k + 1) // n_batches) for k in range(n_batches)]
        n_chunks = min(_HESSIAN_CHUNKS, n_batches)

        def of_chunk(chunk: int) -> np.ndarray:
            with np.errstate(invalid="ignore", over="ignore"):
                return until_it_fits(lambda: self._hessian_of(theta, tolerance, batches[chunk::n_chunks]))

        lower = np.tril(sum(map_in_order(of_chunk, n_chunks, self.n_threads), np.zeros((size, size))))
        if stride > 1:
            lower *= self.weights.sum() / max(sum(self.weights[own.start : own.stop].sum() for own in batches), 1e-9)
        return lower + np.tril(lower, -1).T
