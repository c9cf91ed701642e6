"""The kernels' gamma where it is more than theta's.

Under ``association="mean"`` a hazard gains columns of the marker's design, with coefficients alpha beta. A marker's
densities need its beta, and under a detection limit its error variance.
"""

import numpy as np

from ..design.blueprint import Blueprint
from .layout import Layout


class GammaMap:
    def __init__(self, blueprint: Blueprint, layout: Layout) -> None:
        specs = blueprint.specs
        first_beta = np.cumsum([0, *(len(marker.fixed.names) for marker in specs.markers)])
        one = len(layout)  # theta is extended by a one, so that every coefficient is a product of two entries
        gamma, alphas = iter(range(layout.gamma.start, one)), enumerate(blueprint.links.alpha_scale)
        products = []
        for event in specs.events:
            products += [(next(gamma), one, 1.0) for _ in event.fixed.names]
            for association, (alpha, scale) in zip(
                event.associations if specs.mean_association else (), alphas, strict=False
            ):
                betas = [one, *range(*first_beta[association.marker :][:2])]
                products += [(layout.alpha.start + alpha, beta, 1 / scale) for beta in betas]
        with_densities = [k for k, marker in enumerate(specs.markers) if marker.has_densities]
        products += [(beta, one, 1.0) for k in with_densities for beta in range(*first_beta[k : k + 2])]
        variances = dict(
            zip(specs.gaussian, layout.sigma.start + np.flatnonzero(layout.sigma_entries.diagonal), strict=True)
        )
        for k in with_densities:
            own = [variances[k]] if k in variances else [next(gamma) for _ in specs.markers[k].family_terms]
            products += [(place, one, 1.0) for place in own]
        left, right, self._scales = np.array(products).reshape(-1, 3).T
        self._left, self._right, self._start = left.astype(np.intp), right.astype(np.intp), layout.gamma.start

    def gamma(self, theta: np.ndarray) -> np.ndarray:
        extended = np.append(theta, 1.0)
        return self._scales * extended[self._left] * extended[self._right]

    def pull(self, theta: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Derivatives along the last axis, from the kernel's parameters to theta."""
        extended, rows = np.append(theta, 1.0), np.arange(len(self._scales))
        jacobian = np.zeros((len(rows), len(extended)))
        jacobian[rows, self._left] = self._scales * extended[self._right]
        jacobian[rows, self._right] = self._scales * extended[self._left]
        pulled = derivatives[..., self._start :] @ jacobian[:, :-1]
        pulled[..., : self._start] += derivatives[..., : self._start]
        return pulled

    def pull_hessian(self, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        mixed = np.zeros((len(theta) + 1,) * 2)
        mixed[self._left, self._right] = self._scales * gradient[self._start :]
        return self.pull(theta, self.pull(theta, hessian).T) + (mixed + mixed.T)[:-1, :-1]
