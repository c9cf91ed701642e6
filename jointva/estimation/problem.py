"""Everything that defines a maximisation, kept so that inference can return to it."""

from dataclasses import dataclass

import numpy as np

from ..design.joint import JointDesign
from .constraints import Constraints
from .fit import Maximum, Settings
from .layout import Layout
from .objective import Objective


@dataclass(frozen=True)
class Problem:
    design: JointDesign
    layout: Layout
    weights: np.ndarray
    constraints: Constraints
    settings: Settings
    n_threads: int
    clusters: np.ndarray | None = None  # each subject's, numbered from zero

    def objective(self, maximum: Maximum | None = None) -> Objective:
        """A fresh one; with the quadratures that were chosen for ``maximum``, if that is given."""
        objective = Objective(self.design, self.layout, self.weights, self.n_threads)
        if maximum is not None:
            objective.set_level(maximum.level)
            if maximum.accuracy.main is not None:
                objective.main.rule = maximum.accuracy.main.rule
            if maximum.accuracy.entry is not None and objective.entry is not None:
                objective.entry.integral.rule = maximum.accuracy.entry.rule
        return objective
