"""The subjects' integrals over their random effects, summed. This is the bridge from numpy to the kernels.

The kernels take the subjects in groups of eight, one in each lane of a pack. Each subject's integral is built around a
Gaussian factor, its site, which is found by iteration. That is quickest from the site of a nearby evaluation, so the
sites are kept between calls. So is the last evaluation, as scores and Hessians are mostly wanted at the same point.
"""

from typing import NamedTuple

import numpy as np

from ..design.packing.links import with_small_rules
from ..kernels.gradient import evaluate_groups
from ..kernels.records import (
    LANES,
    Families,
    Hazards,
    Output,
    PackedVisits,
    Parameters,
    Rule,
    SubjectStates,
    in_every_lane,
    zero_packs,
)
from ..kernels.threads import call_kernel, until_it_fits
from ..parameters.layout import SymmetricEntries
from ..quadrature.rules import BOUND
from .sigma_terms import NO_SIGMAS, SigmaTerms

# How work is divided depends on the data alone, so that the number of threads cannot change a sum.
_MAX_CHUNKS = 128

_WARM_UP_TOLERANCE = 1e-4


def divide_rounding_up(numerator: int, denominator: int) -> int:
    """Returns the ceiling of a ratio of integers."""
    return -(-numerator // denominator)


class KernelValues(NamedTuple):
    """The kernels' parameters as plain arrays, in standardised units."""

    beta: np.ndarray  # the markers' fixed effects
    sigma: np.ndarray  # the covariance matrix of the Gaussian markers' errors
    root: np.ndarray  # (d, d), with Psi = root' root
    c_transposed: np.ndarray  # (K, d): C', which turns the random effects into x
    gamma: np.ndarray  # the coefficients of the hazards and density terms

    def as_bytes(self) -> bytes:
        """Returns all the numbers, in a form that is quick to compare."""
        return b"".join([values.tobytes() for values in self])


class _Evaluation(NamedTuple):
    """An evaluation of all groups, with the nodes in time that are in use."""

    values: bytes
    tolerance: float
    rule: Rule
    sums: np.ndarray  # (chunks, 1 + derivatives, lanes)
    sites: np.ndarray  # the solutions: the trial sites, or the kept ones once `keep_sites` has been called

    def has_solved(self, values: bytes, tolerance: float) -> bool:
        return self.tolerance <= tolerance and self.values == values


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
        families: Families | None,
        sigmas: SigmaTerms | None = None,
    ) -> None:
        """``weights`` are the subjects', as (groups, lanes). ``loadings`` (associations, K, d) are C' by alpha.

        ``families`` describes the blocks of nodes, and is None if all are log-linear hazards. Its kappa is ignored.
        With ``sigmas``, call `use_sigma_level` before any evaluation.
        """
        self.visits = visits
        self.psi_entries = psi_entries
        self._hazards = hazards
        self._weights = weights
        self._loadings = in_every_lane(loadings)
        self._families = families
        self._sigmas = sigmas
        self._sigma_level: int | None = None
        self._rule: Rule = BOUND
        self._n_threads = 1
        self.n_groups = len(weights)

        # The derivatives run over beta, Sigma, alpha, Psi and gamma. The offsets are where each of these ends.
        n_sigma = int(visits.resid_index.max(initial=-1)) + 1
        n_gamma = hazards.observed_z.shape[1]
        self.offsets = np.cumsum([n_beta, n_sigma, len(loadings), len(psi_entries), n_gamma], dtype=np.int64)
        self.n_derivatives = int(self.offsets[-1])

        # An evaluation starts from the kept sites, and leaves its solutions in the trial sites.
        n_x = hazards.observed_phi.shape[1]
        self._sites = zero_packs(self.n_groups, n_x + 1, n_x)
        self._trial_sites = zero_packs(self.n_groups, n_x + 1, n_x)
        self._has_trial = False
        self._is_cold = True
        self._last: _Evaluation | None = None

        self._no_moments = zero_packs(0, 0, 0)
        matrix_operations = self.n_groups * (8 * psi_entries.size**3 + 20 * n_x**3)
        self._operations_besides_nodes = 6 * len(visits.data) + matrix_operations

    # The state, which changes only through the methods here

    @property
    def hazards(self) -> Hazards:
        """The nodes in time and the density terms, packed."""
        return self._hazards

    @property
    def block_families(self) -> Families | None:
        """What the blocks of nodes are, without the values of kappa; None if all are log-linear hazards."""
        return self._families

    @property
    def weights(self) -> np.ndarray:
        """The subjects' weights, as (groups, lanes)."""
        return self._weights

    @property
    def rule(self) -> Rule:
        """The quadrature over the random effects, or the bound."""
        return self._rule

    @property
    def n_threads(self) -> int:
        return self._n_threads

    @property
    def is_cold(self) -> bool:
        """Whether there are no sites to start from, so that `warm_up` has to come first."""
        return self._is_cold

    def use_hazards(self, hazards: Hazards) -> None:
        """Changes to other nodes in time for the same subjects, whose sites remain a good start."""
        self._hazards = hazards
        self._last = None

    def use_weights(self, weights: np.ndarray) -> None:
        """Changes the subjects' weights, which are given as (groups, lanes)."""
        self._weights = weights
        self._last = None

    def use_sigma_level(self, level: int) -> None:
        """Sets how finely any random residual variances are integrated. Each new point starts from the first site."""
        if self._sigmas is None or level == self._sigma_level:
            return
        n_sites = self._sigmas.n_sites(level)
        n_x = self._sites.shape[2]
        first_sites = self._sites[:, : n_x + 1]
        self._sites = zero_packs(self.n_groups, n_sites * (n_x + 1), n_x)
        self._sites[:] = np.tile(first_sites, (1, n_sites, 1, 1))
        self._trial_sites = zero_packs(*self._sites.shape[:-1])
        self._sigma_level = level
        self._has_trial = False
        self._last = None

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
        self._last = None

    def warm_up(self, values: KernelValues, tolerance: float) -> None:
        """Solves the subjects' problems from nothing, and leaves the bound as the rule.

        Where that overflows, the associations grow to their values in steps, each starting from the last one's sites.
        """
        self._rule = BOUND
        self._is_cold = False
        if self._solve_sites(values, fraction=1.0, tolerance=min(tolerance, _WARM_UP_TOLERANCE)):
            return
        for fraction in np.geomspace(1 / 64, 1, 19):
            self._solve_sites(values, fraction, _WARM_UP_TOLERANCE)

    def _solve_sites(self, values: KernelValues, fraction: float, tolerance: float) -> bool:
        """Solves for the sites with C times ``fraction``. Keeps them and returns True unless that overflows."""
        sums = self.evaluate(values._replace(c_transposed=fraction * values.c_transposed), tolerance)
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
        if self._families is None:
            return None
        return self._families._replace(kappa=parameters.gamma[len(parameters.gamma) - len(self._families.kappa) :])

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
        subjects = SubjectStates(self._weights, self._sites, self._trial_sites)
        d = self.psi_entries.size
        n_operations = self._n_operations()
        families = self.families(parameters)
        if families is not None and tolerance == np.inf and len(rule.grids):
            # The sites stay as they are, and the densities' means under the Gaussian cancel from the result.
            families = with_small_rules(families)

        sigmas = NO_SIGMAS
        if self._sigmas is not None:
            assert self._sigma_level is not None
            is_bound = len(rule.grids) == 0 and len(parameters.c_transposed) > 0
            sigmas, conditional_root = self._sigmas.at(parameters.root[..., 0], self._sigma_level, is_bound)
            parameters = parameters._replace(root=in_every_lane(conditional_root))

        def attempt() -> Output:
            sums = np.zeros((n_chunks, 1 + self.n_derivatives, LANES))
            moments = zero_packs(len(groups), 2 * d + 2, d) if with_moments else self._no_moments
            output = Output(sums, moments)
            tickets = np.zeros(1, dtype=np.int64)  # the counter from which the threads take their next chunk
            arguments = (
                self.visits,
                sigmas,
                self._hazards,
                families,
                parameters,
                rule,
                subjects,
                output,
                groups.start,
                groups.stop,
                tolerance,
                tickets,
            )
            call_kernel(
                evaluate_groups,
                *arguments,
                n_threads=min(n_threads, n_chunks),
                n_operations=n_operations,
                n_groups=len(groups),
            )
            return output

        return until_it_fits(attempt)

    def solved_states(self, values: KernelValues, tolerance: float, groups: range) -> SubjectStates:
        """Returns the subjects' states, whose outgoing sites are the solutions for these groups at least.

        Several threads may call this at once, with the same values and different groups.
        """
        last = self._last
        if last is not None and last.has_solved(values.as_bytes(), tolerance):
            return SubjectStates(self._weights, self._sites, last.sites)
        self._last = None  # whose sites may be overwritten
        self._run(self.parameters(values), BOUND, tolerance, groups, n_chunks=1, with_moments=False, n_threads=1)
        return SubjectStates(self._weights, self._sites, self._trial_sites)

    def _n_operations(self) -> int:
        """Returns a rough count of the operations on packs in an evaluation."""
        node_operations = len(self._hazards.nodes) * (10 + 2 * len(self._rule.points))
        if self._families is not None:
            node_operations *= 8
        n_sites = self._sites.shape[1] // (1 + self._sites.shape[2])
        return (self._operations_besides_nodes + node_operations) * n_sites

    def _run_all(self, values: KernelValues, tolerance: float, n_chunks: int, with_moments: bool = False) -> Output:
        """Runs the kernel over all groups, under the rule in use."""
        self._has_trial = True
        self._last = None
        parameters = self.parameters(values)
        groups = range(self.n_groups)
        return self._run(parameters, self._rule, tolerance, groups, n_chunks, with_moments, self._n_threads)

    def _sums_by_chunk(self, values: KernelValues, tolerance: float, n_chunks: int) -> np.ndarray:
        """Returns the weighted sums of an evaluation, which is not repeated if it was the last. They are read-only."""
        key = values.as_bytes()
        last = self._last
        if last and last.has_solved(key, tolerance) and last.rule is self._rule and len(last.sums) == n_chunks:
            return last.sums

        sums = self._run_all(values, tolerance, n_chunks).sums
        sums.flags.writeable = False
        # A chunk stops at its first failure, and a start from other sites may yet succeed.
        if n_chunks <= _MAX_CHUNKS and np.isfinite(sums[:, 0]).all():
            self._last = _Evaluation(key, tolerance, self._rule, sums, self._trial_sites)
        return sums

    def evaluate(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns the weighted sum of the subjects' log integrals, followed by its gradient."""
        sums = self._sums_by_chunk(values, tolerance, min(_MAX_CHUNKS, self.n_groups))
        return np.einsum("pl->p", np.einsum("cpl->pl", sums))  # which, unlike sum, does not warn of overflow

    def evaluate_each(self, values: KernelValues, tolerance: float) -> np.ndarray:
        """Returns each subject's weighted term of `evaluate`, as a read-only (groups, 1 + derivatives, lanes)."""
        return self._sums_by_chunk(values, tolerance, n_chunks=self.n_groups)

    def moments(self, values: KernelValues, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the random effects' conditional means (groups, d, lanes) and covariances (groups, d, d, lanes)."""
        n_chunks = min(_MAX_CHUNKS, self.n_groups)
        moments = self._run_all(values, tolerance, n_chunks, with_moments=True).moments
        return moments[:, 0], moments[:, 2 : 2 + self.psi_entries.size]
