"""How much work a fit may do before it gives up.

Work is counted and not timed, so that a result does not depend on the machine. Its unit is one evaluation of the bound
and its gradient, with the usual nodes in time. The costs below are rough ratios of measured times.
"""

from ..design.info import DesignInfo
from ..quadrature.time_nodes import NODE_GROWTH

_USUAL_FIT = 60.0  # evaluations, with the reading of the tables and the Hessians of a small model
_ALLOWED_FITS = 20.0
_ALLOWED_EXACT_FITS = 3.0  # more, for the default fit's steps from the bound to the exact likelihood
_USUAL_MAX_STEPS = 1000  # a larger max_iter raises the allowance in proportion

_POINTS_IN_AN_EVALUATION = 20.0  # quadrature points that cost as much as solving the subjects' problems
_POINTS_WITH_DENSITIES = 50.0  # more, since the bound itself then needs a quadrature for each measurement
_BEFORE_ENTRY = 0.4  # the share of the nodes that the entry term has
_PARAMETERS_IN_AN_EVALUATION = 20.0  # an analytic Hessian costs one more evaluation for this many

_BYTES_OF_A_NODE = 50.0
_NODES_IN_A_DENSITY = 60.0  # a measurement that is not Gaussian costs as much as this many nodes in time
_ALWAYS_AFFORDABLE = 2e9  # nodes, summed over evaluations; some tens of seconds on one core


class Costs:
    """The work in each kind of calculation, for one model."""

    def __init__(self, design_info: DesignInfo, n_parameters: int) -> None:
        self._design_info = design_info
        self._n_parameters = n_parameters
        self._has_densities = design_info.specs.has_densities

    def evaluation(self, level: int, n_main_points: int = 0, n_entry_points: int = 0) -> float:
        """At a level of refinement in time, with so many quadrature points in each integral."""
        n_points = n_main_points + _BEFORE_ENTRY * n_entry_points
        points_in_one = _POINTS_WITH_DENSITIES if self._has_densities else _POINTS_IN_AN_EVALUATION
        return NODE_GROWTH ** max(level - 1, 0) * (1 + n_points / points_in_one)

    def steering_hessian(self, level: int) -> float:
        """The analytic Hessian, or the scores' covariance."""
        return self.evaluation(level) * (2 + self._n_parameters / _PARAMETERS_IN_AN_EVALUATION)

    def usual_fit(self, n_main_points: int = 0) -> float:
        """The work in a fit that meets no difficulty: of the bound, or with so many points of the exact likelihood."""
        n_differences = 2 * self._n_parameters if self._has_densities or n_main_points else 0
        return (_USUAL_FIT + n_differences) * self.evaluation(1, n_main_points) + 4 * self.steering_hessian(1)

    def allowance(self, max_steps: int, n_main_points: int, is_thrifty: bool) -> float:
        """The work after which a climb is given up. A thrifty one is on the exact likelihood, with a bound in hand."""
        if is_thrifty:
            work = _ALLOWED_FITS * self.usual_fit() + _ALLOWED_EXACT_FITS * self.usual_fit(n_main_points)
        else:
            work = _ALLOWED_FITS * self.usual_fit(n_main_points)
        return work * max(1.0, max_steps / _USUAL_MAX_STEPS)

    def affordable_points(self) -> int:
        """The most quadrature points with which the default fit goes on to the exact likelihood.

        That may cost twenty usual fits of the bound, and in small data more, as it is then soon done all the same.
        """
        markers = zip(self._design_info.specs.markers, self._design_info.data_summary.markers, strict=True)
        n_densities = sum(counts.n_rows for marker, counts in markers if marker.has_densities)
        n_nodes = self._design_info.memory_estimate.at(1) / _BYTES_OF_A_NODE + _NODES_IN_A_DENSITY * n_densities
        work = max(_ALLOWED_FITS * self.usual_fit(), _ALWAYS_AFFORDABLE / n_nodes)
        work_of_a_point = self.usual_fit(2) - self.usual_fit(1)
        return int((work - self.usual_fit(1)) / work_of_a_point)
