"""How loose the bound is, judged by one small quadrature. It matters for sparse binary markers above all."""

from typing import NamedTuple

import numpy as np

from .climber import Climber
from .rules import Choice


class Looseness(NamedTuple):
    gap: float  # the log-likelihood less the bound, roughly
    shift: float  # the most that a Newton step on the former moves a parameter, in its standard errors


def judge_bound(climber: Climber, covariance: np.ndarray) -> Looseness:
    """``covariance`` is that of theta, in the objective's units."""
    objective, theta, root = climber.objective, climber.theta, climber.location.root
    axes = np.eye(objective.n_axes, dtype=int)
    indices = [*(3 * axes), *(axes[0] + axes[1:])]
    rule = Choice(tuple(tuple(index.tolist()) for index in indices))
    exact, bound = (objective.sums(theta, root, main=choice, entry=None) for choice in (rule, Choice()))
    change, variances = exact - bound, np.diag(covariance)
    shifts = np.abs(covariance @ change[1:])[variances > 1e-14] / np.sqrt(variances[variances > 1e-14])
    return Looseness(objective.weight_unit * float(change[0]), float(shifts.max(initial=0)))
