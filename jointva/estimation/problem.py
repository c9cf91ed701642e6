"""Everything that defines a maximisation, kept so that inference can return to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..design.build import Design
from ..parameters.constraints import Constraints
from ..parameters.layout import ParameterLayout
from .accuracy import climb_from_fit
from .convergence import check_convergence
from .fit import Maximum
from .objective import Objective
from .optimiser import Optimiser
from .settings import FitSettings

Refit = tuple[np.ndarray, str | None]


@dataclass(frozen=True)
class FitProblem:
    design: Design
    layout: ParameterLayout
    constraints: Constraints
    settings: FitSettings
    n_threads: int | None  # None for all the cores, here or on each worker
    clusters: np.ndarray | None = None  # each subject's, numbered from zero

    def objective(self, maximum: Maximum | None = None, copies: np.ndarray | None = None) -> Objective:
        """A fresh one; with the quadratures and smoothing that were chosen for ``maximum``, if that is given."""
        objective = Objective(self.design, self.layout, self.n_threads, copies)
        if maximum is not None:
            objective.time_level, objective.smoothing = maximum.time_level, maximum.smoothing
            objective.main_rule, objective.entry_rule = maximum.accuracy.main, maximum.accuracy.entry
        return objective

    def refit(self, maximum: Maximum, copies: np.ndarray) -> Refit:
        """theta with each subject counted ``copies`` times, and what is wrong with it if anything is."""
        optimiser = Optimiser(self.objective(maximum, copies), self.constraints, maximum.theta, self.settings.max_steps)
        climb_from_fit(optimiser, maximum.accuracy, self.settings.tolerance / 10, maximum.theta)
        trouble = check_convergence(optimiser, replace(self.settings, hessian=None)).failure
        return optimiser.theta, trouble

    def refit_each(self, maximum: Maximum, copies: Iterable[np.ndarray], client: Any = None) -> Iterator[Refit]:
        """With a Dask client, its workers share the refits."""
        if client is None or not self.design.shards.is_local:
            return (self.refit(maximum, own) for own in copies)
        from ..cluster.tasks import map_on_workers

        return map_on_workers(client, FitProblem.refit, (replace(self, n_threads=1), maximum), copies)
