"""The subjects' integrals over their random effects, summed. This is the bridge from numpy to the kernels.

The kernels take the subjects in groups of eight, one in each lane of a pack. Each subject's integral is built around a
Gaussian factor, its site, which is found by iteration. That is quickest from the site of a nearby evaluation, so the
sites are kept between calls.
"""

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
_FEWEST_STRATA = 8  # of a sample of the groups
_BATCH_BYTES = 1 << 21  # of the Hessian's factors, unless the Hessian itself is larger
_WORTH_A_THREAD = 100_000  # operations on packs; waking a thread costs about as much

_DENSITY_NODES = 32  # for a density term's mean under a Gaussian
_WARM_UP_TOLERANCE = 1e-4


@cache
def _normal_rule(n_nodes: int) -> np.ndarray:
    """Returns Gauss-Hermite nodes and weights as (nodes, 2, lanes), without the nodes that weigh nothing."""
    nodes, weights = gauss_hermite(n_nodes)
    return in_every_lane(np.column_stack([nodes, weights])[weights > 1e-14])


def _divide_rounding_up(numerator: int, denominator: int) -> int:
    """Returns the ceiling of a ratio of integers."""
    return -(-numerator // denominator)


def _all_batches(n_groups: int, batch_size: int) -> list[range]:
    """Divides the groups into batches of at most ``batch_size``: an even number of them, if there are groups enough."""
    n_batches = min(2 * _divide_rounding_up(n_groups, 2 * batch_size), n_groups)
    return [range(n_groups * batch // n_batches, n_groups * (batch + 1) // n_batches) for batch in range(n_batches)]


def _sampled_batches(n_groups: int, batch_size: int, stride: int) -> list[range]:
    """Returns evenly spaced batches that hold about one group in ``stride``.

    The groups are in order of size, so these are a stratified sample.
    """
    n_batches = min(n_groups, max(_FEWEST_STRATA, n_groups // (stride * batch_size)))
    length = max(n_groups // (stride * n_batches), 1)
    middles = (np.arange(n_batches) + 0.5) * n_groups / n_batches
    starts = (middles - length / 2).astype(int).clip(0)
    return [range(start, start + length) for start in starts.tolist()]


def _as_matrix(factor: np.ndarray) -> np.ndarray:
    """Views one of the Hessian's factors, (parameters, groups, width, lanes), with one row for each parameter."""
    n_rows, n_groups, width, n_lanes = factor.shape
    return factor.reshape(n_rows, n_groups * width * n_lanes)


class KernelValues(NamedTuple):
    """The kernels' parameters as plain arrays, in standardised units."""

    beta: np.ndarray  # the markers' fixed effects
    sigma: np.ndarray  # the covariance matrix of the Gaussian markers' errors
    root: np.ndarray  # (d, d), with Psi = root' root
    c_transposed: np.ndarray  # (K, d): C', which turns the random effects into x
    gamma: np.ndarray  # the coefficients of the hazards and density terms


class Integral:
    """One integral for each subject of a shard, with the rule in use and the subjects' sites.

    A ``tolerance`` says how closely each subject's site is solved for.
    """

    def __init__(
        self,
        visits: PackedVisits,
        hazards: Hazards,
        weights: np.ndarray,
        loadings: np.ndarray,
        psi_entries: SymmetricEntries,
        n_beta: int,
        kinds: np.ndarray | None,
    ) -> None:
        """``weights`` are the subjects', as (groups, lanes). ``loadings`` (associations, K, d) are C' by alpha.

        ``kinds`` describes the blocks of nodes, and is None if all are hazards.
        """
        self.visits = visits
        self.psi_entries = psi_entries
        self._hazards = hazards
        self._weights = weights
        self._loadings = in_every_lane(loadings)
        self._kinds = kinds
        self._rule: Rule = BOUND
        self._n_threads = 1
        self._n_groups = len(weights)

        # The derivatives run over beta, Sigma, alpha, Psi and gamma. The offsets are where each of these ends.
        n_sigma = int(visits.resid_index.max(initial=-1)) + 1
        n_gamma = hazards.observed_z.shape[1]
        self.offsets = np.cumsum([n_beta, n_sigma, len(loadings), len(psi_entries), n_gamma], dtype=np.int64)
        self.n_derivatives = int(self.offsets[-1])

        # An evaluation starts from the kept sites, and leaves its solutions in the trial sites.
        n_x = hazards.observed_phi.shape[1]
        self._sites = zero_packs(self._n_groups, n_x + 1, n_x)
        self._trial_sites = zero_packs(self._n_groups, n_x + 1, n_x)
        self._has_trial = False
        self._is_cold = True

        self._no_moments = zero_packs(0, 0, 0)
        matrix_operations = self._n_groups * (8 * psi_entries.size**3 + 20 * n_x**3)
        self._operations_besides_nodes = 6 * len(visits.data) + matrix_operations

    # The state, which changes only through the methods here

    @property
    def hazards(self) -> Hazards:
        """The nodes in time and the density terms, packed."""
        return self._hazards

    @property
    def weights(self) -> np.ndarray:
        """The subjects' weights, as (groups, lanes)."""
        return self._weights

    @property
    def rule(self) -> Rule:
        """The quadrature over the random effects, or the bound."""
        return self._rule

    @property
    def is_cold(self) -> bool:
        """Whether there are no sites to start from, so that `warm_up` has to come first."""
        return self._is_cold

    def use_hazards(self, hazards: Hazards) -> None:
        """Changes to other nodes in time for the same subjects, whose sites remain a good start."""
        self._hazards = hazards

    def use_rule(self, rule: Rule) -> None:
        self._rule = rule

    def use_threads(self, n_threads: int) -> None:
        self._n_threads = n_threads

    def keep_sites(self) -> None:
        """Lets later evaluations start from the subjects' solutions in the last one."""
        if self._has_trial:
            spare = self._sites
            self._sites = self._trial_sites
            self._trial_sites = spare
            self._has_trial = False

    def forget_sites(self) -> None:
        """Discards the subjects' solutions, as is needed before a jump to distant parameters."""
        self._sites[:] = 0.0
        self._has_trial = False
        self._is_cold = True

    def warm_up(self, values: KernelValues) -> None:
        """Solves the subjects' problems from nothing, and leaves the bound as the rule.

        Where that overflows, the associations grow to their values in steps, each starting from the last one's sites.
        """
        self._rule = BOUND
        self._is_cold = False
        if self._solve_sites(values, fraction=1.0):
            return
        for fraction in np.geomspace(1 / 64, 1, 19):
            self._solve_sites(values, fraction)

    def _solve_sites(self, values: KernelValues, fraction: float) -> bool:
        """Solves for the sites with C times ``fraction``. Keeps them and returns True unless that overflows."""
        sums = self.evaluate(values._replace(c_transposed=fraction * values.c_transposed), _WARM_UP_TOLERANCE)
        if not np.isfinite(sums[0]):
            return False
        self.keep_sites()
        return True

    # The kernels' arguments

    def parameters(self, values: KernelValues) -> Parameters:
        """Returns the parameters as the kernels take them, repeated in every lane."""
        return Parameters(
            beta=in_every_lane(values.beta),
            sigma=in_every_lane(values.sigma),
            root=in_every_lane(values.root),
            c_transposed=in_every_lane(values.c_transposed),
            gamma=in_every_lane(values.gamma),
            loadings=self._loadings,
            psi_pairs=self.psi_entries.pairs,
            offsets=self.offsets,
        )

    def families(self, parameters: Parameters) -> Families | None:
        """Returns what the kernels need for the density terms, or None if there are none."""
        if self._kinds is None:
            return None
        n_kappa = self._kinds[:, 2].sum()
        kappa = parameters.gamma[len(parameters.gamma) - n_kappa :]
        return Families(self._kinds, kappa, _normal_rule(_DENSITY_NODES), _normal_rule(2))

    def _subject_states(self) -> SubjectStates:
        return SubjectStates(self._weights, self._sites, self._trial_sites)

    # Values, gradients and moments

    def _run(
        self,
        parameters: Parameters,
        rule: Rule,
        tolerance: float,
        groups: range,
        n_chunks: int,
        with_moments: bool,
        n_threads: int,
    ) -> Output:
        """Runs the kernel over some groups. Each of ``n_chunks`` chunks of them has its own row of sums."""
        subjects = self._subject_states()
        d = self.psi_entries.size

        def attempt() -> Output:
            sums = np.zeros((n_chunks, 1 + self.n_derivatives, LANES))
            moments = zero_packs(len(groups), 2 * d + 2, d) if with_moments else self._no_moments
            output = Output(sums, moments)
            tickets = np.zeros(1, dtype=np.int64)  # the counter from which the threads take their next chunk
            arguments = (
                self.visits,
                self._hazards,
                self.families(parameters),
                parameters,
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

    def _useful_threads(self) -> int:
        """Returns the number of threads for an evaluation, which is one if there is too little to do."""
        node_operations = len(self._hazards.nodes) * (10 + 2 * len(self._rule.points))
        if self._kinds is not None:
            node_operations *= 8
        if self._operations_besides_nodes + node_operations > _WORTH_A_THREAD:
            return self._n_threads
        return 1

    def _run_all(self, values: KernelValues, tolerance: float, n_chunks: int, with_moments: bool = False) -> Output:
        """Runs the kernel over all groups, under the rule in use."""
        self._has_trial = True
        parameters = self.parameters(values)
        groups = range(self._n_groups)
        return self._run(parameters, self._rule, tolerance, groups, n_chunks, with_moments, self._useful_threads())

    def evaluate(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns the weighted sum of the subjects' log integrals, followed by its gradient."""
        n_chunks = min(_MAX_CHUNKS, _divide_rounding_up(self._n_groups, 2))
        sums = self._run_all(values, tolerance, n_chunks).sums
        with np.errstate(invalid="ignore", over="ignore"):
            return sums.sum(axis=0).sum(axis=1)

    def evaluate_each(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns each subject's weighted term of `evaluate`, as (groups, 1 + derivatives, lanes)."""
        return self._run_all(values, tolerance, n_chunks=self._n_groups).sums

    def moments(self, values: KernelValues, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the random effects' conditional means (groups, d, lanes) and covariances (groups, d, d, lanes)."""
        n_chunks = min(_MAX_CHUNKS, self._n_groups)
        moments = self._run_all(values, tolerance, n_chunks, with_moments=True).moments
        return moments[:, 0], moments[:, 2 : 2 + self.psi_entries.size]

    # The Hessian

    @cached_property
    def _hessian_indices(self) -> Indices:
        """The pairs of random effects, and of entries of x, that the Hessian's kernel runs over."""
        site_pairs = []
        for start, n_x in self._hazards.blocks[:, :2].tolist():
            x_positions = range(start, start + n_x)
            site_pairs += [(k, -1) for k in x_positions]  # the site's linear terms
            site_pairs += [(k, other) for k in x_positions for other in range(start, k + 1)]  # and its quadratic ones
        d = self.psi_entries.size
        effect_pairs = np.concatenate([SymmetricEntries.whole(d).pairs, self.psi_entries.pairs + d])
        return Indices(effect_pairs, np.array(site_pairs, dtype=np.int64).reshape(-1, 2))

    def _factor_shapes(self) -> list[tuple[int, int]]:
        """Returns, for each field of `Factors`, its number of parameters and its width for one subject."""
        d = self.psi_entries.size
        n_site_parameters = len(self._hessian_indices.site_pairs)
        beta_end, _, alpha_end, psi_end, gamma_end = self.offsets.tolist()
        return [
            (alpha_end, d),
            (alpha_end - beta_end, d * (d + 1) // 2),
            (psi_end, n_site_parameters),
            (gamma_end, n_site_parameters),
        ]

    def _hessian_of_batches(self, parameters: Parameters, tolerance: float, batches: list[range]) -> np.ndarray:
        """Returns the bound's Hessian summed over some batches of groups. Only its lower triangle is valid."""
        beta_end, _, alpha_end, psi_end, _ = self.offsets.tolist()
        subjects = self._subject_states()
        hessian = np.zeros((self.n_derivatives, self.n_derivatives))
        for batch in batches:
            output = self._run(parameters, BOUND, tolerance, batch, n_chunks=1, with_moments=True, n_threads=1)
            factors = Factors._make(
                np.empty((n_rows, len(batch), width, LANES)) for n_rows, width in self._factor_shapes()
            )
            call_kernel(
                differentiate_groups,
                self.visits,
                self._hazards,
                parameters,
                subjects,
                self._hessian_indices,
                factors,
                output,
                hessian,
                batch.start,
            )

            # The kernel leaves the large products over subjects to BLAS.
            linear, quadratic, moment_shift, site_shift = map(_as_matrix, factors)
            hessian[:alpha_end, :alpha_end] += linear @ linear.T
            hessian[beta_end:alpha_end, beta_end:alpha_end] += quadratic @ quadratic.T
            hessian[:, :psi_end] -= site_shift @ moment_shift.T
        return hessian

    def _batch_size(self) -> int:
        """Returns the number of groups whose factors are held at once."""
        group_bytes = 8 * LANES * sum(n_rows * width for n_rows, width in self._factor_shapes())
        batch_bytes = max(_BATCH_BYTES, 32 * self.n_derivatives**2)
        return max(batch_bytes // max(group_bytes, 1), 1)

    def bound_hessian(self, values: KernelValues, tolerance: float, stride: int = 1) -> np.ndarray:
        """Returns the Hessian of the Gaussian bound, whatever the rule, as estimated from one group in ``stride``."""
        parameters = self.parameters(values)
        is_sampled = stride > 1
        if is_sampled:
            batches = _sampled_batches(self._n_groups, self._batch_size(), stride)
        else:
            batches = _all_batches(self._n_groups, self._batch_size())
        n_chunks = min(_HESSIAN_CHUNKS, len(batches))

        def hessian_of_chunk(chunk: int) -> np.ndarray:
            with np.errstate(invalid="ignore", over="ignore"):
                return until_it_fits(lambda: self._hessian_of_batches(parameters, tolerance, batches[chunk::n_chunks]))

        shape = (self.n_derivatives, self.n_derivatives)
        lower = np.tril(sum(map_in_order(hessian_of_chunk, n_chunks, self._n_threads), np.zeros(shape)))
        if is_sampled:
            sampled_weight = sum(self._weights[batch.start : batch.stop].sum() for batch in batches)
            lower *= self._weights.sum() / max(sampled_weight, 1e-9)
        return lower + np.tril(lower, -1).T
