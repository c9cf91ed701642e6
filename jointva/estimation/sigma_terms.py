"""Gives the kernels what they need for markers that have ``sigma=``. kernels/sigma_visits.py has the symbols."""

from functools import cache

import numpy as np

from ..design.info import ModelSpec
from ..kernels.records import in_every_lane, zero_packs
from ..kernels.sigma_visits import Sigmas
from ..parameters.order import ParameterOrder
from ..parameters.parameterisation import pivoted_root
from ..quadrature.sigma_nodes import LEAST_VARIANCE, sigma_rule, split_by_omega

# However small omega is, knowing it fixes any effect with which it correlates perfectly, and that tightens the bound.
# The bound would therefore have no limit at a zero variance, and would draw fits there. So under the bound, omega gets
# an independent part with this variance. The part fades as omega's own variance grows, and is gone by an sd of 0.15.
_BLUR = 0.02**2
_FADING = 4.0  # in multiples of that, the variance over which it falls by a factor of e

_NO_INTEGERS = np.zeros(0, dtype=np.int64)
_EMPTY = zero_packs(0, 0)
NO_SIGMAS = Sigmas(_NO_INTEGERS, _NO_INTEGERS, _NO_INTEGERS, _EMPTY, _EMPTY, _EMPTY, _EMPTY, _EMPTY, zero_packs(0))


@cache
def _nodes(n_omegas: int, level: int) -> np.ndarray:
    """Returns the rule over omega as `Sigmas` holds it."""
    return in_every_lane(np.column_stack(sigma_rule(n_omegas, level)))


class SigmaTerms:
    """One model's formulas for residual standard deviations, as the kernels take them."""

    def __init__(self, specs: ModelSpec) -> None:
        order = ParameterOrder(specs)
        self._is_delta = np.zeros(order.n_beta, dtype=np.int64)
        for span in order.delta:
            self._is_delta[span] = 1
        class_of_marker = {marker: c for c, marker in enumerate(order.sigma_effects, start=1)}
        self._classes = np.array([class_of_marker.get(k, 0) for k in specs.gaussian_markers], dtype=np.int64)
        self._effects = np.array(list(order.sigma_effects.values()), dtype=np.int64)

    def n_sites(self, level: int) -> int:
        """Returns the number of a subject's sites: one for each point, and one to place them if there are several."""
        return len(_nodes(len(self._effects), level)) + (len(self._effects) > 0)

    def at(self, root: np.ndarray, level: int, is_bound: bool) -> tuple[Sigmas, np.ndarray]:
        """Returns the kernels' record for Psi = root' root, and the like root of the covariance given omega."""
        n_omegas = len(self._effects)
        fixed_fields = (self._is_delta, self._classes, self._effects, _nodes(n_omegas, level), _nodes(n_omegas, 0))
        if not n_omegas:
            return Sigmas(*fixed_fields, _EMPTY, _EMPTY, zero_packs(len(root), 0), NO_SIGMAS.variance_slopes), root

        psi = root.T @ root
        with_omega = psi[:, self._effects]
        covariance = with_omega[self._effects]
        blur = _BLUR * is_bound * np.exp(covariance.diagonal() / (-_FADING * _BLUR))
        covariance.flat[:: n_omegas + 1] += LEAST_VARIANCE + blur
        split = split_by_omega(with_omega, covariance)
        conditional_root, _ = pivoted_root(psi - split.shift @ split.shift.T)
        return Sigmas(*fixed_fields, *map(in_every_lane, (*split, 1 - blur / (_FADING * _BLUR)))), conditional_root.T
