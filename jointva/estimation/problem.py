"""Everything that defines a maximisation, kept so that inference can return to it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..design.build import Design
from ..parameters.constraints import Constraints
from ..parameters.layout import ParameterLayout
from .convergence import check_convergence
from .maximum import Maximum
from .objective import Objective
from .optimiser import Optimiser
from .refinement import QuadratureRefiner
from .settings import FitSettings

if TYPE_CHECKING:
    from distributed import Client

Refit = tuple[np.ndarray, str | None]  # theta, and why it may not be a maximum


@dataclass(frozen=True)
class FitProblem:
    """The data, parameters and options of a fit, from which its objective can be made again."""

    design: Design
    layout: ParameterLayout
    constraints: Constraints
    settings: FitSettings
    n_threads: int | None  # None for all the cores, here or on each worker
    clusters: np.ndarray | None = None  # each subject's cluster, numbered from zero

    def objective(self, maximum: Maximum | None = None, copies: np.ndarray | None = None) -> Objective:
        """Returns a new objective, in which each subject counts ``copies`` times.

        It has the quadratures and smoothing that were chosen for ``maximum``, if that is given.
        """
        objective = Objective(self.design, self.layout, self.n_threads, copies)
        if maximum is not None:
            objective.use_time_level(maximum.time_level)
            objective.use_smoothing(maximum.smoothing)
            objective.use_rules(maximum.accuracy.main, maximum.accuracy.entry)
        return objective

    def refit(self, maximum: Maximum, copies: np.ndarray) -> Refit:
        """Fits again from ``maximum``, with each subject counted ``copies`` (subjects,) times."""
        objective = self.objective(maximum, copies)
        optimiser = Optimiser(objective, self.constraints, maximum.theta, self.settings.max_steps)
        refiner = QuadratureRefiner(optimiser, maximum.accuracy)
        refiner.maximise_from_fit(self.settings.tolerance / 10, maximum.theta)
        convergence = check_convergence(optimiser, replace(self.settings, hessian=None))
        return optimiser.theta, convergence.failure

    def refit_each(
        self, maximum: Maximum, copies: Iterable[np.ndarray], client: "Client | None" = None
    ) -> Iterator[Refit]:
        """Yields `refit` for each array of ``copies``. With a Dask client, its workers share the refits."""
        if client is None or not self.design.shards.is_local:
            return (self.refit(maximum, resample) for resample in copies)
        from ..cluster.tasks import map_on_workers

        single_threaded = replace(self, n_threads=1)
        return map_on_workers(client, FitProblem.refit, (single_threaded, maximum), copies)
