"""The function that a fit maximises: each subject's integral less its entry term, summed over shards, in theta."""

from collections.abc import Iterator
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
from .integral import KernelValues
from .shard_objective import EvaluationRequest, ShardObjective, SiteAction

_SAMPLE = 10_000  # subjects
_MANY = 300  # parameters, from which a Hessian costs so much that a tenth of those must do


def _on_share(method: Any, *arguments: Any) -> Any:
    return partial(_call, method, arguments)


def _call(method: Any, arguments: tuple[Any, ...], share: ShardObjective, n_threads: int) -> Any:
    return method(share, *arguments, n_threads)


class Objective:
    """It holds one fit's changing state: the quadrature in use and, in its shares, the subjects' last solutions."""

    def __init__(
        self, design: Design, layout: ParameterLayout, n_threads: int | None, copies: np.ndarray | None = None
    ) -> None:
        """``copies`` says how many times each subject counts, as in a resample."""
        self.design, self.design_info, self.layout = design, design.info, layout
        specs, data_summary, links = self.design_info.specs, self.design_info.data_summary, self.design_info.links
        # Weights are scaled to a mean of one, so that tolerances mean the same whatever their unit.
        self.weight_unit, self.size = data_summary.total_weight / data_summary.n_weighted, data_summary.n_weighted
        new_share = partial(ShardObjective, layout.psi_entries, layout.sizes[0], self.weight_unit)
        self.shard_objectives = design.packed(n_threads).map(
            new_share, None if copies is None else design.by_shard(copies)
        )
        self._map = GammaMap(self.design_info, layout) if specs.mean_association or specs.has_densities else None
        self._flat_loadings = links.loadings.reshape(len(links.loadings), links.constant.size)
        # The subjects' errors can share a sign, so their tolerance falls with their number.
        self.tolerance = self.full_tolerance = min(1e-10, 1e-8 / self.size)
        # A bound in place of the entry term would overstate the likelihood, and a climb would seek where it is loose.
        self.time_level, self.main_rule, self.entry_rule = 0, QuadratureSpec(), first_quadrature(self.n_entry_axes)
        self.smoothing = np.zeros(len(layout.penalties))
        self.costs = Costs(self.design_info, len(layout))
        self.work = 0.0  # done so far, in the unit of the costs
        self._sites = SiteAction.LEAVE

    @property
    def n_axes(self) -> int:
        """The most that the rank of V can be."""
        return min(self.design_info.links.constant.shape)

    @property
    def n_entry_axes(self) -> int:
        size = sum(len(self.design_info.hazards[e].phi.kept) for e in self.design_info.conditioned)
        return min(size, self.n_axes)

    @property
    def has_analytic_hessian(self) -> bool:
        return not self.design_info.specs.has_densities

    @contextmanager
    def with_tolerance(self, tolerance: float) -> Iterator[None]:
        usual, self.tolerance = self.tolerance, tolerance
        try:
            yield
        finally:
            self.tolerance = usual

    @contextmanager
    def with_main_rule(self, rule: QuadratureSpec) -> Iterator[None]:
        usual = self.main_rule
        self.main_rule = rule
        try:
            yield
        finally:
            self.main_rule = usual

    def keep_sites(self) -> None:
        """Later evaluations start from the subjects' solutions in the last one."""
        self._sites = SiteAction.KEEP

    def forget_sites(self) -> None:
        self._sites = SiteAction.FORGET

    def values(self, theta: np.ndarray, root: np.ndarray | None = None) -> KernelValues:
        """``root``, if given, is L with Psi = L L'."""
        layout, constant = self.layout, self.design_info.links.constant
        root = pivoted_root(layout.psi_entries.matrix(theta[layout.psi]))[0] if root is None else root
        links = constant + (theta[layout.alpha] @ self._flat_loadings).reshape(constant.shape)
        gamma = theta[layout.gamma] if self._map is None else self._map.gamma(theta)
        return KernelValues(theta[layout.beta], layout.sigma_entries.matrix(theta[layout.sigma]), root.T, links, gamma)

    def covariance_of_x(self, theta: np.ndarray) -> np.ndarray:
        """C' Psi C: that of the variables over which a subject's integral runs, before any measurement."""
        values = self.values(theta)
        root = values.root @ values.links.T
        return root.T @ root

    def call(self, theta: np.ndarray, root: np.ndarray | None = None, **changes: Any) -> EvaluationRequest:
        call = EvaluationRequest(
            self.values(theta, root), self.tolerance, self.time_level, self.main_rule, self.entry_rule, self._sites
        )
        self._sites = SiteAction.LEAVE
        return call._replace(**changes) if changes else call

    def pull(self, theta: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Derivatives along the last axis, from the kernel's parameters to theta."""
        return derivatives if self._map is None else self._map.pull(theta, derivatives)

    def _total(self, method: Any, *arguments: Any) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.shard_objectives.total(_on_share(method, *arguments))

    def sums(self, theta: np.ndarray, root: np.ndarray | None = None, **changes: Any) -> np.ndarray:
        """The value and then the gradient, without any penalty. ``changes`` replace fields of the call."""
        call = self.call(theta, root, **changes)
        n_points = (0 if rule is None else rule.n_points for rule in (call.main, call.entry))
        self.work += self.costs.evaluation(call.time_level, *n_points)
        sums = self._total(ShardObjective.evaluate, call)
        if self._map is None:
            return sums
        return np.append(
            sums[0], self.pull(theta, sums[1:]) if np.isfinite(sums).all() else np.full(len(theta), np.nan)
        )

    @property
    def penalty_root(self) -> np.ndarray:
        """R, with |R theta|^2 / 2 the penalty."""
        roots = (
            np.sqrt(weight) * root for weight, (_, root) in zip(self.smoothing, self.layout.penalties, strict=True)
        )
        return np.vstack([np.empty((0, len(self.layout))), *roots])

    def penalty(self, theta: np.ndarray) -> float:
        return 0.5 * float(np.sum((self.penalty_root @ theta) ** 2))

    def evaluate(self, theta: np.ndarray, root: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The value, with all its constants, and the gradient. Where either is undefined the value is -inf."""
        sums = self.sums(theta, root)
        if not np.isfinite(sums).all():
            return -np.inf, np.full(len(theta), np.nan)
        if not len(self.smoothing):
            return float(sums[0]), sums[1:]
        roughness = (penalty := self.penalty_root) @ theta
        return float(sums[0] - 0.5 * roughness @ roughness), sums[1:] - roughness @ penalty

    def survival_to_entry(self, theta: np.ndarray) -> float:
        """The probability of surviving to entry, as a geometric mean over the subjects; zero if that overflows."""
        with_entry = self.sums(theta, main=None)[0]
        without_entry = self.sums(theta, main=None, entry=None)[0]
        log_survival = (without_entry - with_entry) / self.size
        return float(np.exp(min(log_survival, 0.0))) if np.isfinite(log_survival) else 0.0

    def score_covariance(self, theta: np.ndarray, root: np.ndarray | None = None) -> np.ndarray:
        """The sum of products of the subjects' centred scores under the bound. It estimates the information."""
        products = self._total(ShardObjective.score_products, self.call(theta, root, main=QuadratureSpec()))
        spread = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:] / products[0, 0])
        return self.pull(theta, self.pull(theta, spread).T)

    def hessian(
        self, theta: np.ndarray, root: np.ndarray | None = None, accurate: bool = False, sampled: bool = False
    ) -> np.ndarray:
        """That of the bound, with a bound for the entry term too unless ``accurate``.

        Where there is no analytic one, minus the scores' covariance stands in. That is good enough to steer by,
        as is one that is ``sampled`` from some of the subjects.
        """
        self.work += self.costs.steering_hessian(self.time_level)
        if not self.has_analytic_hessian:
            hessian = -self.score_covariance(theta, root)
        else:
            stride = max(self.size // (_SAMPLE if len(theta) < _MANY else _SAMPLE // 10), 1) if sampled else 1
            hessian = self._total(ShardObjective.hessian, self.call(theta, root), accurate, stride)
            if self._map is not None:
                gradient = self._total(ShardObjective.evaluate, self.call(theta, root, main=QuadratureSpec()))[1:]
                hessian = self._map.pull_hessian(theta, gradient, hessian)
        return hessian - self.penalty_root.T @ self.penalty_root if len(self.smoothing) else hessian

    def random_effects(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Conditional means (subjects, d) and covariances (subjects, d, d), in the user's units."""
        moments = self.shard_objectives.collect(partial(ShardObjective.moments, call=self.call(theta)))
        means, covariances = map(np.concatenate, zip(*moments, strict=True))
        units = self.layout.effect_transform
        return means @ units.T, units @ covariances @ units.T
