"""Under ``association="mean"`` a hazard gains columns of the marker's design, with coefficients alpha beta."""

import numpy as np

from ..design.joint import JointDesign
from .layout import Layout


class MeanAssociation:
    """Maps between theta and the kernel's parameters, whose gamma is longer."""

    def __init__(self, design: JointDesign, layout: Layout) -> None:
        first_beta = np.cumsum([0, *(len(marker.x) for marker in design.markers)])
        one = len(layout)  # theta is extended by a one, so that every coefficient is a product of two entries
        factors, scales = [], []
        gamma, alpha = layout.gamma.start, 0
        for event in design.events:
            factors += [(place, one) for place in range(gamma, gamma + len(event.fixed.names))]
            gamma += len(event.fixed.names)
            scales += [1.0] * len(event.fixed.names)
            for association in event.associations:
                betas = [one, *range(*first_beta[association.marker :][:2])]
                factors += [(layout.alpha.start + alpha, beta) for beta in betas]
                scales += [1 / design.links.alpha_scale[alpha]] * len(betas)
                alpha += 1
        self._left, self._right = np.array(factors).T
        self._scales, self._start = np.array(scales), layout.gamma.start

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
