"""How much work a fit may do before it gives up.

Work is counted and not timed, so that a result does not depend on the machine. Its unit is one evaluation of the bound
and its gradient, with the usual nodes in time. The costs below are rough ratios of measured times.
"""

from ..design.info import DesignInfo
from ..design.paths import PATH_GROWTH
from ..quadrature.rules import QuadratureSpec
from ..quadrature.time_nodes import NODE_GROWTH

_USUAL_FIT = 60.0  # evaluations, with the reading of the tables and the Hessians of a small model
_USUAL_TIME_LEVEL = 1
_ALLOWED_FITS = 20.0
_ALLOWED_EXACT_FITS = 3.0  # in addition, for the default fit's steps from the bound to the exact likelihood
_USUAL_MAX_STEPS = 1000  # a larger max_iter raises the allowance in proportion

_POINTS_IN_AN_EVALUATION = 30.0  # quadrature points that cost as much as solving the subjects' problems
_POINTS_WITH_DENSITIES = 50.0  # more, since the bound itself then needs a quadrature for each measurement
_FRACTION_BEFORE_ENTRY = 0.4  # of the nodes in time, which the entry term runs over
_PARAMETERS_IN_AN_EVALUATION = 20.0  # an analytic Hessian costs one more evaluation for this many
_MOST_DIFFERENCES = 40  # evaluations under the full rule that an exact Hessian costs, if there are as many parameters
_LEAST_SAVING = 1.5  # the ratio of two rules' work, from which it pays to do most with the coarser

_BYTES_OF_A_NODE = 50.0
_NODES_IN_A_DENSITY = 60.0  # a measurement that is not Gaussian costs as much as this many nodes in time
_ALWAYS_AFFORDABLE = 2e9  # nodes, summed over evaluations; some tens of seconds on one core


class Costs:
    """Gives the work in each kind of calculation, for one model."""

    def __init__(self, design_info: DesignInfo, n_parameters: int) -> None:
        self._design_info = design_info
        self._n_parameters = n_parameters
        self._has_densities = design_info.specs.has_densities

    def evaluation(self, time_level: int, n_main_points: int = 0, n_entry_points: int = 0) -> float:
        """Returns the work in one value and gradient, with so many quadrature points in each integral."""
        n_points = n_main_points + _FRACTION_BEFORE_ENTRY * n_entry_points
        points_in_one = _POINTS_WITH_DENSITIES if self._has_densities else _POINTS_IN_AN_EVALUATION
        growth = NODE_GROWTH ** max(time_level - _USUAL_TIME_LEVEL, 0) * self._growth_of_paths(time_level)
        return growth * (1 + n_points / points_in_one)

    def _growth_of_paths(self, time_level: int) -> float:
        """Returns how many times more paths there are than at the usual level."""
        if not self._design_info.specs.sums_over_paths:
            return 1.0
        return PATH_GROWTH ** max(time_level - _USUAL_TIME_LEVEL, 0)

    def memory(self, time_level: int) -> float:
        """Returns the bytes that a fit needs at a level of refinement in time."""
        return self._design_info.memory_estimate.at(time_level) * self._growth_of_paths(time_level)

    def hessian(self, time_level: int) -> float:
        """Returns the work in the analytic Hessian, or in the scores' covariance that stands in for it."""
        return self.evaluation(time_level) * (2 + self._n_parameters / _PARAMETERS_IN_AN_EVALUATION)

    def coarse_rule_pays(self, rule: QuadratureSpec) -> bool:
        """Says whether an evaluation takes much less work under a rule's coarse form than under the rule itself."""
        coarse_work = self.evaluation(_USUAL_TIME_LEVEL, rule.coarse.n_points)
        return self.evaluation(_USUAL_TIME_LEVEL, rule.n_points) > _LEAST_SAVING * coarse_work

    def usual_fit(self, n_main_points: int = 0) -> float:
        """Returns the work in an untroubled fit: of the bound, or of the exact likelihood with so many points."""
        n_differences = min(self._n_parameters, _MOST_DIFFERENCES) if n_main_points else 0
        work_of_evaluations = (_USUAL_FIT + n_differences) * self.evaluation(_USUAL_TIME_LEVEL, n_main_points)
        return work_of_evaluations + 4 * self.hessian(_USUAL_TIME_LEVEL)

    def allowance(self, max_steps: int, n_main_points: int, can_keep_bound: bool) -> float:
        """Returns the work after which a maximisation is given up.

        The default fit allows less for the exact likelihood, since it ``can_keep_bound`` if that takes too long.
        """
        if can_keep_bound:
            work = _ALLOWED_FITS * self.usual_fit() + _ALLOWED_EXACT_FITS * self.usual_fit(n_main_points)
        else:
            work = _ALLOWED_FITS * self.usual_fit(n_main_points)
        return work * max(1.0, max_steps / _USUAL_MAX_STEPS)

    def affordable_points(self) -> int:
        """Returns the most quadrature points with which the default fit goes on to the exact likelihood.

        That may cost twenty usual fits of the bound, and in small data more, as it is then soon done all the same.
        """
        design_info = self._design_info
        markers = zip(design_info.specs.markers, design_info.data_summary.markers, strict=True)
        n_densities = sum(summary.n_rows for marker, summary in markers if marker.has_densities)
        n_time_nodes = design_info.memory_estimate.at(_USUAL_TIME_LEVEL) / _BYTES_OF_A_NODE
        n_nodes = n_time_nodes + _NODES_IN_A_DENSITY * n_densities

        affordable_work = max(_ALLOWED_FITS * self.usual_fit(), _ALWAYS_AFFORDABLE / n_nodes)
        work_of_a_point = self.usual_fit(2) - self.usual_fit(1)
        return int((affordable_work - self.usual_fit(1)) / work_of_a_point)
