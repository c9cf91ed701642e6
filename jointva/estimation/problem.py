"""Everything that defines a maximisation, kept so that inference can return to it."""

from dataclasses import dataclass, replace

import numpy as np

from ..design.build import Design
from .climber import Climber
from .constraints import Constraints
from .fit import Maximum, Settings, settle
from .layout import Layout
from .objective import Objective


@dataclass(frozen=True)
class Problem:
    design: Design
    layout: Layout
    constraints: Constraints
    settings: Settings
    n_threads: int
    clusters: np.ndarray | None = None  # each subject's, numbered from zero

    def objective(self, maximum: Maximum | None = None, copies: np.ndarray | None = None) -> Objective:
        """A fresh one; with the quadratures and smoothing that were chosen for ``maximum``, if that is given."""
        objective = Objective(self.design, self.layout, self.n_threads, copies)
        if maximum is not None:
            objective.level, objective.smoothing = maximum.level, maximum.smoothing
            objective.main_rule, objective.entry_rule = maximum.accuracy.main, maximum.accuracy.entry
        return objective

    def refit(self, maximum: Maximum, copies: np.ndarray) -> tuple[np.ndarray, str | None]:
        """theta with each subject counted ``copies`` times, and what is wrong with it if anything is."""
        climber = Climber(self.objective(maximum, copies), self.constraints, maximum.theta, self.settings.max_steps)
        climber.quadrature_noise = maximum.accuracy.noise
        trouble = settle(climber, replace(self.settings, hessian=None))[1]
        return climber.theta, trouble
