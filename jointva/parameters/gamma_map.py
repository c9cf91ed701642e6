"""The kernels' gamma where it is more than theta's.

Under ``association="mean"`` a hazard gains columns of the marker's design, with coefficients alpha beta. A marker's
densities need its beta, and under a detection limit its error variance.
"""

import numpy as np

from ..design.info import DesignInfo
from .layout import ParameterLayout
from .order import ParameterOrder


class GammaMap:
    def __init__(self, design_info: DesignInfo, layout: ParameterLayout) -> None:
        specs = design_info.specs
        order = ParameterOrder(specs)
        positions = range(len(layout))
        one = len(layout)  # theta is extended by a one, so that every coefficient is a product of two entries
        betas = [positions[layout.beta][part] for part in order.beta]

        products = []  # the positions of the two entries, and a factor
        for e, event in enumerate(specs.events):
            products += [(gamma, one, 1.0) for gamma in positions[layout.gamma][order.gamma[e]]]
            if specs.mean_association:
                alphas = positions[layout.alpha][order.alpha[e]]
                scales = design_info.links.alpha_scale[order.alpha[e]]
                for association, alpha, scale in zip(event.associations, alphas, scales, strict=True):
                    products += [(alpha, beta, 1 / scale) for beta in (one, *betas[association.marker])]

        with_densities = [k for k, marker in enumerate(specs.markers) if marker.has_densities]
        products += [(beta, one, 1.0) for k in with_densities for beta in betas[k]]
        variances = layout.sigma.start + np.flatnonzero(layout.sigma_entries.diagonal)
        variance_of = dict(zip(specs.gaussian, variances, strict=True))
        for k in with_densities:
            kappas = [variance_of[k]] if k in variance_of else positions[layout.gamma][order.kappa[k]]
            products += [(kappa, one, 1.0) for kappa in kappas]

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
