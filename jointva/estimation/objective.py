"""The function that a fit maximises: each subject's integral less its entry term, in theta."""

import numpy as np

from ..design.joint import JointDesign
from .chart import pivoted_root
from .entry import EntryTerm
from .integral import Integral, Values
from .layout import Layout
from .mean_association import MeanAssociation


class Objective:
    """It holds one fit's changing state: the quadrature in use and the subjects' last solutions."""

    def __init__(self, design: JointDesign, layout: Layout, weights: np.ndarray, n_threads: int) -> None:
        self.design, self.layout, self.level = design, layout, 0
        packed, loadings = design.packed_hazards(0), design.links.loadings
        self.main = Integral(design.visits, packed.follow_up, loadings, layout.psi_entries, layout.sizes[0], n_threads)
        self.entry = None if packed.before_entry is None else EntryTerm(packed, self.main, loadings)
        self._means = MeanAssociation(design, layout) if design.mean_association else None
        self._flat_loadings = loadings.reshape(len(loadings), design.links.constant.size)
        # The subjects' errors can share a sign, so their tolerance falls with their number.
        self.tolerance = min(1e-10, 1e-8 / len(weights))
        self.n_evaluations = 0
        # Weights are scaled to a mean of one, so that tolerances mean the same whatever their unit.
        self.weight_unit = float(weights[weights > 0].mean())
        self.set_weights(weights)

    def set_weights(self, weights: np.ndarray) -> None:
        design, self.weights = self.design, weights / self.weight_unit
        for integral in self.integrals:
            integral.weights = design.in_lanes(self.weights)
        by_roster = design.in_roster(self.weights)
        self.measurement_weights = np.array([by_roster[marker.subject].sum() for marker in design.markers])
        self.constant = float(
            by_roster @ design.observed.offset - self.measurement_weights @ np.log(self.layout.marker_scale)
        )

    @property
    def integrals(self) -> list[Integral]:
        return [self.main] if self.entry is None else [self.main, self.entry.integral]

    @property
    def n_axes(self) -> int:
        """The most that the rank of V can be."""
        return min(self.design.links.constant.shape)

    def set_level(self, level: int) -> None:
        """Changes the quadrature in time."""
        packed, self.level = self.design.packed_hazards(level), level
        self.main.hazards = packed.follow_up
        if self.entry is not None and packed.before_entry is not None:
            self.entry.integral.hazards = packed.before_entry

    def keep_sites(self) -> None:
        for integral in self.integrals:
            integral.keep_sites()

    def forget_sites(self) -> None:
        for integral in self.integrals:
            integral.forget_sites()

    def values(self, theta: np.ndarray, root: np.ndarray | None = None) -> Values:
        """``root``, if given, is L with Psi = L L'."""
        layout, constant = self.layout, self.design.links.constant
        root = pivoted_root(layout.psi_entries.matrix(theta[layout.psi]))[0] if root is None else root
        links = constant + (theta[layout.alpha] @ self._flat_loadings).reshape(constant.shape)
        gamma = theta[layout.gamma] if self._means is None else self._means.gamma(theta)
        return Values(theta[layout.beta], layout.sigma_entries.matrix(theta[layout.sigma]), root.T, links, gamma)

    def pull(self, theta: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Derivatives along the last axis, from the kernel's parameters to theta."""
        return derivatives if self._means is None else self._means.pull(theta, derivatives)

    def _sums(self, values: Values) -> np.ndarray:
        self.n_evaluations += 1
        sums = self.main.evaluate(values, self.tolerance)
        if self.entry is not None and np.isfinite(sums).all():
            sums -= self.entry.evaluate(values, self.tolerance)
        return sums

    def evaluate(self, theta: np.ndarray, root: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The value, with all its constants, and the gradient. Where either is undefined the value is -inf."""
        sums = self._sums(self.values(theta, root))
        if not np.isfinite(sums).all():
            return -np.inf, np.full(len(theta), np.nan)
        return float(sums[0]) + self.constant, self.pull(theta, sums[1:])

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """(subjects, parameters): each subject's weighted share of the gradient."""
        values = self.values(theta)
        shares = self.main.evaluate_each(values, self.tolerance)
        if self.entry is not None:
            shares -= self.entry.evaluate_each(values, self.tolerance)
        return self.pull(theta, self.design.by_subject(shares)[:, 1:])

    def hessian(self, theta: np.ndarray, root: np.ndarray | None = None, accurate: bool = False) -> np.ndarray:
        """With the bound in place of the main integral; also in place of the entry term unless ``accurate``."""
        values = self.values(theta, root)
        hessian = self.main.bound_hessian(values, self.tolerance)
        if self.entry is not None:
            hessian -= self.entry.hessian(values, self.tolerance, accurate)
        return hessian if self._means is None else self._means.pull_hessian(theta, self._sums(values)[1:], hessian)

    def random_effects(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Conditional means (subjects, d) and covariances (subjects, d, d), in the user's units."""
        means, covariances = map(self.design.by_subject, self.main.moments(self.values(theta), self.tolerance))
        units = self.layout.effect_transform
        return means @ units.T, units @ covariances @ units.T
