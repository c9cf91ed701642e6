"""Everything that defines a maximisation, kept so that inference can return to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..design.build import Design
from .accuracy import climb_from_fit
from .climber import Climber
from .constraints import Constraints
from .convergence import settle
from .fit import Maximum
from .layout import Layout
from .objective import Objective
from .settings import Settings

Refit = tuple[np.ndarray, str | None]


@dataclass(frozen=True)
class Problem:
    design: Design
    layout: Layout
    constraints: Constraints
    settings: Settings
    n_threads: int | None  # None for all the cores, here or on each worker
    clusters: np.ndarray | None = None  # each subject's, numbered from zero

    def objective(self, maximum: Maximum | None = None, copies: np.ndarray | None = None) -> Objective:
        """A fresh one; with the quadratures and smoothing that were chosen for ``maximum``, if that is given."""
        objective = Objective(self.design, self.layout, self.n_threads, copies)
        if maximum is not None:
            objective.level, objective.smoothing = maximum.level, maximum.smoothing
            objective.main_rule, objective.entry_rule = maximum.accuracy.main, maximum.accuracy.entry
        return objective

    def refit(self, maximum: Maximum, copies: np.ndarray) -> Refit:
        """theta with each subject counted ``copies`` times, and what is wrong with it if anything is."""
        climber = Climber(self.objective(maximum, copies), self.constraints, maximum.theta, self.settings.max_steps)
        climb_from_fit(climber, maximum.accuracy, self.settings.tolerance / 10, maximum.theta)
        trouble = settle(climber, replace(self.settings, hessian=None)).problem
        return climber.theta, trouble

    def refit_each(self, maximum: Maximum, copies: Iterable[np.ndarray], client: Any = None) -> Iterator[Refit]:
        """With a Dask client, its workers share the refits."""
        if client is None or not self.design.pieces.is_local:
            return (self.refit(maximum, own) for own in copies)
        from ..cluster.tasks import map_on_workers

        return map_on_workers(client, Problem.refit, (replace(self, n_threads=1), maximum), copies)
