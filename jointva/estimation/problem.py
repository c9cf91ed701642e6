"""Everything that defines a maximisation, kept so that inference can return to it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..design.build import Design
from ..parameters.constraints import Constraints
from ..parameters.layout import ParameterLayout
from ..parameters.names import Key
from .checkpoint import Checkpoint
from .convergence import check_convergence
from .fit import maximise
from .maximum import Maximum
from .objective import Objective
from .optimiser import Optimiser, StepCallback
from .refinement import QuadratureRefiner
from .sandwich import sandwich
from .settings import FitSettings
from .start import starting_point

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

    def solve(
        self, start: Mapping[Key, float], is_robust: bool, on_step: StepCallback, checkpoint: Checkpoint | None = None
    ) -> tuple[Maximum, np.ndarray | None]:
        """Maximises the likelihood. Returns the maximum and theta's covariance, a sandwich if ``is_robust``."""
        weights_are_counts = not is_robust  # under a sandwich they are sampling weights
        objective = self.objective()
        theta = starting_point(objective, start)
        maximum = maximise(objective, self.constraints, theta, self.settings, on_step, checkpoint, weights_are_counts)

        covariance = maximum.covariance
        if is_robust and covariance is not None:
            covariance = sandwich(objective, maximum.theta, covariance, self.clusters)
        return maximum, covariance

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
