"""One shard's term of the objective, in the kernels' parameters. On a cluster, it lives on the shard's worker."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..design.shard_design import PackedShard
from ..kernels.records import Families, Hazards, PackedVisits, zero_packs
from ..parameters.layout import SymmetricEntries
from ..quadrature.rules import QuadratureSpec
from .bound_hessian import BoundHessian
from .entry import EntryTerm
from .integral import Integral, KernelValues
from .mixture import Copies, Mixture
from .sigma_terms import SigmaTerms

Moments = tuple[np.ndarray, np.ndarray]  # the random effects' means (subjects, d) and covariances (subjects, d, d)


class SiteAction(Enum):
    """What a shard does with the subjects' sites before it answers a request."""

    LEAVE = 0  # start from the same sites as the last evaluation did
    KEEP = 1  # start from that evaluation's solutions
    FORGET = 2  # start from nothing


class EvaluationRequest(NamedTuple):
    """All that a shard needs to know, so that one made anew after a worker's loss gives the same result."""

    values: KernelValues
    tolerance: float  # to which each subject's site is solved for
    time_level: int  # how often the nodes in time are refined
    main: QuadratureSpec | None  # the main integral's rule; None leaves the term out
    entry: QuadratureSpec | None  # the same for the entry term
    site_action: SiteAction
    is_for_differences: bool = False  # then random residual variances get the next coarser rule, which is close enough


def moments_of_shards(by_shard: Sequence[Moments]) -> Moments:
    """Joins the shards' moments into those of all subjects."""
    means, covariances = zip(*by_shard, strict=True)
    return np.concatenate(means), np.concatenate(covariances)


def _apply_site_action(integral: Integral | Mixture, action: SiteAction) -> None:
    """Keeps or forgets an integral's sites, as a request says."""
    if action is SiteAction.KEEP:
        integral.keep_sites()
    elif action is SiteAction.FORGET:
        integral.forget_sites()


class ShardObjective:
    """The weighted sum, over one shard's subjects, of the log main integral less the entry term."""

    # Both are made at the first request, which says what nodes in time they need.
    main: Integral | Mixture
    entry: EntryTerm | None

    def __init__(
        self,
        psi_entries: SymmetricEntries,
        n_beta: int,
        weight_unit: float,
        packed: PackedShard,
        copies: np.ndarray | None = None,
    ) -> None:
        """The subjects' weights are divided by ``weight_unit``, and multiplied by any ``copies``."""
        self.packed = packed
        self.weights = packed.cohort.weights / weight_unit
        if copies is not None:
            self.weights = self.weights * copies
        self.constant = self._constant()
        self._psi_entries = psi_entries
        self._n_beta = n_beta
        self._time_level: int | None = None

    def _constant(self) -> float:
        """Returns what the kernels leave out: observed events' offsets, and the Jacobian of the markers' scaling."""
        packed = self.packed
        log_scales = []
        for scaling, measurements in zip(packed.design_info.markers, packed.cohort.markers, strict=True):
            measured_subjects = measurements.subject[measurements.visit >= 0]
            log_scales.append(np.log(scaling.scale) * self.weights[measured_subjects].sum())
        return float(self.weights @ packed.observed.offset - sum(log_scales))

    def _integral(
        self, visits: PackedVisits, hazards: Hazards, families: Families | None, weights: np.ndarray
    ) -> Integral:
        """Returns the main integral of the shard's subjects, or of their paths."""
        packed = self.packed
        return Integral(
            visits=visits,
            hazards=hazards,
            weights=weights,
            loadings=packed.design_info.association_loadings.loadings,
            psi_entries=self._psi_entries,
            n_beta=self._n_beta,
            families=families,
            sigmas=SigmaTerms(packed.design_info.specs) if packed.design_info.specs.has_sigmas else None,
        )

    def _use_paths(self, time_level: int) -> None:
        """Makes the main integral a sum over the subjects' paths. Each level has other paths, so no site is kept."""
        if self._time_level is not None:
            del self.main, self._main_hessian  # which frees the other level's memory first
            self._time_level = None
        packed = self.packed
        paths, position, visits, hazards, families, offsets = packed.paths(time_level)
        weights = zero_packs(len(hazards.observed_z))  # the mixture sets them
        integral = self._integral(visits, hazards, families, weights)
        # An offset may depend on the time of an event. The constant has it at the times in the subject's own rows.
        log_weights = np.log(paths.weight) + offsets - packed.observed.offset[paths.subject]
        copies = Copies(paths.subject, position, log_weights)
        self.main = Mixture(integral, copies, packed.in_lanes(self.weights), packed.position)
        self._main_hessian: Callable[[KernelValues, float, int], np.ndarray] = self.main.bound_hessian

    def _use_time_level(self, time_level: int) -> None:
        """Gives both terms the nodes in time of this level, and makes the terms if they do not exist yet."""
        packed = self.packed
        design_info = packed.design_info
        is_first_request = self._time_level is None
        if design_info.specs.sums_over_paths:
            self._use_paths(time_level)
        elif is_first_request:
            hazards = packed.hazards(time_level)
            weights = packed.in_lanes(self.weights)
            self.main = self._integral(packed.visits, hazards.follow_up, hazards.families, weights)
            self._main_hessian = BoundHessian(self.main)
        else:
            assert isinstance(self.main, Integral)
            self.main.use_hazards(packed.hazards(time_level).follow_up)

        if not design_info.events_in_entry_term:
            self.entry = None
        elif is_first_request:
            self.entry = EntryTerm(packed.hazards(time_level), self.main, design_info.association_loadings.loadings)
        else:
            before_entry = packed.hazards(time_level).before_entry
            assert self.entry is not None and before_entry is not None
            self.entry.integral.use_hazards(before_entry)
        self._time_level = time_level

    def prepare(self, request: EvaluationRequest, n_threads: int) -> EntryTerm | None:
        """Brings the terms into the state that a request asks for. Returns the entry term, if it is to be included."""
        if request.time_level != self._time_level:
            self._use_time_level(request.time_level)

        main = self.main
        main.use_threads(n_threads)
        _apply_site_action(main, request.site_action)
        main.use_sigma_level(request.time_level - request.is_for_differences)
        if request.main is not None:
            if main.is_cold:
                main.warm_up(request.values, request.tolerance)
            main.use_rule(request.main.points_and_weights(self.packed.design_info.links_are_tabulated))

        entry = self.entry
        if entry is None:
            return None
        entry.integral.use_threads(n_threads)
        _apply_site_action(entry.integral, request.site_action)
        if request.entry is None:
            return None
        if entry.integral.is_cold:
            entry.integral.warm_up(entry.reduced_values(request.values), request.tolerance)
        entry.integral.use_rule(request.entry.points_and_weights(self.packed.design_info.links_are_tabulated))
        return entry

    def evaluate(self, request: EvaluationRequest, n_threads: int) -> np.ndarray:
        """Returns the value, followed by the gradient."""
        entry = self.prepare(request, n_threads)
        if request.main is None:
            sums = np.zeros(1 + self.main.n_derivatives)
        else:
            sums = self.main.evaluate(request.values, request.tolerance)
        if entry is not None and np.isfinite(sums).all():
            sums -= entry.evaluate(request.values, request.tolerance)
        sums[0] += self.constant
        return sums

    def hessian(self, request: EvaluationRequest, accurate: bool, stride: int, n_threads: int) -> np.ndarray:
        """Returns the Hessian with the bound in place of the main integral, and of the entry term unless ``accurate``.

        A bound's Hessian is estimated from one group of subjects in ``stride``.
        """
        entry = self.prepare(request, n_threads)
        hessian = self._main_hessian(request.values, request.tolerance, stride)
        if entry is None:
            return hessian
        return hessian - entry.hessian(request.values, request.tolerance, accurate, stride)

    def scores(self, request: EvaluationRequest, n_threads: int) -> np.ndarray:
        """Returns each subject's weighted term of the gradient, as (subjects, derivatives)."""
        entry = self.prepare(request, n_threads)
        packed_terms = self.main.evaluate_each(request.values, request.tolerance)
        if entry is not None:
            packed_terms = packed_terms - entry.evaluate_each(request.values, request.tolerance)
        return self.packed.by_subject(packed_terms)[:, 1:]

    def score_products(self, request: EvaluationRequest, n_threads: int) -> np.ndarray:
        """Returns the sum over subjects of w (1, s)(1, s)', for a subject's weight w and unweighted scores s."""
        root_weights = np.sqrt(self.weights)[:, None]
        divisors = np.where(root_weights > 0, root_weights, 1.0)
        factor = np.hstack([root_weights, self.scores(request, n_threads) / divisors])
        return np.dot(factor.T, factor)  # which, unlike @, always lets other threads run

    def moments(self, request: EvaluationRequest) -> Moments:
        """Returns the conditional moments of the subjects' random effects, in standardised units."""
        self.prepare(request, n_threads=1)
        means, covariances = self.main.moments(request.values, request.tolerance)
        return self.packed.by_subject(means), self.packed.by_subject(covariances)
