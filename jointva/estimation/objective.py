"""The function of theta that a fit maximises: each subject's log integral less its entry term, less any penalty."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..design.build import Design
from ..parameters.gamma_map import GammaMap
from ..parameters.layout import ParameterLayout
from ..parameters.parameterisation import pivoted_root
from ..quadrature.rules import QuadratureSpec, first_quadrature
from .budget import Costs
from .differenced_hessian import ROUGH_STEP, ROUGH_TOLERANCE, STEP, TOLERANCE, differenced_hessian
from .integral import KernelValues
from .shard_objective import EvaluationRequest, ShardObjective, SiteAction, moments_of_shards

_HESSIAN_SAMPLE_SIZE = 10_000  # subjects, from which a sampled Hessian is estimated
_MANY_PARAMETERS = 300  # from here on a Hessian costs so much that a tenth of that sample must do

_ShardMethod = Callable[..., np.ndarray]  # a method of ShardObjective whose last argument is the number of threads


def _call_on_shard(
    method: _ShardMethod, arguments: tuple[object, ...], shard: ShardObjective, n_threads: int
) -> np.ndarray:
    """Calls a method of one shard. Unlike a closure, this function can be sent to a cluster's workers by name."""
    return method(shard, *arguments, n_threads)


def _n_points(rule: QuadratureSpec | None) -> int:
    """Returns the number of points in a rule, which is zero for a term that is left out."""
    return 0 if rule is None else rule.n_points


class Objective:
    """The log-likelihood or its bound, summed over the shards, with its derivatives in theta.

    It holds one fit's changing state: the quadratures, the smoothing, the work done so far and, in its shards, the
    subjects' sites. That state changes only through its methods.

    Where a method takes ``root``, that is an L with Psi = L L'. It is computed from theta if the caller has none.
    """

    def __init__(
        self, design: Design, layout: ParameterLayout, n_threads: int | None, copies: np.ndarray | None = None
    ) -> None:
        """``copies`` says how many times each subject counts, as in a resample."""
        self.design = design
        self.design_info = design.info
        self.layout = layout
        self.costs = Costs(self.design_info, len(layout))

        # Weights are divided by their mean, so that tolerances mean the same whatever their unit.
        data_summary = self.design_info.data_summary
        self.n_subjects = data_summary.n_weighted  # those that have any weight
        self.weight_unit = data_summary.total_weight / data_summary.n_weighted

        n_beta = layout.sizes[0]
        make_shard_objective = partial(ShardObjective, layout.psi_entries, n_beta, self.weight_unit)
        packed_shards = design.packed(n_threads)
        copies_by_shard = None if copies is None else design.by_shard(copies)
        self.shard_objectives = packed_shards.map(make_shard_objective, copies_by_shard)

        specs = self.design_info.specs
        loadings = self.design_info.association_loadings
        has_longer_gamma = specs.has_densities or any(columns.association_starts for columns in specs.hazards)
        self._gamma_map = GammaMap(self.design_info, layout) if has_longer_gamma else None
        self._flat_loadings = loadings.loadings.reshape(len(loadings.loadings), loadings.constant.size)

        # The subjects' errors can share a sign, so their tolerance falls with their number.
        self.default_tolerance = min(1e-10, 1e-8 / self.n_subjects)

        self._tolerance = self.default_tolerance
        self._time_level = 0
        self._main_rule = QuadratureSpec()
        # A bound in place of the entry term would overstate the likelihood, and draw the fit to where it is loose.
        self._entry_rule = first_quadrature(self.n_entry_axes)
        self._smoothing = np.zeros(len(layout.penalties))
        self._work = 0.0
        self._site_action = SiteAction.LEAVE  # goes to the shards with the next request

    # What the model fixes

    @property
    def n_axes(self) -> int:
        """The dimension of the main integral, which is the most that the rank of V can be."""
        return min(self.design_info.association_loadings.constant.shape)

    @property
    def n_entry_axes(self) -> int:
        """The dimension of the entry term's integral; zero if no random effect enters it."""
        scalings = [self.design_info.hazards[event] for event in self.design_info.events_in_entry_term]
        n_x = sum(len(scaling.phi.kept) * (1 + len(scaling.argument_scales)) for scaling in scalings)
        return min(n_x, self.n_axes)

    @property
    def hessian_stride(self) -> int:
        """A sampled Hessian is estimated from one subject in so many."""
        is_large = len(self.layout) >= _MANY_PARAMETERS
        sample_size = _HESSIAN_SAMPLE_SIZE // 10 if is_large else _HESSIAN_SAMPLE_SIZE
        return max(self.n_subjects // sample_size, 1)

    @property
    def has_densities(self) -> bool:
        """Whether the integrand has other terms than hazards. Its axes are then not ranked by how much they matter."""
        return self.design_info.specs.has_densities

    @property
    def noise(self) -> float:
        """How far the rule over random residual variances may let the value disagree with the gradient."""
        return 3e-3 * max(1.0, self.n_subjects / 10_000) if self.design_info.specs.has_random_sigmas else 0.0

    # The state

    @property
    def time_level(self) -> int:
        """How often the nodes in time have been refined."""
        return self._time_level

    @property
    def main_rule(self) -> QuadratureSpec:
        """The quadrature of the main integral, or the bound."""
        return self._main_rule

    @property
    def entry_rule(self) -> QuadratureSpec:
        """The quadrature of the entry term."""
        return self._entry_rule

    @property
    def smoothing(self) -> np.ndarray:
        """Each penalty's weight."""
        return self._smoothing

    @property
    def tolerance(self) -> float:
        """How closely each subject's site is solved for."""
        return self._tolerance

    @property
    def work(self) -> float:
        """The work done so far, in the unit of `Costs`."""
        return self._work

    def use_time_level(self, time_level: int) -> None:
        self._time_level = time_level

    def use_rules(self, main: QuadratureSpec, entry: QuadratureSpec) -> None:
        self._main_rule = main
        self._entry_rule = entry

    def use_smoothing(self, smoothing: np.ndarray) -> None:
        self._smoothing = smoothing

    def use_tolerance(self, tolerance: float) -> None:
        self._tolerance = tolerance

    @contextmanager
    def with_tolerance(self, tolerance: float) -> Iterator[None]:
        """Solves the subjects' problems to another tolerance within a ``with`` block."""
        usual = self._tolerance
        self.use_tolerance(tolerance)
        try:
            yield
        finally:
            self.use_tolerance(usual)

    @contextmanager
    def with_main_rule(self, rule: QuadratureSpec) -> Iterator[None]:
        """Uses another rule for the main integral within a ``with`` block."""
        usual = self._main_rule
        self._main_rule = rule
        try:
            yield
        finally:
            self._main_rule = usual

    def keep_sites(self) -> None:
        """Lets later evaluations start from the subjects' solutions in the last one."""
        self._site_action = SiteAction.KEEP

    def forget_sites(self) -> None:
        """Makes the next evaluation solve the subjects' problems from nothing."""
        self._site_action = SiteAction.FORGET

    # Between theta and the kernels

    def _kernel_values(self, theta: np.ndarray, root: np.ndarray | None = None) -> KernelValues:
        """Returns the kernels' parameters at theta."""
        layout = self.layout
        if root is None:
            root, _ = pivoted_root(layout.psi_entries.matrix(theta[layout.psi]))
        constant = self.design_info.association_loadings.constant
        return KernelValues(
            beta=theta[layout.beta],
            sigma=layout.sigma_entries.matrix(theta[layout.sigma]),
            root=root.T,
            c_transposed=constant + (theta[layout.alpha] @ self._flat_loadings).reshape(constant.shape),
            gamma=theta[layout.gamma] if self._gamma_map is None else self._gamma_map.gamma(theta),
        )

    def request(self, theta: np.ndarray, root: np.ndarray | None = None, **changes: Any) -> EvaluationRequest:
        """Returns what the shards need for an evaluation at theta. ``changes`` replace fields of the request.

        The request carries any pending `keep_sites` or `forget_sites`, so it has to be sent.
        """
        request = EvaluationRequest(
            values=self._kernel_values(theta, root),
            tolerance=self._tolerance,
            time_level=self._time_level,
            main=self._main_rule,
            entry=self._entry_rule,
            site_action=self._site_action,
        )
        self._site_action = SiteAction.LEAVE
        return request._replace(**changes) if changes else request

    def to_theta(self, theta: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Carries derivatives along the last axis from the kernels' parameters to theta."""
        if self._gamma_map is None:
            return derivatives
        return self._gamma_map.to_theta(theta, derivatives)

    def products_to_theta(self, theta: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Carries a symmetric matrix of products of scores from the kernels' parameters to theta."""
        return self.to_theta(theta, self.to_theta(theta, products).T)

    def _sum_over_shards(self, method: _ShardMethod, *arguments: object) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.shard_objectives.total(partial(_call_on_shard, method, arguments))

    # The value and its derivatives

    def sums(self, theta: np.ndarray, root: np.ndarray | None = None, **changes: Any) -> np.ndarray:
        """Returns the value followed by the gradient, without any penalty.

        ``changes`` replace fields of the request for this evaluation: ``entry=None`` leaves the entry term out, say.
        """
        request = self.request(theta, root, **changes)
        self._work += self.costs.evaluation(request.time_level, _n_points(request.main), _n_points(request.entry))
        sums = self._sum_over_shards(ShardObjective.evaluate, request)
        if self._gamma_map is None:
            return sums
        if not np.isfinite(sums).all():
            return np.append(sums[0], np.full(len(theta), np.nan))
        return np.append(sums[0], self.to_theta(theta, sums[1:]))

    @property
    def penalty_root(self) -> np.ndarray:
        """The matrix R, of shape (penalised combinations, parameters), for which the penalty is |R theta|^2 / 2."""
        roots = [np.empty((0, len(self.layout)))]
        for weight, (_, root) in zip(self._smoothing, self.layout.penalties, strict=True):
            roots.append(np.sqrt(weight) * root)
        return np.vstack(roots)

    def penalty(self, theta: np.ndarray) -> float:
        return 0.5 * float(np.sum((self.penalty_root @ theta) ** 2))

    def evaluate(self, theta: np.ndarray, root: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Returns the penalised value, with all its constants, and its gradient.

        Where either is undefined the value is minus infinity.
        """
        sums = self.sums(theta, root)
        if not np.isfinite(sums).all():
            return -np.inf, np.full(len(theta), np.nan)
        if not len(self._smoothing):
            return float(sums[0]), sums[1:]
        penalty_root = self.penalty_root
        roughness = penalty_root @ theta
        return float(sums[0] - 0.5 * roughness @ roughness), sums[1:] - roughness @ penalty_root

    def score_covariance(self, theta: np.ndarray, root: np.ndarray | None = None) -> np.ndarray:
        """Returns the sum of products of the subjects' centred scores under the bound. It estimates the information."""
        request = self.request(theta, root, main=QuadratureSpec())
        products = self._sum_over_shards(ShardObjective.score_products, request)
        total_weight = products[0, 0]
        total_score = products[0, 1:]
        centred = products[1:, 1:] - np.outer(total_score, total_score / total_weight)
        return self.products_to_theta(theta, centred)

    def hessian(
        self, theta: np.ndarray, root: np.ndarray | None = None, accurate: bool = False, sampled: bool = False
    ) -> np.ndarray:
        """Returns the Hessian of the penalised bound, with a bound for the entry term too unless ``accurate``.

        One that is ``sampled`` from some of the subjects is good enough for choosing steps.
        """
        specs = self.design_info.specs
        if specs.has_analytic_hessian:
            hessian = self._analytic_hessian(theta, root, accurate, self.hessian_stride if sampled else 1)
            # It takes each subject's bound to be concave, which under a non-linear link it may not quite be.
            if not specs.has_non_linear_links or np.isfinite(hessian).all():
                return self._with_penalty(hessian)
        return self._with_penalty(self._differenced_hessian(theta, root, accurate, main=QuadratureSpec()))

    def _analytic_hessian(self, theta: np.ndarray, root: np.ndarray | None, accurate: bool, stride: int) -> np.ndarray:
        """Returns `hessian` without the penalty, from the kernels' second derivatives."""
        self._work += self.costs.hessian(self._time_level)
        if accurate and self.design_info.specs.has_non_linear_links and self.n_entry_axes:
            # The entry term then has far more of the kernels' parameters than theta has, so it is differenced in theta.
            of_main = self._unpenalised_hessian(theta, root, accurate, stride, entry=None)
            return of_main + self._differenced_hessian(theta, root, accurate, main=None)
        return self._unpenalised_hessian(theta, root, accurate, stride)

    def hessian_from_scores(self, theta: np.ndarray, root: np.ndarray | None = None) -> np.ndarray:
        """Returns a cheap and rough `hessian`, in which minus the scores' covariance stands in for the bound's."""
        self._work += self.costs.evaluation(self._time_level)
        return self._with_penalty(-self.score_covariance(theta, root))

    def _with_penalty(self, hessian: np.ndarray) -> np.ndarray:
        if not len(self._smoothing):
            return hessian
        return hessian - self.penalty_root.T @ self.penalty_root

    def _differenced_hessian(
        self, theta: np.ndarray, root: np.ndarray | None, accurate: bool, **changes: Any
    ) -> np.ndarray:
        """Returns a Hessian from differences of the gradient. It counts as the work of an analytic one."""
        work = self._work
        step, tolerance = (STEP, TOLERANCE) if accurate else (ROUGH_STEP, ROUGH_TOLERANCE)
        changes |= {"tolerance": tolerance, "is_for_differences": True}
        gradient = self.sums(theta, root, **changes)[1:]
        self.keep_sites()
        hessian = differenced_hessian(lambda moved: self.sums(moved, **changes)[1:], self.layout, theta, gradient, step)
        self._work = work + self.costs.hessian(self._time_level)
        return hessian

    def _unpenalised_hessian(
        self, theta: np.ndarray, root: np.ndarray | None, accurate: bool, stride: int, **changes: Any
    ) -> np.ndarray:
        hessian = self._sum_over_shards(ShardObjective.hessian, self.request(theta, root, **changes), accurate, stride)
        if self._gamma_map is None:
            return hessian

        # The kernels' gamma is not linear in theta, so the chain rule needs the bound's gradient as well.
        bound_request = self.request(theta, root, main=QuadratureSpec(), **changes)
        gradient = self._sum_over_shards(ShardObjective.evaluate, bound_request)[1:]
        return self._gamma_map.hessian_to_theta(theta, gradient, hessian)

    # Other quantities at theta

    def covariance_of_x(self, theta: np.ndarray) -> np.ndarray:
        """Returns C' Psi C, the covariance before any measurement of the variables x that an integral runs over."""
        values = self._kernel_values(theta)
        root = values.root @ values.c_transposed.T
        return root.T @ root

    def survival_to_entry(self, theta: np.ndarray) -> float:
        """Returns the probability of surviving to entry, as a geometric mean over subjects; zero if that overflows."""
        with_entry = self.sums(theta, main=None)[0]
        without_entry = self.sums(theta, main=None, entry=None)[0]
        log_survival = (without_entry - with_entry) / self.n_subjects
        if not np.isfinite(log_survival):
            return 0.0
        return float(np.exp(min(log_survival, 0.0)))

    def random_effects(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the conditional means (subjects, d) and covariances (subjects, d, d), in the user's units."""
        by_shard = self.shard_objectives.collect(partial(ShardObjective.moments, request=self.request(theta)))
        means, covariances = moments_of_shards(by_shard)
        transform = self.layout.effect_transform
        return means @ transform.T, transform @ covariances @ transform.T
