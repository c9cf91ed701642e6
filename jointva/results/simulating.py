"""Simulating a fit."""

from typing import Any

from ..errors import JointVAError, random_generator
from ..simulation.from_fit import simulate_again
from ..simulation.simulated import Simulated
from .core import Core


class Simulating(Core):
    def simulate(self, seed: Any = None) -> Simulated:
        """New random effects, events and measurements for the fitted subjects, drawn at the estimates.

        Covariates, entry, visits and censoring stay as observed. Past an observed event, a subject borrows the visits
        and the censoring of someone who was followed for longer. ``.model()`` of the result is ready to be fitted.
        """
        advice = "To simulate other subjects, pass this fit's params and covariance matrices to jv.simulate."
        if self._kept_problem is None:
            raise JointVAError(f"simulate() needs the fitted tables, and the fit was saved without them. {advice}")
        if self._reading is None:
            raise JointVAError(f"simulate() needs the fitted tables in memory, not on a cluster. {advice}")
        blueprint = self._estimates.blueprint
        natural = self._layout.natural(blueprint.specs, self._maximum.theta)
        n_outliving = blueprint.census.n_outliving
        return simulate_again(natural, self._reading, n_outliving, random_generator(seed))
